/** One entry of `database` or `server.mappings`: its keys, what may be wrong with it, and its record. */

import type { z } from "zod";
import type { PrefixTable } from "../table/prefix-table.ts";
import { type Address, isAmong } from "../wire/address.ts";
import { LocatorSet } from "../wire/locators.ts";
import { Action, type Mapping, mapping, MAX_RECORDS, MINUTE } from "../wire/record.ts";
import { address, byte, choice, duration, instance, prefix, section, sections } from "./fields.ts";
import { inInstance, instanceProblem } from "./instances.ts";

export const MAPPING = section({
  eid: prefix,
  instance: instance.optional(),
  ttl: duration("1m").prefault("24h"),
  action: choice(...Object.keys(Action) as (keyof typeof Action)[]).optional(),
  locators: sections(section({ address, priority: byte.prefault(1), weight: byte.prefault(100) })),
});

export type MappingConfig = z.output<typeof MAPPING>;

/** Each as "key: what to do". Adds the entry to those that were `seen` before it. */
export function mappingProblems(
  list: "database" | "server.mappings",
  index: number,
  { eid, instance, locators, action, ttl }: MappingConfig,
  seen: PrefixTable,
): string[] {
  const problems: string[] = [];
  const report = (key: string, words: string): void =>
    void problems.push(`${list}[${index}].${key}: ${words}`);
  const mismatch = instanceProblem(eid, instance);
  if (mismatch) report("eid", mismatch);
  const sizeBefore = seen.size;
  seen.insert(inInstance(eid, instance));
  if (seen.size === sizeBefore) report("eid", `${eid} is listed twice; merge the entries`);
  if (ttl % MINUTE !== 0) report("ttl", "record TTLs are whole minutes; round it");
  if (action !== undefined && (list === "database" || locators.length > 0)) {
    report("action", "only a static mapping without locators has an action; remove it");
  } else if (locators.length === 0 && action === undefined) {
    report("locators", 'list at least one, as in [{ address = "192.0.2.11" }]');
  }
  if (locators.length > MAX_RECORDS) report("locators", `list ${MAX_RECORDS} at most`);
  if (
    locators.length > 1 &&
    new Set(locators.map(({ address }) => address.key)).size < locators.length
  ) report("locators", "an address is listed twice; remove one");
  return problems;
}

/** The locators that are among `own` get the L bit. */
export function recordOf(entry: MappingConfig, own: readonly Address[] = []): Mapping {
  const locators = LocatorSet.of(
    entry.locators.map(({ address, priority, weight }) => (
      { address, priority, weight, local: isAmong(own, address) }
    )),
  );
  const eid = inInstance(entry.eid, entry.instance);
  return mapping(eid, entry.ttl / MINUTE, locators, Action[entry.action ?? "no-action"]);
}
