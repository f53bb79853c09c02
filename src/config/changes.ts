/**
 * The differences between two configs, by key and list entry. No value is given, as it may be a
 * key.
 */

import { count } from "../host/counts.ts";
import { NONE } from "../table/columns.ts";
import { Address } from "../wire/address.ts";
import { Prefix } from "../wire/prefix.ts";
import { sameRecord } from "../wire/record.ts";
import { printable } from "../wire/text.ts";
import { now, type Reading } from "./files.ts";
import { inInstance, StaticMappings } from "./mappings.ts";
import type { Config } from "./schema.ts";

/** Some entries of a list: their number, and the names of the first few. */
export interface Entries {
  count: number;
  readonly names: string[];
}

/** A key whose value has changed. Only a list has the optional fields. */
export interface Change {
  readonly key: string;
  readonly added?: Entries;
  readonly removed?: Entries;
  /** Each name is followed by the entry's keys that differ, as in "paris (key, prefixes)". */
  readonly changed?: Entries;
  /** The list has the same entries in another order. */
  readonly reordered?: true;
}

const MAPPINGS_PER_SLICE = 128;
const MAX_NAMES = 10;
const LONGEST_NAME = 100;

/** An entry of a list is named by the first of these keys that it has. */
const NAMING_KEYS = ["name", "address", "addresses", "peer"];

type Table = Record<string, unknown>;

export function changesBetween(before: Config, after: Config): Change[] {
  return now(comparing(before, after));
}

/** `changesBetween` in slices, for a daemon that forwards meanwhile. */
export function* comparing(before: Config, after: Config): Reading<Change[]> {
  const [old, next] = [before, after].map(({ server }) => server?.mappings ?? new StaticMappings());
  const mappings = yield* comparingMappings(old, next);
  // The static mappings are compared already, so stand-ins take their place, and differ if they do.
  const [a, b] = [before, after].map((config, side): Table => ({
    ...config,
    server: config.server && { ...config.server, mappings: mappings && [side] },
  }));
  return Array.from(
    changesIn("", a, b),
    (change) => change.key === mappings?.key ? mappings : change,
  );
}

/** Such as "xtr.addresses: added 192.0.2.9; removed 192.0.2.10". */
export function describeChange({ key, reordered, ...lists }: Change): string {
  const parts = Object.entries(lists).filter(([, each]) => each.count > 0).map(([verb, each]) => {
    const more = each.count - each.names.length;
    return `${verb} ${each.names.join(", ")}${more > 0 ? ` and ${count(more)} more` : ""}`;
  });
  if (reordered) parts.push("reordered");
  return parts.length > 0 ? `${key}: ${parts.join("; ")}` : key;
}

function* changesIn(path: string, before: Table, after: Table): Generator<Change> {
  for (const name of differingKeys(before, after)) {
    const [key, old, next] = [path + name, before[name], after[name]];
    if (Array.isArray(old ?? next)) {
      yield listChange(key, (old ?? []) as unknown[], (next ?? []) as unknown[]);
    } else if (isTable(old) && isTable(next)) yield* changesIn(`${key}.`, old, next);
    else {
      yield { key };
      yield* changesIn(`${key}.`, listsOf(old), listsOf(next));
    }
  }
}

/**
 * The lists of a section that is added or removed. Its other keys are mostly defaults, and not
 * shown.
 */
function listsOf(section: unknown): Table {
  const all = isTable(section) ? Object.entries(section) : [];
  return Object.fromEntries(all.filter(([, value]) => Array.isArray(value) && value.length > 0));
}

function* comparingMappings(
  before: StaticMappings,
  after: StaticMappings,
): Reading<Change | undefined> {
  const [added, removed, changed] = [none(), none(), none()];
  let moved = false;
  for (let slot = 0; slot < after.table.size; slot++) {
    const record = after.recordAt(slot);
    const old = before.find(record.eid, slot);
    moved ||= old !== slot;
    if (old === NONE) addEntry(added, record.eid);
    else if (!sameRecord(before.recordAt(old), record)) {
      const [was, is] = [before.recordAt(old), record].map(({ ttl, action, locators }) => ({
        ttl,
        action,
        locators,
      }));
      addEntry(changed, record.eid, changed.count < MAX_NAMES ? differingKeys(was, is) : undefined);
    }
    if (slot % MAPPINGS_PER_SLICE === 0) yield;
  }
  const gone = before.table.size + added.count - after.table.size;
  for (let slot = 0; removed.count < Math.min(gone, MAX_NAMES); slot++) {
    const eid = before.table.prefixOf(slot);
    if (after.find(eid, slot) === NONE) addEntry(removed, eid);
    if (slot % MAPPINGS_PER_SLICE === 0) yield;
  }
  removed.count = gone;
  return moved || gone + changed.count > 0
    ? changeOf("server.mappings", added, removed, changed)
    : undefined;
}

function listChange(key: string, before: unknown[], after: unknown[]): Change {
  // An edit leaves most entries in place, so skip the equal entries at both ends.
  let [start, end] = [0, 0];
  const shared = Math.min(before.length, after.length);
  while (start < shared && same(before[start], after[start])) start++;
  while (start + end < shared && same(before.at(-1 - end), after.at(-1 - end))) end++;

  const unmatched = Map.groupBy(before.slice(start, before.length - end), nameOf);
  const [added, removed, changed] = [none(), none(), none()];
  for (const entry of after.slice(start, after.length - end)) {
    const name = nameOf(entry);
    const sameName = unmatched.get(name) ?? [];
    const old = sameName.length > 1 && same(sameName[0], entry) ? sameName.shift() : sameName.pop();
    if (old === undefined) addEntry(added, name);
    else if (!same(old, entry)) {
      addEntry(changed, name, differingKeys(old as Table, entry as Table));
    }
  }
  for (const [name, left] of unmatched) for (const _ of left) addEntry(removed, name);
  return changeOf(key, added, removed, changed);
}

function changeOf(key: string, added: Entries, removed: Entries, changed: Entries): Change {
  const moved = added.count + removed.count + changed.count === 0;
  return { key, added, removed, changed, ...moved && { reordered: true } };
}

function none(): Entries {
  return { count: 0, names: [] };
}

function addEntry(entries: Entries, entry: string | Prefix, keys?: string[]): void {
  if (entries.count++ >= MAX_NAMES) return;
  const name = `${entry}`;
  const short = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME)}...` : name;
  entries.names.push(printable(keys ? `${short} (${keys.join(", ")})` : short));
}

function nameOf(entry: unknown): string {
  if (!isTable(entry)) return `${entry}`;
  if (entry.eid) return `${inInstance(entry.eid as Prefix, entry.instance as number | undefined)}`;
  if (entry.id !== undefined) return `instance ${entry.id}`;
  const key = NAMING_KEYS.find((each) => entry[each] !== undefined);
  return key ? [entry[key]].flat().join(" ") : `key_id ${entry.key_id}`;
}

function isTable(value: unknown): value is Table {
  return typeof value === "object" && !Array.isArray(value) && !(value instanceof Address) &&
    !(value instanceof Prefix);
}

function differingKeys(a: Table, b: Table): string[] {
  return Object.keys({ ...a, ...b }).filter((key) => !same(a[key], b[key]));
}

function same(a: unknown, b: unknown): boolean {
  if (a === b) return true;
  if (typeof a !== "object" || typeof b !== "object") return false;
  if (Array.isArray(a)) {
    return Array.isArray(b) && a.length === b.length && a.every((each, at) => same(each, b[at]));
  }
  for (const key in a) if (!same((a as Table)[key], (b as Table)[key])) return false;
  for (const key in b) if ((b as Table)[key] !== undefined && !(key in a!)) return false;
  return true;
}
