/** Gets and keeps the mappings of the hops that a path says to look up (RFC 8060 section 4.6). */

import { NONE } from "../../table/columns.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import type { MapCache } from "../cache/map-cache.ts";
import type { Revalidation } from "../cache/revalidation.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import type { Decision } from "./decision.ts";

const MAX_AWAITED = 256;

export class HopLookups {
  readonly #cache: MapCache;
  readonly #scheduler: Scheduler;
  readonly #confirmer: Revalidation;
  /** The hops for which packets are held, oldest first. */
  readonly #awaited = new Set<Prefix>();

  constructor(cache: MapCache, scheduler: Scheduler, confirmer: Revalidation) {
    this.#cache = cache;
    this.#scheduler = scheduler;
    this.#confirmer = confirmer;
  }

  /** A packet has been decided on. */
  note({ action, onward, missing, unanswered, to }: Readonly<Decision>): void {
    const cache = this.#cache;
    const slot = onward?.lookup ? cache.lookup(onward.lookup) : NONE;
    if (slot !== NONE) this.#confirmer.used(slot, onward!.lookup!, unanswered, to);
    if (!missing) return;
    const known = cache.peek(missing);
    if (known === NONE) this.#scheduler.want(missing, "path-hop");
    else this.#confirmer.ask(known, missing, "urgent");
    if (action !== "hold") return;
    const awaited = this.#awaited.add(missing);
    if (awaited.size > MAX_AWAITED) awaited.delete(awaited.values().next().value!);
  }

  /** Whether packets are held for a hop that `records` cover. */
  answeredBy(records: Iterable<Mapping>): boolean {
    const { size } = this.#awaited;
    for (const hop of this.#awaited) {
      if (Iterator.from(records).some(({ eid }) => eid.covers(hop))) this.#awaited.delete(hop);
    }
    return this.#awaited.size < size;
  }
}
