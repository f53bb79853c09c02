/** Sends a packet for a non-LISP address on its way, without a tunnel. */

import type { Agent } from "../../agent/agent.ts";
import type { Packet } from "../../host/data-plane.ts";
import type { KernelWatch } from "../../io/linux/netlink/kernel-watch.ts";
import type { Poller } from "../../io/linux/poller.ts";
import type { Tun } from "../../io/linux/tun/tun.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Troubles } from "../troubles.ts";

export interface NativeParts {
  readonly agent: Agent;
  readonly poller: Poller;
  readonly watch: KernelWatch;
  readonly troubles: Troubles;
  readonly tun: Tun;
  /** The routing table that leads into `tun`. Undefined if the operator manages the routes. */
  readonly table: number | undefined;
}

export class NativePath {
  readonly #tun: Tun;

  constructor({ tun }: NativeParts) {
    this.#tun = tun;
  }

  /** Before the rules are added, and after each reload. `site` is what they route into the device. */
  start(_site: readonly Prefix[]): void {}

  send(packet: Packet): void {
    this.#tun.deliver(packet);
  }

  /** At a stop, but not at a hand-over. The router empties the table itself. */
  close(): void {}
}
