/** Answers that never hold a covering prefix without its more-specifics (RFC 9301 section 5.5). */

import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, MAX_RECORDS, recordSize } from "../wire/record.ts";
import { NONE } from "./columns.ts";
import type { TableReader } from "./prefix-table.ts";

/** A table of mappings, in the form in which they are given to other routers. */
export interface MappingView {
  readonly table: TableReader;
  /** A new record for a slot, or undefined if it may not be given out. */
  recordAt(slot: number): Mapping | undefined;
  /** How much an entry is used, where the table knows. */
  usesOf?(slot: number): number;
}

/**
 * The best match for `eid`, preceded by its more-specifics, in at most `room` bytes. If they do not
 * fit, the answer is the widest part of the match around `eid` that has no more-specific. That part
 * routes `eid` the same way.
 */
export function answerFrom(view: MappingView, eid: Prefix, room: number): Mapping[] | undefined {
  const { table } = view;
  const covering = table.match(eid);
  let records = covering === NONE ? undefined : wholeFamily(view, covering, room);
  if (!records) {
    const host = eid.firstHost();
    const slot = table.match(host);
    const best = slot === NONE ? undefined : view.recordAt(slot);
    if (!best) return undefined;
    if (slot !== covering) records = wholeFamily(view, slot, room);
    records ??= [{ ...best, eid: table.uniformAround(host) }];
  }
  if (eid.wrapped) { for (const record of records) record.eid.wrapped = true; }
  return records;
}

function wholeFamily(view: MappingView, slot: number, room: number): Mapping[] | undefined {
  const parent = view.recordAt(slot);
  if (!parent) return undefined;
  if (!view.table.hasMoreSpecifics(slot)) return [parent];
  const records: Mapping[] = [];
  let shortest = parent.ttl;
  for (const member of view.table.slots(parent.eid)) {
    const record = view.recordAt(member);
    // The asker may want each EID in an LCAF, which adds up to 12 bytes.
    if (!record || (room -= recordSize(record) + 12) < 0) return undefined;
    if (records.push(record) > MAX_RECORDS) return undefined;
    shortest = Math.min(shortest, record.ttl);
  }
  // With one TTL, no more-specific times out before what covers it.
  return records.map((record) => ({ ...record, ttl: shortest }));
}
