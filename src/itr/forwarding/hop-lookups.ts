/** Gets and keeps the mappings of the hops that a path says to look up (RFC 8060 section 4.6). */

import { NONE } from "../../table/columns.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import type { MapCache } from "../cache/map-cache.ts";
import type { Confirmer } from "../cache/revalidation.ts";
import { Need } from "../resolving/lookup.ts";
import type { Resolver } from "../resolving/scheduler.ts";
import type { Decision } from "./decision.ts";

const MAX_AWAITED = 256;

export class HopLookups {
  readonly #cache: MapCache;
  readonly #resolver: Resolver;
  readonly #confirmer: Confirmer;
  /** The hops for which packets are held, oldest first. */
  readonly #awaited = new Set<Prefix>();

  constructor(cache: MapCache, resolver: Resolver, confirmer: Confirmer) {
    this.#cache = cache;
    this.#resolver = resolver;
    this.#confirmer = confirmer;
  }

  /** A packet has been decided on. */
  note({ fate, onward, missing, unanswered, to }: Readonly<Decision>): void {
    const cache = this.#cache;
    const slot = onward?.lookup ? cache.lookup(onward.lookup) : NONE;
    if (slot !== NONE) this.#confirmer.used(slot, onward!.lookup!, unanswered, to);
    if (!missing) return;
    const known = cache.peek(missing);
    if (known === NONE) this.#resolver.resolve(missing, Need.entry);
    else this.#confirmer.ask(known, missing, "urgent");
    if (fate !== "hold") return;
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
