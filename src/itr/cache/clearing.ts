/**
 * Clears a part of the map-cache on the operator's word. That says nothing about whether the entries
 * were right, so followers hear nothing of it, and subscriptions stay.
 */

import { NONE } from "../../table/columns.ts";
import { addressWidth } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Freshness } from "../freshness/freshness.ts";
import type { MapCache } from "./map-cache.ts";

export interface Forgotten {
  /** Entries inside what was named. */
  cleared: number;
  /** The entries that went because they covered those, and would have taken their packets. */
  readonly covering: Prefix[];
  /** An xTR holds some of it, which is asked for again. */
  advertised: boolean;
}

const SLICE = 1024;

/**
 * Removes the entries inside each of `scope`; an address stands for the entry that matches it. It
 * yields between slices, at each of which the cache is right.
 */
export function* forget(
  cache: MapCache,
  freshness: Freshness,
  scope: readonly Prefix[],
): Generator<void, Forgotten> {
  const { table } = cache;
  const result: Forgotten = { cleared: 0, covering: [], advertised: false };
  for (const named of scope) {
    const match = named.length === addressWidth(named.family) ? table.match(named) : NONE;
    const within = match === NONE ? named : table.prefixOf(match);
    cache.noteCleared(named);
    let steps = 0;
    for (const slot of match === NONE ? table.slots(named) : [match]) {
      for (let lost = slot; lost !== NONE; lost = table.parentOf(lost)) {
        if (table.lengthOf(lost) >= within.length) result.cleared++;
        else result.covering.push(table.prefixOf(lost));
      }
      cache.remove(slot, "cleared");
      if (++steps % SLICE === 0) yield;
    }
    if (freshness.partCleared(within)) result.advertised = true;
  }
  return result;
}
