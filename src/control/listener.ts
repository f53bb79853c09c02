/** Opens the control socket: where it is, who may open it, and what a dead process has left. */

import { dirname } from "node:path";
import { Timer } from "../host/clock.ts";
import { attempt } from "../io/attempt.ts";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { libc, loadLibc } from "../io/linux/libc.ts";
import { listenOnUnix, SocketFile } from "../io/linux/listeners.ts";
import { fileProblemAndRemedy, SystemError } from "../io/system-error.ts";
import type { Address } from "../wire/address.ts";
import { defaultSocket, folderProblem, socketBeside } from "./protocol.ts";
import { ControlServer, STORE_PREFIX } from "./server.ts";

/** Another daemon answers on the socket. */
class SocketInUse extends SystemError {}

/** `sun_path` less its final zero. */
export const MAX_PATH_BYTES = 107;

/** `onRepaired` is called whenever a deleted socket file has been made again. */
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

/** Opens a socket at `path`, in place of one that a dead process has left. */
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

const CHECK_INTERVAL = 1000;

/** A control server that makes its socket again if the file is deleted, as by a cleaner of /tmp. */
class SelfRepairingServer extends ControlServer {
  /** Hears of each repair. */
  onRepaired: ((message: string) => void) | undefined;
  /** The socket came from a predecessor, which may have crashed and left its replacement's file. */
  inherited = false;

  readonly #file = loadLibc() ? undefined : new SocketFile(this.path);
  #timer: Timer | undefined;
  /**
   * The socket that was made after a deletion. No supervisor has it, so a successor makes its own.
   */
  #replacement: { server: ControlServer; fd: number } | undefined;

  override serve(...terms: Parameters<ControlServer["serve"]>): void {
    super.serve(...terms);
    const [, { clock, poller }] = terms;
    const file = this.#file;
    // The portable sockets have no poller.
    if (!file || !poller) return;
    const timer = this.#timer = new Timer(clock, () => {
      timer.start(CHECK_INTERVAL);
      if (poller.paused) return;
      if (this.inherited) file.removeIfDead();
      this.inherited = false;
      if (file.missing && this.#replace(file)) this.#replacement!.server.serve(...terms);
    });
    timer.start(CHECK_INTERVAL);
  }

  override async leave(): Promise<void> {
    this.#timer?.stop();
    this.#replacement?.server.unlink();
    await Promise.all([super.leave(), this.#replacement?.server.leave()]);
  }

  override close(): void {
    this.#timer?.stop();
    this.#closeReplacement();
    super.close();
  }

  override unlink(): void {
    this.#timer?.stop();
    this.#replacement?.server.unlink();
    super.unlink();
  }

  #replace(file: SocketFile): boolean {
    file.makeFolder();
    if (!attempt(() => folderProblem(this.path) === undefined)) return false;
    try {
      const fd = file.listen();
      this.#closeReplacement();
      this.#replacement = { server: new ControlServer(this.path, fd), fd };
      this.onRepaired?.(`made the control socket ${this.path} again`);
      return true;
    } catch (error) {
      // `doctor` finds the process, and says that it does not answer.
      if (error instanceof SystemError) return false;
      throw error;
    }
  }

  #closeReplacement(): void {
    if (!this.#replacement) return;
    this.#replacement.server.close();
    libc.close(this.#replacement.fd);
    this.#replacement = undefined;
  }
}
