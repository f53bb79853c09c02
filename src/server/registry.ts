/** The registrations: a prefix table, and under each prefix a short list of rows, one per ETR. */

import type { MappingView } from "../table/answer.ts";
import { NONE, withRow } from "../table/columns.ts";
import { LocatorStore } from "../table/locator-store.ts";
import { PrefixTable } from "../table/prefix-table.ts";
import type { Address } from "../wire/address.ts";
import { type Locator, LocatorSet } from "../wire/locators.ts";
import type { XtrIdentity } from "../wire/map-register.ts";
import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, mapping } from "../wire/record.ts";

/** Who registered. Many rows share one of these. */
export interface Registrant {
  /** The xTR-ID, or else the address: what makes a registration replace another. */
  readonly id: string;
  /** Absent for a static mapping. */
  readonly address?: Address;
  readonly site?: string;
  readonly identity?: XtrIdentity;
}

export const STATIC: Registrant = { id: "static" };

/** What holds the rows of one session. `until` is infinite while the session is up. */
export interface Pin {
  until: number;
}

export interface Terms {
  readonly registrant: Registrant;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  /** A time, or a session. */
  readonly lease: number | Pin;
}

/** Hears of each row that comes (+1) or goes (-1). When one replaces another, the new one is first. */
export type RowListener = (prefix: Prefix, by: Registrant, set: LocatorSet, change: 1 | -1) => void;

const MAX_ETRS_PER_PREFIX = 32;

const PROXY = 1 << 16;
const MERGE = 1 << 17;

export class Registry implements MappingView {
  readonly table: PrefixTable = new PrefixTable();
  rows = 0;
  /** Every row in use is below this. */
  rowLimit = 0;

  readonly #locators: LocatorStore;
  readonly #maxRows: number;
  readonly #listener: RowListener;
  /** By slot: the row that changed last. Static rows stay behind the registered ones. */
  #first = new Int32Array(0);
  #next = new Int32Array(0);
  #slot = new Int32Array(0);
  #set = new Int32Array(0);
  #ttl = new Uint32Array(0);
  /** The flags, above the action, above a 12-bit Map-Version. */
  #detail = new Int32Array(0);
  #expires = new Float64Array(0);
  readonly #pins: (Pin | undefined)[] = [];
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

  pinOf(row: number): Pin | undefined {
    return this.#pins[row];
  }

  expiryOf(row: number): number {
    return this.#pins[row]?.until ?? this.#expires[row];
  }

  wantsProxyReply(row: number): boolean {
    return (this.#detail[row] & PROXY) !== 0;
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

  find(prefix: Prefix, { id }: Registrant): number {
    return this.rowsOf(this.table.find(prefix)).find((row) => this.#registrants[row]!.id === id) ??
      NONE;
  }

  /** What one ETR registered. */
  recordOf(row: number, locators: LocatorSet = this.#locators.get(this.#set[row])): Mapping {
    const detail = this.#detail[row];
    const prefix = this.table.prefixOf(this.#slot[row]);
    return mapping(prefix, this.#ttl[row], locators, detail >>> 12 & 7, detail & 0xfff);
  }

  /** The last registration; if it has the merge bit, with the locators of the others that have. */
  recordAt(slot: number): Mapping {
    const first = this.#first[slot];
    const own = this.#locators.get(this.#set[first]);
    if (this.#next[first] === NONE || !(this.#detail[first] & MERGE)) {
      return this.recordOf(first, own.proxied());
    }
    const merged = new Map<string, Locator>();
    for (const row of this.rowsOf(slot).filter((each) => this.#detail[each] & MERGE)) {
      for (const locator of this.#locators.get(this.#set[row]).list()) {
        const known = merged.get(`${locator.address}`);
        // An ETR knows its own locators best.
        if (known ? locator.local && !known.local : merged.size < 255) {
          merged.set(`${locator.address}`, locator);
        }
      }
    }
    return this.recordOf(first, LocatorSet.of([...merged.values()]).proxied());
  }

  /** Whether `row` already says what `record` and `terms` say. */
  says(row: number, record: Mapping, terms: Terms): boolean {
    return this.#ttl[row] === record.ttl && this.#detail[row] === detailOf(record, terms) &&
      this.#locators.holds(this.#set[row], record.locators.bytes);
  }

  /** Adds, replaces or renews a row. Returns false if there is no room. */
  put(record: Mapping, terms: Terms): boolean {
    const { registrant } = terms;
    const old = this.find(record.eid, registrant);
    if (old !== NONE && this.#registrants[old] === registrant && this.says(old, record, terms)) {
      this.#lease(old, terms.lease);
      return true;
    }
    const crowded = this.rowsOf(this.table.find(record.eid)).length >= MAX_ETRS_PER_PREFIX;
    if (old === NONE && (crowded || this.rows >= this.#maxRows)) return false;
    const set = this.#locators.intern(record.locators);
    if (set === NONE) return false;

    const slotsBefore = this.table.size;
    const slot = this.table.insert(record.eid);
    this.#first = withRow(this.#first, slot);
    if (this.table.size > slotsBefore) this.#first[slot] = NONE;
    const row = this.#newRow();
    const before = registrant === STATIC ? this.rowsOf(slot).at(-1) : undefined;
    this.#next[row] = before === undefined ? this.#first[slot] : NONE;
    if (before === undefined) this.#first[slot] = row;
    else this.#next[before] = row;
    this.#slot[row] = slot;
    this.#set[row] = set;
    this.#ttl[row] = record.ttl;
    this.#detail[row] = detailOf(record, terms);
    this.#registrants[row] = registrant;
    this.#lease(row, terms.lease);
    this.#listener(record.eid, registrant, record.locators, 1);
    if (old === NONE) this.table.touch(slot);
    else this.remove(old);
    return true;
  }

  remove(row: number): void {
    const slot = this.#slot[row];
    const { eid, locators } = this.recordOf(row);
    const registrant = this.#registrants[row]!;
    const before = this.rowsOf(slot).find((each) => this.#next[each] === row);
    if (before === undefined) this.#first[slot] = this.#next[row];
    else this.#next[before] = this.#next[row];
    this.#locators.release(this.#set[row]);
    this.#registrants[row] = this.#pins[row] = undefined;
    this.#next[row] = this.#free;
    this.#free = row;
    this.rows--;
    if (this.#first[slot] === NONE) this.table.remove(slot);
    else this.table.touch(slot);
    this.#listener(eid, registrant, locators, -1);
  }

  #lease(row: number, lease: number | Pin): void {
    this.#pins[row] = typeof lease === "number" ? undefined : lease;
    if (typeof lease === "number") this.#expires[row] = lease;
  }

  #newRow(): number {
    this.rows++;
    const reused = this.#free;
    if (reused !== NONE) {
      this.#free = this.#next[reused];
      return reused;
    }
    const row = this.rowLimit++;
    this.#next = withRow(this.#next, row);
    this.#slot = withRow(this.#slot, row);
    this.#set = withRow(this.#set, row);
    this.#ttl = withRow(this.#ttl, row);
    this.#detail = withRow(this.#detail, row);
    this.#expires = withRow(this.#expires, row);
    return row;
  }
}

function detailOf({ action, version }: Mapping, { proxyReply, merge }: Terms): number {
  return (proxyReply ? PROXY : 0) | (merge ? MERGE : 0) | action << 12 | version;
}
