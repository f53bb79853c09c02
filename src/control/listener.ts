/** Opens the control socket: where it is, who may open it, and what a dead process has left. */

import { dirname } from "node:path";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { listenOnUnix } from "../io/linux/listeners.ts";
import { fileProblemAndRemedy, SystemError } from "../io/system-error.ts";
import type { Address } from "../wire/address.ts";
import { SelfRepairingServer } from "./lasting-server.ts";
import { defaultSocket, folderProblem, socketBeside } from "./protocol.ts";
import { type ControlServer, STORE_PREFIX } from "./server.ts";

/** Another daemon answers on the socket. */
class SocketInUse extends SystemError {}

/** `sun_path` less its final zero. */
export const MAX_PATH_BYTES = 107;

/** `onRepaired` hears when the socket has been made again. */
export async function openControl(
  named: string | undefined,
  rloc: Address,
  store?: Descriptors,
  onRepaired?: (message: string) => void,
): Promise<ControlServer> {
  return Object.assign(await choose(named, rloc, store), { onRepaired });
}

/** Agents that share a machine and name no socket each get one of their own. */
async function choose(
  named: string | undefined,
  rloc: Address,
  store?: Descriptors,
): Promise<SelfRepairingServer> {
  const paths = named ? [named] : [defaultSocket(), socketBeside(`${rloc}`)];
  const inherited = paths.find((path) => store?.unclaimed.includes(STORE_PREFIX + path));
  if (inherited) {
    const server = new SelfRepairingServer(
      inherited,
      store!.claim(STORE_PREFIX + inherited, () => -1),
    );
    return Object.assign(server, { inherited: true });
  }
  try {
    return await open(paths[0], store);
  } catch (error) {
    if (named || !(error instanceof SocketInUse)) throw error;
    return await open(paths[1], store);
  }
}

/** Takes over a socket that a dead process has left. */
async function open(path: string, store?: Descriptors): Promise<SelfRepairingServer> {
  const refuse = (why: string): string => `cannot open the control socket ${path}: ${why}`;
  if (new TextEncoder().encode(path).length > MAX_PATH_BYTES) {
    throw new SystemError(
      refuse(`the path exceeds ${MAX_PATH_BYTES} bytes; shorten control_socket`),
    );
  }
  const failure = (error: unknown): SystemError =>
    new SystemError(refuse(fileProblemAndRemedy(error, "change control_socket")));
  let problem;
  try {
    Deno.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    problem = folderProblem(path);
  } catch (error) {
    throw failure(error);
  }
  if (problem) throw new SystemError(refuse(problem));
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
  const mask = Deno.umask(0o177);
  try {
    if (existing) Deno.removeSync(path);
    return new SelfRepairingServer(
      path,
      store
        ? store.claim(STORE_PREFIX + path, () => listenOnUnix(path))
        : Deno.listen({ transport: "unix", path }),
    );
  } catch (error) {
    throw failure(error);
  } finally {
    Deno.umask(mask);
  }
}
