/** Reads a file in `state_dir`, where a pipe, a device or a huge file must not stop the daemon. */

import { WireError } from "../../wire/bytes.ts";

const HEAD = 64;

/** `check` sees the first bytes and the size, and throws if the rest is not worth reading. */
export function readPlainFile(
  path: string,
  check: (head: Uint8Array, size: number) => void,
): Uint8Array {
  const { isFile, size } = Deno.statSync(path);
  if (!isFile) throw new WireError("malformed", "it is no plain file");
  using file = Deno.openSync(path);
  const head = new Uint8Array(HEAD);
  check(head.subarray(0, file.readSync(head) ?? 0), size);
  return Deno.readFileSync(path);
}
