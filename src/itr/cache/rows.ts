/** The columns of the map-cache, and what can be read from them without a clock or a rule. */

import { withRows } from "../../table/columns.ts";
import { LocatorStore } from "../../table/locator-store.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import type { Address } from "../../wire/address.ts";
import type { FleetingRecord } from "../../wire/packed-records.ts";
import { type Mapping, mapping } from "../../wire/record.ts";
import { Sources } from "./sources.ts";
import { Mark } from "./states.ts";

export class CacheRows {
  readonly table: PrefixTable = new PrefixTable((rows) => this.#grow(rows));
  readonly locators: LocatorStore;
  readonly sources: Sources = new Sources();

  protected expiries: Float64Array = new Float64Array(0);
  protected learned: Float64Array = new Float64Array(0);
  protected sets: Int32Array = new Int32Array(0);
  /** The action above a 12-bit Map-Version. */
  protected details: Uint16Array = new Uint16Array(0);
  protected uses: Uint16Array = new Uint16Array(0);
  protected senders: Uint16Array = new Uint16Array(0);
  protected origins: Uint8Array = new Uint8Array(0);
  protected marks: Uint8Array = new Uint8Array(0);
  protected states: Uint8Array = new Uint8Array(0);

  constructor(maxEntries: number) {
    this.locators = new LocatorStore(maxEntries);
  }

  recordWithTtl(slot: number, ttl: number): Mapping {
    const locators = this.locators.get(this.sets[slot]);
    const version = this.details[slot] & 0xfff;
    return mapping(this.table.prefixOf(slot), ttl, locators, this.actionOf(slot), version);
  }

  /** The same without a new object. */
  fill(record: FleetingRecord, slot: number, ttl: number): Mapping {
    this.table.prefixOf(slot, record.eid);
    this.locators.fill(record, this.sets[slot]);
    record.ttl = ttl;
    record.action = this.actionOf(slot);
    record.version = this.details[slot] & 0xfff;
    return record;
  }

  /** Whether `record`, in proxied form, says what the entry says. */
  agreesWith(slot: number, record: Mapping): boolean {
    return this.locators.holds(this.sets[slot], record.locators.proxied().bytes) &&
      (record.locators.count > 0 || record.action === this.actionOf(slot));
  }

  /** The entry's Locator-Set in `locators`. */
  setOf(slot: number): number {
    return this.sets[slot];
  }

  actionOf(slot: number): number {
    return this.details[slot] >>> 12;
  }

  expiryOf(slot: number): number {
    return this.expiries[slot];
  }

  learnedAt(slot: number): number {
    return this.learned[slot];
  }

  originOf(slot: number): number {
    return this.origins[slot];
  }

  sourceOf(slot: number): Address | undefined {
    return this.sources.addressOf(this.senders[slot]);
  }

  usesOf(slot: number): number {
    return this.uses[slot];
  }

  hasMark(slot: number, mark: number): boolean {
    return (this.marks[slot] & mark) !== 0;
  }

  mark(slot: number, mark: number): void {
    this.marks[slot] |= mark;
    this.table.note(slot);
  }

  unmark(slot: number, mark: number): void {
    // The sweeper clears `used` on every entry, and a successor's own sweeper will.
    if (this.marks[slot] & mark & ~Mark.used) this.table.note(slot);
    this.marks[slot] &= ~mark;
  }

  /** The state as it was last set. */
  storedStateOf(slot: number): number {
    return this.states[slot];
  }

  /** `expires` is taken as it is, since the more-specifics that would shorten it may be outdated. */
  setHistory(
    slot: number,
    { state, marks, uses, expires }: Record<"state" | "marks" | "uses" | "expires", number>,
  ): void {
    this.states[slot] = state;
    this.marks[slot] = marks;
    this.uses[slot] = uses;
    this.expiries[slot] = expires;
  }

  #grow(rows: number): void {
    this.expiries = withRows(this.expiries, rows);
    this.learned = withRows(this.learned, rows);
    this.sets = withRows(this.sets, rows);
    this.details = withRows(this.details, rows);
    this.uses = withRows(this.uses, rows);
    this.senders = withRows(this.senders, rows);
    this.origins = withRows(this.origins, rows);
    this.marks = withRows(this.marks, rows);
    this.states = withRows(this.states, rows);
  }
}
