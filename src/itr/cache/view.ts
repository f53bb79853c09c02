/** What the rest of the agent may read of the map-cache. */

import type { Job } from "../../host/jobs.ts";
import type { LocatorReader } from "../../table/locator-store.ts";
import type { TableReader } from "../../table/prefix-table.ts";
import { scan } from "../../table/scan.ts";
import type { Address, AddressKey } from "../../wire/address.ts";
import type { CacheTable } from "./table.ts";

export type CacheView =
  & {
    readonly table: TableReader;
    readonly locators: LocatorReader;
  }
  & Readonly<
    Pick<
      CacheTable,
      | "settings"
      | "size"
      | "evictions"
      | "loading"
      | "servesStale"
      | "restartGraceUntil"
      | "now"
      | "peek"
      | "handleOf"
      | "slotOf"
      | "isUsable"
      | "isSettled"
      | "wasEverConfirmed"
      | "isPositive"
      | "isUnregistered"
      | "hasMark"
      | "standingOf"
      | "stateOf"
      | "originOf"
      | "sourceOf"
      | "actionOf"
      | "expiryOf"
      | "learnedAt"
      | "usesOf"
      | "setOf"
      | "rlocsOf"
      | "recordAt"
      | "recordWithTtl"
      | "fill"
      | "takenFrom"
    >
  >;

/** Locator-Sets whose addresses a search remembers. */
const MAX_REMEMBERED = 65_536;

/** A job that visits each entry that has any of `rlocs`, with those that it has. */
export function entriesWith(
  cache: CacheView,
  rlocs: ReadonlySet<AddressKey>,
  visit: (slot: number, found: readonly Address[]) => void,
): Job {
  const bySet = new Map<number, Address[]>();
  return scan(cache.table, (slot) => {
    if (bySet.size === MAX_REMEMBERED) bySet.clear();
    const set = cache.setOf(slot);
    const found = bySet.get(set) ?? cache.rlocsOf(slot).filter(({ key }) => rlocs.has(key));
    bySet.set(set, found);
    if (found.length > 0) visit(slot, found);
  });
}
