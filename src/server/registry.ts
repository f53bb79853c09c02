/** The registrations: a prefix table, and under each prefix a short list of rows, one per ETR. */

import type { MappingView } from "../table/answer.ts";
import { mayGrow, NONE, rowsFor, withRows } from "../table/columns.ts";
import { type Change, Journal } from "../table/journal.ts";
import { LocatorStore } from "../table/locator-store.ts";
import { PrefixTable } from "../table/prefix-table.ts";
import { SHORT_TTL } from "../table/short-ttl.ts";
import { LocatorSet } from "../wire/locators.ts";
import type { FleetingRecord } from "../wire/packed-records.ts";
import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, mapping } from "../wire/record.ts";
import { type Attributes, type Lease, type Registrant, SIBLING, STATIC } from "./registration.ts";

/** Called for each row that is added (+1) or removed (-1). A replacement adds before it removes. */
export type RowListener = (prefix: Prefix, by: Registrant, set: LocatorSet, change: 1 | -1) => void;

const MAX_ETRS_PER_PREFIX = 32;

const PROXY = 1 << 16;
const MERGE = 1 << 17;
/** The end of the row's session has been announced to subscribers and to other ETRs. */
const DISCONNECT_ANNOUNCED = 1 << 18;

export class Registry implements MappingView {
  readonly table: PrefixTable = new PrefixTable((rows) =>
    this.#first = withRows(this.#first, rows)
  );
  readonly journal: Journal = new Journal(this.table);
  /** Counts the changes to registrations. */
  revision = 0;
  rows = 0;
  /** Every row in use is below this. */
  rowLimit = 0;

  readonly #locators: LocatorStore;
  readonly #maxRows: number;
  readonly #listener: RowListener;
  /** By slot: the row that was claimed last. Static rows stay behind the registered ones. */
  #first = new Int32Array(0);
  #next = new Int32Array(0);
  #slot = new Int32Array(0);
  #set = new Int32Array(0);
  #ttl = new Uint32Array(0);
  /** The flags, above the action, above a 12-bit Map-Version. */
  #detail = new Int32Array(0);
  #expires = new Float64Array(0);
  #heard = new Float64Array(0);
  #period = new Uint32Array(0);
  readonly #leases: (Lease | undefined)[] = [];
  readonly #registrants: (Registrant | undefined)[] = [];
  #free = NONE;

  constructor(maxRows: number, listener: RowListener) {
    this.#maxRows = maxRows;
    this.#locators = new LocatorStore(maxRows);
    this.#listener = listener;
  }

  /** Undefined for a row that is not in use. */
  registrantOf(row: number): Registrant | undefined {
    return this.#registrants[row];
  }

  slotOf(row: number): number {
    return this.#slot[row];
  }

  leaseOf(row: number): Lease | undefined {
    return this.#leases[row];
  }

  expiryOf(row: number): number {
    return this.#leases[row]?.until ?? this.#expires[row];
  }

  /** Whether `row` has timed out, or has a lease that is running out. Most rows have neither. */
  isExpiring(row: number, now: number): boolean {
    const lease = this.#leases[row];
    if (lease) return lease.until < Infinity;
    return this.#expires[row] <= now && this.#registrants[row] !== undefined;
  }

  wantsProxyReply(row: number): boolean {
    return (this.#detail[row] & PROXY) !== 0;
  }

  merges(row: number): boolean {
    return (this.#detail[row] & MERGE) !== 0;
  }

  /** The row's session has ended, and its ETR has not been heard since. */
  isDisconnected(row: number): boolean {
    const state = this.#leases[row]?.state;
    return state === "disconnected" || state === "unrenewed";
  }

  /** The row is from the state file or a sibling, and its ETR has yet to be heard. */
  isRestored(row: number): boolean {
    const state = this.#leases[row]?.state;
    return state === "restored" || state === "restored-in-round";
  }

  /** The row is neither disconnected nor restored, so its ETR is taken to be up. */
  isLive(row: number): boolean {
    return (this.#leases[row]?.until ?? Infinity) === Infinity;
  }

  isCopy(row: number): boolean {
    return this.#registrants[row]!.id === SIBLING;
  }

  heardAt(row: number): number {
    return this.#heard[row];
  }

  /** The time between the row's last two refreshes while it was in the answer, or 0 if not known. */
  periodOf(row: number): number {
    return this.#period[row];
  }

  firstRow(slot: number): number {
    return this.#first[slot];
  }

  rowsOf(slot: number): number[] {
    const rows: number[] = [];
    if (slot === NONE) return rows;
    for (let row = this.#first[slot]; row !== NONE; row = this.#next[row]) rows.push(row);
    return rows;
  }

  /** Whether the prefix in `slot` has more than one row. */
  isShared(slot: number): boolean {
    return this.#next[this.#first[slot]] !== NONE;
  }

  find(prefix: Prefix, { id }: Registrant): number {
    return this.#rowIn(this.table.find(prefix), id);
  }

  #rowIn(slot: number, id: string): number {
    let row = slot === NONE ? NONE : this.#first[slot];
    while (row !== NONE && this.#registrants[row]!.id !== id) row = this.#next[row];
    return row;
  }

  /** What one ETR registered. */
  recordOf(row: number, locators: LocatorSet = this.#locators.get(this.#set[row])): Mapping {
    const detail = this.#detail[row];
    const prefix = this.table.prefixOf(this.#slot[row]);
    return mapping(prefix, this.#ttl[row], locators, detail >>> 12 & 7, detail & 0xfff);
  }

  /** Like `recordOf`, without allocating. */
  fill(record: FleetingRecord, row: number): Mapping {
    this.table.prefixOf(this.#slot[row], record.eid);
    this.#locators.fill(record, this.#set[row]);
    record.ttl = this.#ttl[row];
    record.action = this.#detail[row] >>> 12 & 7;
    record.version = this.#detail[row] & 0xfff;
    return record;
  }

  /**
   * The rows that make up the answer: the latest claim and, if that has the merge bit, the other
   * rows with the merge bit. Static and disconnected rows count only if there is no other. A row
   * from the state file is not merged with a live one.
   */
  answering(slot: number): number[] {
    if (slot === NONE) return [];
    if (!this.isShared(slot)) return [this.#first[slot]];
    const rows = this.rowsOf(slot);
    const present = rows.filter((row) =>
      this.#registrants[row] !== STATIC && !this.isDisconnected(row)
    );
    const [first, ...others] = present.length > 0 ? present : rows;
    if (!this.merges(first)) return [first];
    const merged = [first, ...others.filter((row) => this.merges(row))];
    const heard = merged.filter((row) => this.isLive(row) || this.isCopy(row));
    return heard.length > 0 ? heard : merged;
  }

  /**
   * Whether the answer for `slot` is final, which it is not while one of its ETRs has yet to
   * return.
   */
  isSettled(slot: number, answering: readonly number[]): boolean {
    if (!answering.every((row) => this.isLive(row))) return false;
    if (!this.merges(answering[0])) return true;
    for (let row = this.#first[slot]; row !== NONE; row = this.#next[row]) {
      if (this.isRestored(row)) return false;
    }
    return true;
  }

  /** The answer for a prefix. Its TTL is one minute if one of its ETRs may be gone. */
  recordAt(slot: number): Mapping {
    const rows = this.answering(slot);
    const locators = rows.length > 1 ? this.#merged(rows) : this.#locators.get(this.#set[rows[0]]);
    const record = this.recordOf(rows[0], locators.proxied());
    return this.isSettled(slot, rows) ? record : { ...record, ttl: SHORT_TTL };
  }

  #merged(rows: readonly number[]): LocatorSet {
    return LocatorSet.merged(rows.map((row) => this.#locators.get(this.#set[row])));
  }

  /** Whether `row` equals `record` and `attributes`, apart from the proxy-reply bit. */
  matches(row: number, record: Mapping, attributes: Attributes): boolean {
    return this.#ttl[row] === record.ttl &&
      ((this.#detail[row] ^ detailOf(record, attributes)) & ~(DISCONNECT_ANNOUNCED | PROXY)) ===
        0 &&
      this.#locators.holds(this.#set[row], record.locators.bytes);
  }

  /** Announces that the row's session has ended. Returns false if it has not, or if that is known. */
  markDisconnected(row: number): boolean {
    if (!this.isDisconnected(row) || this.#detail[row] & DISCONNECT_ANNOUNCED) return false;
    this.#detail[row] |= DISCONNECT_ANNOUNCED;
    this.#changed(row);
    return true;
  }

  /** Records when the ETR of `row` was heard. A successor is sent the row again, with its lease. */
  markHeard(row: number, now: number, period: number = this.#period[row]): void {
    this.#period[row] = period;
    this.#heard[row] = now;
    this.table.markChanged(this.#slot[row]);
  }

  /** Sets the timeout of a row that has no shared lease. */
  expireAt(row: number, time: number): void {
    this.#expires[row] = time;
    this.table.markChanged(this.#slot[row]);
  }

  /** Makes `row` the latest claim on its prefix. */
  promote(row: number): void {
    const slot = this.#slot[row];
    this.#unlink(row);
    this.#next[row] = this.#first[slot];
    this.#first[slot] = row;
    this.#changed(row);
  }

  /** Adds, replaces or renews a row. Returns false if there is no room. `record` is not kept. */
  put(record: Mapping, attributes: Attributes): boolean {
    const { registrant } = attributes;
    const known = this.table.find(record.eid);
    const old = this.#rowIn(known, registrant.id);
    if (
      old !== NONE && this.#registrants[old] === registrant && this.matches(old, record, attributes)
    ) {
      const wasLive = this.isLive(old);
      if (this.wantsProxyReply(old) !== attributes.proxyReply) this.revision++;
      this.#detail[old] = detailOf(record, attributes);
      this.#setLease(old, attributes.lease);
      if (!wasLive) this.#changed(old);
      return true;
    }
    const crowded = known !== NONE && this.rowsOf(known).length >= MAX_ETRS_PER_PREFIX;
    if (old === NONE && (crowded || !this.#makeRoom())) return false;
    if (known === NONE && !this.table.makeRoom(record.eid.family)) return false;
    const set = this.#locators.intern(record.locators);
    if (set === NONE) return false;

    const slot = this.table.insert(record.eid);
    if (known === NONE) this.#first[slot] = NONE;
    const row = this.#newRow();
    const before = registrant === STATIC ? this.rowsOf(slot).at(-1) : undefined;
    this.#next[row] = before === undefined ? this.#first[slot] : NONE;
    if (before === undefined) this.#first[slot] = row;
    else this.#next[before] = row;
    this.#slot[row] = slot;
    this.#set[row] = set;
    this.#ttl[row] = record.ttl;
    this.#detail[row] = detailOf(record, attributes);
    this.#registrants[row] = registrant;
    this.#setLease(row, attributes.lease);
    this.#listener(record.eid, registrant, record.locators, 1);
    this.#period[row] = old === NONE ? 0 : this.#period[old];
    if (old === NONE) this.#changed(row);
    else this.remove(old);
    return true;
  }

  remove(row: number, change: Change = "withdrawn"): void {
    const slot = this.#slot[row];
    const { eid, locators } = this.recordOf(row);
    const registrant = this.#registrants[row]!;
    this.#unlink(row);
    this.#locators.release(this.#set[row]);
    this.#registrants[row] = this.#leases[row] = undefined;
    this.#next[row] = this.#free;
    this.#free = row;
    this.rows--;
    if (this.#first[slot] === NONE) this.table.remove(slot);
    else this.table.touch(slot);
    if (registrant !== STATIC) this.revision++;
    this.journal.append(eid, change);
    this.#listener(eid, registrant, locators, -1);
  }

  #unlink(row: number): void {
    const slot = this.#slot[row];
    const before = this.rowsOf(slot).find((each) => this.#next[each] === row);
    if (before === undefined) this.#first[slot] = this.#next[row];
    else this.#next[before] = this.#next[row];
  }

  #changed(row: number): void {
    const slot = this.#slot[row];
    if (this.#registrants[row] !== STATIC) this.revision++;
    this.table.touch(slot);
    if (this.journal.followed) this.journal.append(this.table.prefixOf(slot), "written");
  }

  #setLease(row: number, lease: number | Lease): void {
    this.#leases[row] = typeof lease === "number" ? undefined : lease;
    if (typeof lease === "number") this.#expires[row] = lease;
  }

  #newRow(): number {
    this.rows++;
    const reused = this.#free;
    if (reused !== NONE) {
      this.#free = this.#next[reused];
      return reused;
    }
    return this.rowLimit++;
  }

  /** Makes room for two more rows, since a replacement adds its row before it removes the old one. */
  #makeRoom(): boolean {
    if (this.rows >= this.#maxRows) return false;
    const row = this.rows + 1;
    if (row < this.#period.length) return true;
    if (!mayGrow(row)) return false;
    const rows = rowsFor(row);
    this.#next = withRows(this.#next, rows);
    this.#slot = withRows(this.#slot, rows);
    this.#set = withRows(this.#set, rows);
    this.#ttl = withRows(this.#ttl, rows);
    this.#detail = withRows(this.#detail, rows);
    this.#expires = withRows(this.#expires, rows);
    this.#heard = withRows(this.#heard, rows);
    this.#period = withRows(this.#period, rows);
    return true;
  }
}

function detailOf({ action, version }: Mapping, { proxyReply, merge }: Attributes): number {
  return (proxyReply ? PROXY : 0) | (merge ? MERGE : 0) | action << 12 | version;
}
