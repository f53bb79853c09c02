/** Opens the control socket: where it is, who may open it, and what a dead process has left. */

import { dirname } from "node:path";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { listenOnUnix } from "../io/linux/listeners.ts";
import { fileProblemAndRemedy, SystemError } from "../io/system-error.ts";
import type { Address } from "../wire/address.ts";
import { defaultSocket, socketBeside } from "./protocol.ts";
import { ControlServer, HELD_AS } from "./server.ts";

/** Another daemon answers on the socket. */
class SocketInUse extends SystemError {}

/** `sun_path` less its final zero. */
const MAX_PATH_BYTES = 107;

/** Agents that share a machine and name no socket each get one of their own. */
export async function openControl(
  named: string | undefined,
  rloc: Address,
  held?: Descriptors,
): Promise<ControlServer> {
  const paths = named ? [named] : [defaultSocket(), socketBeside(`${rloc}`)];
  const inherited = paths.find((path) => held?.unclaimed.includes(HELD_AS + path));
  if (inherited) return new ControlServer(inherited, held!.claim(HELD_AS + inherited, () => -1));
  try {
    return await open(paths[0], held);
  } catch (error) {
    if (named || !(error instanceof SocketInUse)) throw error;
    return await open(paths[1], held);
  }
}

/** Takes over a socket that a dead process has left. */
async function open(path: string, held?: Descriptors): Promise<ControlServer> {
  const refuse = (why: string): string => `cannot open the control socket ${path}: ${why}`;
  if (new TextEncoder().encode(path).length > MAX_PATH_BYTES) {
    throw new SystemError(
      refuse(`the path exceeds ${MAX_PATH_BYTES} bytes; shorten control_socket`),
    );
  }
  const existing = await Deno.lstat(path).catch(() => undefined);
  if (existing && !existing.isSocket) {
    throw new SystemError(refuse("a file of another kind is there; change control_socket"));
  }
  const other = existing && await Deno.connect({ transport: "unix", path }).catch(() => undefined);
  if (other) {
    other.close();
    throw new SocketInUse(
      refuse("it is in use by a running agent; stop that, or change control_socket"),
    );
  }
  const mask = Deno.umask(0o077);
  try {
    if (existing) Deno.removeSync(path);
    Deno.mkdirSync(dirname(path), { recursive: true });
    Deno.umask(0o177);
    return new ControlServer(
      path,
      held
        ? held.claim(HELD_AS + path, () => listenOnUnix(path))
        : Deno.listen({ transport: "unix", path }),
    );
  } catch (error) {
    throw new SystemError(refuse(fileProblemAndRemedy(error, "change control_socket")));
  } finally {
    Deno.umask(mask);
  }
}
