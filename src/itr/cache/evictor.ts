/** Chooses the entry that a full map-cache gives up: the least used of a sample. */

import { NONE } from "../../table/columns.ts";
import type { PrefixTable } from "../../table/prefix-table.ts";

interface Evictable {
  readonly table: PrefixTable;
  now(): number;
  expiryOf(slot: number): number;
  usesOf(slot: number): number;
  fade(slot: number): void;
}

const SAMPLE = 16;

export class Evictor {
  #hand = 0;

  /** What covers an entry goes with it, and so counts too. */
  choose(cache: Evictable): number {
    const { table } = cache;
    const now = cache.now();
    let victim = NONE;
    let lowest = Infinity;
    for (let left = Math.min(SAMPLE, table.size); left > 0;) {
      const slot = this.#hand = (this.#hand + 1) % table.slotLimit;
      if (!table.has(slot)) continue;
      left--;
      let cost = 0;
      for (let lost = slot; lost !== NONE; lost = table.parentOf(lost)) {
        if (cache.expiryOf(lost) > now) cost += cache.usesOf(lost) + 1;
      }
      if (cost < lowest) [victim, lowest] = [slot, cost];
      cache.fade(slot);
    }
    return victim;
  }
}
