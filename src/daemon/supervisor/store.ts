/**
 * What the supervisor keeps from one daemon for the next: descriptors, which it never reads from,
 * and the checkpoint.
 *
 * A daemon also parks its reliable sessions here. When the daemon ends they stay open for a while,
 * so that the Map-Server does not drop the site's registrations before the successor has connected.
 */

import { libc } from "../../io/linux/libc.ts";
import { getOption, Level } from "../../io/linux/socket-calls.ts";
import { sleep } from "../../io/real-clock.ts";
import { CONFIG } from "./messages.ts";

/** How long the connections of a daemon that has ended stay open. */
const PARKING_TIME = 5000;

/** The first byte of struct tcp_info is the connection's state. */
const TCP_INFO = [Level.tcp, 11] as const;
const ESTABLISHED = 1;
const POLL_INTERVAL = 20;

export class Store {
  readonly descriptors: Map<string, number> = new Map();
  checkpoint: unknown;
  /** The active daemon's connections, by its own descriptor numbers. */
  readonly #parked = new Map<number, number>();
  /** The connections of daemons that have ended. */
  readonly #retired = new Set<number>();

  /** Closes all descriptors, and takes those of `offered` in their place. */
  replace(offered: Map<string, number>): void {
    for (const fd of this.descriptors.values()) libc.close(fd);
    this.descriptors.clear();
    for (const [name, fd] of offered) this.descriptors.set(name, fd);
    offered.clear();
  }

  setConfig(fd: number): void {
    libc.close(this.descriptors.get(CONFIG) ?? -1);
    this.descriptors.set(CONFIG, fd);
  }

  /** Lets the ports close and the TUN device vanish. Returns whether there were any. */
  releaseSockets(): boolean {
    const config = this.descriptors.get(CONFIG);
    this.descriptors.delete(CONFIG);
    const any = this.descriptors.size > 0;
    this.replace(new Map(config === undefined ? [] : [[CONFIG, config]]));
    return any;
  }

  /** Without `fd`, closes the connection that is parked as `id`. */
  park(id: number, fd: number | undefined): void {
    libc.close(this.#parked.get(id) ?? -1);
    if (fd === undefined) this.#parked.delete(id);
    else this.#parked.set(id, fd);
  }

  /** The daemon whose connections are parked is no longer active. */
  retireParked(): void {
    const fds = [...this.#parked.values()];
    this.#parked.clear();
    for (const fd of fds) this.#retired.add(fd);
    setTimeout(() => {
      for (const fd of fds) {
        this.#retired.delete(fd);
        libc.close(fd);
      }
    }, PARKING_TIME);
  }

  /** Resolves once the other ends have closed the retired connections, or their time is up. */
  async retiredClosed(): Promise<void> {
    const inUse = (fd: number): boolean => (getOption(fd, TCP_INFO) & 0xff) === ESTABLISHED;
    const deadline = performance.now() + PARKING_TIME;
    while ([...this.#retired].some(inUse) && performance.now() < deadline) {
      await sleep(POLL_INTERVAL);
    }
  }
}
