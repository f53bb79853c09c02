/** Reads a file in `state_dir`, where a pipe, a device or a huge file must not stop the daemon. */

import { CATALOGUE } from "../../control/health/catalogue.ts";
import { type Problem, problem } from "../../control/health/problem.ts";
import { fileProblem, fileRemedy } from "../../io/system-error.ts";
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

/** Whether `readPlainFile` has failed since there is no file. */
export function isMissingFile(error: unknown): boolean {
  return error instanceof Deno.errors.NotFound || error instanceof Deno.errors.NotADirectory;
}

/** For a file that the system refuses to read, and that may be sound. */
export function unreadProblem(path: string, error: unknown): Problem {
  const message = `cannot read ${path}, so nothing is saved there: ${fileProblem(error)}`;
  const remedy = fileRemedy(error, CATALOGUE.state_file_unread.remedy);
  return problem("state_file_unread", message, { remedy });
}
