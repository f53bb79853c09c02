/**
 * Towards which RLOCs datagrams are joined for UDP GSO. On a virtual link they stay joined until
 * they reach a UDP socket, so a router that reads from a raw socket, as Open Overlay Router does,
 * would lose them. Such routers send from the data port itself. "auto" therefore joins only towards
 * an RLOC that has sent us a packet from another port.
 */

import { BoundedMap } from "../../../host/bounded-map.ts";
import type { Address, AddressKey } from "../../../wire/address.ts";

const MAX_RLOCS = 4096;

export class GsoPolicy {
  mode: boolean | "auto";
  readonly #capable = new BoundedMap<AddressKey, true>(MAX_RLOCS);
  /** It is in `#capable`. Packets come in runs, so this saves most lookups. */
  #last: Address | undefined;

  constructor(mode: boolean | "auto") {
    this.mode = mode;
  }

  noteHashedPort(from: Address): void {
    if (from !== this.#last && !this.#capable.has(from.key)) this.#capable.set(from.key, true);
    this.#last = from;
  }

  allows(to: Address): boolean {
    return this.mode === "auto" ? to === this.#last || this.#capable.has(to.key) : this.mode;
  }
}
