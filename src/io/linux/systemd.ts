/** The service manager's notification socket (sd_notify(3)). */

import { CLOEXEC, libc, loadLibc, NONBLOCK } from "./libc.ts";
import { AF, SocketType, unixAddress } from "./socket-calls.ts";

export class ServiceManager {
  /** Milliseconds between two signs of life, if a watchdog is set. */
  readonly watchdogInterval: number | undefined;
  /** Why notifications cannot be sent, although NOTIFY_SOCKET is set. */
  readonly problem: string | undefined;
  readonly #address: Uint8Array<ArrayBuffer> | undefined;

  constructor() {
    const path = Deno.env.get("NOTIFY_SOCKET");
    if (!path) return;
    this.problem = loadLibc();
    if (this.problem) return;
    this.#address = unixAddress(path);
    const microseconds = Number(Deno.env.get("WATCHDOG_USEC"));
    if (microseconds > 0) this.watchdogInterval = microseconds / 3000;
  }

  notify(state: string): void {
    if (!this.#address) return;
    const message = new TextEncoder().encode(state);
    const fd = libc.socket(AF.unix, SocketType.datagram | NONBLOCK | CLOEXEC, 0);
    libc.sendto(fd, message, message.length, 0, this.#address, this.#address.length);
    libc.close(fd);
  }
}
