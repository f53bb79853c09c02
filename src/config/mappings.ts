/** The entries of `database` and `server.mappings`: their keys, their checks and their records. */

import type { z } from "zod";
import type { MappingView } from "../table/answer.ts";
import { MAX_TABLE_SIZE, NONE, withRows } from "../table/columns.ts";
import { LocatorStore } from "../table/locator-store.ts";
import { PrefixTable } from "../table/prefix-table.ts";
import { type Address, isAmong, isLinkLocal } from "../wire/address.ts";
import { MAX_DATA_INSTANCE } from "../wire/data-header.ts";
import { LocatorSet } from "../wire/locators.ts";
import { Prefix } from "../wire/prefix.ts";
import { Action, type Mapping, mapping, MAX_RECORDS, MINUTE } from "../wire/record.ts";
import { address, byte, choice, duration, instance, prefix, section, sections } from "./fields.ts";

export const MAPPING = section({
  eid: prefix,
  instance: instance.optional(),
  ttl: duration("1m").prefault("24h"),
  action: choice(...Object.keys(Action) as (keyof typeof Action)[]).optional(),
  locators: sections(section({ address, priority: byte.prefault(1), weight: byte.prefault(100) })),
});

export type MappingConfig = z.output<typeof MAPPING>;

/** The mistakes in one entry, each as "key: what to do". Adds the entry's prefix to `seen`. */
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

/** `prefix` in the instance of its own `[7]`, or else in that of its `instance` key. */
export function inInstance(prefix: Prefix, instance = 0): Prefix {
  return prefix.instance === 0 && instance !== 0
    ? Prefix.of(prefix, instance, prefix.length)
    : prefix;
}

/**
 * The mistake and its remedy, if a prefix's own `[7]` and its `instance` key do not fit together.
 */
export function instanceProblem(
  prefix: Prefix,
  instance: number = prefix.instance,
): string | undefined {
  if (prefix.instance > MAX_DATA_INSTANCE) {
    return `the data header holds instance IDs up to ${MAX_DATA_INSTANCE}; use a smaller one`;
  }
  if (prefix.instance === 0 || instance === prefix.instance) return undefined;
  return `names instance ${prefix.instance}, but instance is ${instance}; keep one`;
}

/**
 * `server.mappings`. There may be millions, so each entry is checked as it comes, and kept in
 * columns. Unless there are `problems`, an entry's slot is its place in the list.
 */
export class StaticMappings implements MappingView {
  readonly table: PrefixTable = new PrefixTable((rows) => this.#grow(rows));
  readonly problems: string[] = [];
  /** The link-local locators of each entry that has any, by the entry's place in the list. */
  readonly linkLocal: Map<number, Address[]> = new Map();
  length = 0;

  readonly #locators = new LocatorStore(MAX_TABLE_SIZE);
  #sets = new Int32Array(0);
  #ttls = new Uint32Array(0);
  #actions = new Uint8Array(0);

  /**
   * The slot of `eid`, or `NONE`. Tries `likely` first, as an edit leaves most entries in place.
   */
  find(eid: Prefix, likely: number): number {
    const { table } = this;
    return table.has(likely) && table.prefixOf(likely).equals(eid) ? likely : table.find(eid);
  }

  recordAt(slot: number): Mapping {
    const locators = this.#locators.get(this.#sets[slot]);
    return mapping(this.table.prefixOf(slot), this.#ttls[slot], locators, this.#actions[slot]);
  }

  push(entry: MappingConfig): void {
    const index = this.length++;
    if (!this.table.makeRoom(entry.eid.family)) return this.#lackMemory();
    this.problems.push(...mappingProblems("server.mappings", index, entry, this.table));
    const linkLocal = entry.locators.map(({ address }) => address).filter(isLinkLocal);
    if (linkLocal.length > 0) this.linkLocal.set(index, linkLocal);
    if (this.problems.length > 0) return;
    const { ttl, action, locators } = recordOf(entry);
    this.#sets[index] = this.#locators.intern(locators);
    if (this.#sets[index] === NONE) return this.#lackMemory();
    this.#ttls[index] = ttl;
    this.#actions[index] = action;
  }

  #lackMemory(): void {
    if (this.problems.length > 0) return;
    this.problems.push("server.mappings: the system gives no memory for so many; raise its limit");
  }

  #grow(rows: number): void {
    this.#sets = withRows(this.#sets, rows);
    this.#ttls = withRows(this.#ttls, rows);
    this.#actions = withRows(this.#actions, rows);
  }
}
