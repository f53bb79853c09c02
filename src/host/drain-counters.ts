/** What still comes to an agent that is being drained. */

import type { Address, AddressKey } from "../wire/address.ts";
import { BoundedMap } from "./bounded-map.ts";
import type { Clock } from "./clock.ts";

/** Packets for the site; from the site; from an xTR or a peer, to pass on; and Map-Requests. */
export type Arriving = "inbound" | "outbound" | "relayed" | "requests";

export interface Source {
  readonly kind: Arriving;
  /** Undefined for the site. */
  readonly from: Address | undefined;
  count: number;
  lastAt: number;
}

/** For each kind. */
const MAX_SOURCES = 256;

export class DrainCounters {
  readonly since: number;
  readonly #clock: Clock;
  readonly #kinds = new Map<Arriving, Map<AddressKey | undefined, Source>>();

  constructor(clock: Clock) {
    this.#clock = clock;
    this.since = clock.now();
  }

  get sources(): Source[] {
    return [...this.#kinds.values()].flatMap((sources) => [...sources.values()]);
  }

  count(kind: Arriving, from?: Address): void {
    let sources = this.#kinds.get(kind);
    if (!sources) this.#kinds.set(kind, sources = new BoundedMap(MAX_SOURCES));
    let source = sources.get(from?.key);
    if (!source) sources.set(from?.key, source = { kind, from, count: 0, lastAt: 0 });
    source.count++;
    source.lastAt = this.#clock.now();
  }
}
