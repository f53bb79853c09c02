/** The descriptors that the supervisor holds. It never reads from them. */

import { libc } from "../../io/linux/libc.ts";
import { getOption, Level } from "../../io/linux/socket-calls.ts";
import { sleep } from "../../io/real-clock.ts";
import { CONFIG } from "./messages.ts";

/** How long the connections of a daemon that has ended stay open, for its successor's sake. */
const PARKING_TIME = 5000;

/** The first byte of struct tcp_info is the connection's state. */
const TCP_INFO = [Level.tcp, 11] as const;
const ESTABLISHED = 1;
const REVIEW_INTERVAL = 20;

/** The connections that this process keeps open for daemons that have ended. */
const retired = new Set<number>();

/**
 * Waits until the other ends have replaced those, or their time is up. If the process ended before,
 * a Map-Server would take the end of an ETR's old session for the end of the ETR.
 */
export async function outlastRetired(): Promise<void> {
  const inUse = (fd: number): boolean => (getOption(fd, TCP_INFO) & 0xff) === ESTABLISHED;
  const deadline = performance.now() + PARKING_TIME;
  while ([...retired].some(inUse) && performance.now() < deadline) await sleep(REVIEW_INTERVAL);
}

export class Store {
  readonly descriptors: Map<string, number> = new Map();
  memo: unknown;
  /** By the active daemon's own numbers for them. */
  #parked = new Map<number, number>();

  /** Takes what `offered` holds, in place of all that was held. */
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

  /** Lets the ports close and the TUN device vanish. Returns whether any were held. */
  releaseSockets(): boolean {
    const config = this.descriptors.get(CONFIG);
    this.descriptors.delete(CONFIG);
    const any = this.descriptors.size > 0;
    this.replace(new Map(config === undefined ? [] : [[CONFIG, config]]));
    return any;
  }

  park(id: number, fd: number | undefined): void {
    libc.close(this.#parked.get(id) ?? -1);
    if (fd === undefined) this.#parked.delete(id);
    else this.#parked.set(id, fd);
  }

  /** The daemon whose connections are parked is no longer active. */
  retireParked(): void {
    const fds = [...this.#parked.values()];
    this.#parked = new Map();
    for (const fd of fds) retired.add(fd);
    setTimeout(() => {
      for (const fd of fds) {
        retired.delete(fd);
        libc.close(fd);
      }
    }, PARKING_TIME);
  }
}
