/** A control server whose socket comes back when its file is deleted, as a cleaner of /tmp may do. */

import { Timer } from "../host/clock.ts";
import { attempt } from "../io/attempt.ts";
import { libc, loadLibc } from "../io/linux/libc.ts";
import { SocketFile } from "../io/linux/socket-file.ts";
import { SystemError } from "../io/system-error.ts";
import { folderProblem } from "./protocol.ts";
import { ControlServer } from "./server.ts";

const INTERVAL = 1000;

export class SelfRepairingServer extends ControlServer {
  /** Hears of each repair. */
  onRepaired: ((message: string) => void) | undefined;
  /** A crashed predecessor may have left the file of a stand-in. */
  inherited = false;

  readonly #file = loadLibc() ? undefined : new SocketFile(this.path);
  #timer: Timer | undefined;
  /** No supervisor holds it, so a successor makes its own. */
  #replacement: { server: ControlServer; fd: number } | undefined;

  override serve(...terms: Parameters<ControlServer["serve"]>): void {
    super.serve(...terms);
    const [, { clock, poller }] = terms;
    const file = this.#file;
    // The portable sockets have no poller.
    if (!file || !poller) return;
    const timer = this.#timer = new Timer(clock, () => {
      timer.start(INTERVAL);
      if (poller.paused) return;
      if (this.inherited) file.removeIfDead();
      this.inherited = false;
      if (file.missing && this.#replace(file)) this.#replacement!.server.serve(...terms);
    });
    timer.start(INTERVAL);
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
