/**
 * The rows of the map-cache: a trie, and a typed array for each column. Only the files of this folder
 * change them; the rest of the agent gets a `CacheView`.
 *
 * The table keeps one rule by itself: no entry outlives any of its more-specifics, since it would then
 * take their packets (RFC 9301 section 5.5). So storing an entry shortens the life of what covers it,
 * and losing an entry removes what covers it. Each change queues its effect for the owner to emit.
 */

import type { Clock } from "../../host/clock.ts";
import type { MappingView } from "../../table/answer.ts";
import { MARGIN, NONE, withRows } from "../../table/columns.ts";
import { LocatorStore } from "../../table/locator-store.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import type { LocatorSet } from "../../wire/locators.ts";
import type { FleetingRecord } from "../../wire/packed-records.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type Mapping, mapping, MINUTE } from "../../wire/record.ts";
import type { CacheSettings } from "../settings.ts";
import { type Arrival, type Effect, type Handle, provesWrong, type Removal } from "./events.ts";
import { Sources } from "./sources.ts";
import {
  type Entry,
  type InvalidationCause,
  isConfirmed,
  Mark,
  Origin,
  type Standing,
  State,
  stateAfter,
} from "./states.ts";

/** The columns that a predecessor hands over beside the record. */
export type History = Record<"state" | "marks" | "uses" | "expires", number>;

const MAX_USES = 0xffff;
/** A full table evicts the least used of this many entries. */
const EVICTION_SAMPLE = 16;
/** A handle is a slot, and above that the count of the slot's earlier entries. */
const SLOTS = 2 ** 24;

export class CacheTable implements MappingView {
  readonly table: PrefixTable = new PrefixTable((rows) => this.#grow(rows));
  readonly locators: LocatorStore;
  readonly sources: Sources = new Sources();
  /** Each hears at once of an entry that leaves, since its next record may cover that one. */
  readonly imports: Set<{ leaving(slot: number, cause: Removal): void }> = new Set();
  /** Queues an effect. */
  readonly emit: (effect: Effect) => void;
  settings: CacheSettings;
  /** Expired entries may be used until this time. It is infinite while no resolver answers. */
  staleUntil = -Infinity;
  /** Until this time the mapping system may still be missing what it has lost in a restart. */
  restartGraceUntil = -Infinity;
  /** A snapshot is being loaded. */
  loading = false;
  /** Counts changes, so that a snapshot can tell whether there were any. */
  revision = 0;
  evictions = 0;

  readonly #clock: Clock;
  #expiries = new Float64Array(0);
  #learned = new Float64Array(0);
  #sets = new Int32Array(0);
  /** The action above a 12-bit Map-Version. */
  #details = new Uint16Array(0);
  #uses = new Uint16Array(0);
  #senders = new Uint16Array(0);
  #generations = new Uint16Array(0);
  #origins = new Uint8Array(0);
  #marks = new Uint8Array(0);
  #states = new Uint8Array(0);
  #evictionCursor = 0;

  constructor(clock: Clock, settings: CacheSettings, emit: (effect: Effect) => void) {
    this.#clock = clock;
    this.settings = settings;
    this.emit = emit;
    this.locators = new LocatorStore(settings.maxEntries);
  }

  get size(): number {
    return this.table.size;
  }

  get servesStale(): boolean {
    return this.staleUntil === Infinity;
  }

  /** Whole milliseconds, so that sums of times are exact. */
  now(): number {
    return Math.floor(this.#clock.now());
  }

  /** The slot to forward `key` by, or `NONE`. */
  peek(key: Prefix): number {
    const slot = this.table.match(key);
    return slot !== NONE && this.isUsable(slot) ? slot : NONE;
  }

  isUsable(slot: number): boolean {
    const now = this.#clock.now();
    const overdue = now - this.#expiries[slot];
    return overdue < 0 || overdue < this.settings.staleFor &&
        (now < this.staleUntil ||
          overdue < REGISTRATION_GRACE && this.hasMark(slot, Mark.verified));
  }

  /** Whether a usable entry needs no question when a packet uses it. Seldom reads the clock. */
  isSettled(slot: number): boolean {
    return isConfirmed(this.stateOf(slot)) && !this.hasMark(slot, Mark.placeholder) &&
      (this.staleUntil === -Infinity || this.#clock.now() < this.#expiries[slot]);
  }

  standingOf(slot: number, now: number = this.#clock.now()): Standing {
    if (this.#expiries[slot] <= now) return "stale";
    return isConfirmed(this.stateOf(slot)) ? "confirmed" : "unconfirmed";
  }

  stateOf(slot: number): number {
    const state = this.#states[slot];
    const broken = state === State.followed &&
      this.#learned[slot] < this.sources.followedSince(this.#senders[slot]);
    return broken ? State.unconfirmed : state;
  }

  wasEverConfirmed(slot: number): boolean {
    return this.hasMark(slot, Mark.everConfirmed) ||
      this.#states[slot] === State.followed && this.#uses[slot] > 0 &&
        this.sources.wasFollowed(this.#senders[slot]);
  }

  /** Whether the entry is a mapping that was promised for longer than a minute. */
  isLongLived(slot: number): boolean {
    return this.isPositive(slot) && Math.round(this.#expiries[slot] - this.#learned[slot]) > MINUTE;
  }

  isNegativePlaceholder(slot: number): boolean {
    return this.hasMark(slot, Mark.placeholder) && !this.isPositive(slot);
  }

  /** Whether the entry says that a LISP site has no registration just now (RFC 9301 section 8.3). */
  isUnregistered(slot: number): boolean {
    return this.isNegativePlaceholder(slot) && !this.hasMark(slot, Mark.nonLisp);
  }

  isPositive(slot: number): boolean {
    return this.locators.countOf(this.#sets[slot]) > 0;
  }

  /**
   * The record for a peer, with its remaining TTL rounded down. There is none with under a minute
   * left, nor for a placeholder, which would be out of date before it was used.
   */
  recordAt(slot: number, now: number = this.now()): Mapping | undefined {
    const ttl = Math.floor((this.#expiries[slot] - now) / MINUTE);
    return ttl >= 1 && !this.hasMark(slot, Mark.placeholder)
      ? this.recordWithTtl(slot, ttl)
      : undefined;
  }

  /** Tells the entries that are copied from `peer` from now on. */
  takenFrom(peer: Address): (slot: number) => boolean {
    const since = this.now();
    return (slot) =>
      this.#learned[slot] >= since && this.#origins[slot] === Origin.peer &&
      this.sourceOf(slot)?.key === peer.key;
  }

  recordWithTtl(slot: number, ttl: number): Mapping {
    const locators = this.locators.get(this.#sets[slot]);
    const version = this.#details[slot] & 0xfff;
    return mapping(this.table.prefixOf(slot), ttl, locators, this.actionOf(slot), version);
  }

  /** Like `recordWithTtl`, without a new object. */
  fill(record: FleetingRecord, slot: number, ttl: number): Mapping {
    this.table.prefixOf(slot, record.eid);
    this.locators.fill(record, this.#sets[slot]);
    record.ttl = ttl;
    record.action = this.actionOf(slot);
    record.version = this.#details[slot] & 0xfff;
    return record;
  }

  /** Whether `record`, in proxied form, says what the entry says. */
  agreesWith(slot: number, record: Mapping): boolean {
    return this.locators.holds(this.#sets[slot], record.locators.proxied().bytes) &&
      (record.locators.count > 0 || record.action === this.actionOf(slot));
  }

  /** The entry's Locator-Set in `locators`. */
  setOf(slot: number): number {
    return this.#sets[slot];
  }

  actionOf(slot: number): number {
    return this.#details[slot] >>> 12;
  }

  expiryOf(slot: number): number {
    return this.#expiries[slot];
  }

  learnedAt(slot: number): number {
    return this.#learned[slot];
  }

  originOf(slot: number): number {
    return this.#origins[slot];
  }

  sourceOf(slot: number): Address | undefined {
    return this.sources.addressOf(this.#senders[slot]);
  }

  usesOf(slot: number): number {
    return this.#uses[slot];
  }

  hasMark(slot: number, mark: number): boolean {
    return (this.#marks[slot] & mark) !== 0;
  }

  /** The state as it was last set. */
  storedStateOf(slot: number): number {
    return this.#states[slot];
  }

  /** The RLOCs that the entry's packets may be sent to. */
  rlocsOf(slot: number): Address[] {
    return this.locators.get(this.#sets[slot]).rlocs();
  }

  handleOf(slot: number): Handle {
    return this.#generations[slot] * SLOTS + slot;
  }

  /** The slot of the entry, or `NONE` if that has left. */
  slotOf(handle: Handle): number {
    const slot = handle % SLOTS;
    return this.table.has(slot) && this.handleOf(slot) === handle ? slot : NONE;
  }

  entryAt(slot: number): Entry {
    return {
      length: this.table.lengthOf(slot),
      state: this.stateOf(slot),
      origin: this.#origins[slot],
      learnedAt: this.#learned[slot],
      expires: this.#expiries[slot],
      positive: this.isPositive(slot),
      usable: this.isUsable(slot),
      used: this.#uses[slot] > 0,
      everConfirmed: this.wasEverConfirmed(slot),
      placeholder: this.hasMark(slot, Mark.placeholder),
      longLived: this.isLongLived(slot),
    };
  }

  // The rest changes the rows.

  /** Counts a use, which speaks against the entry's eviction and for its refresh. */
  use(slot: number): void {
    if (this.#uses[slot] === 0) this.table.markChanged(slot);
    if (this.#uses[slot] < MAX_USES) this.#uses[slot]++;
    this.#marks[slot] |= Mark.used;
  }

  mark(slot: number, mark: number): void {
    this.#marks[slot] |= mark;
    this.table.markChanged(slot);
  }

  unmark(slot: number, mark: number): void {
    // Aging clears `used` on every entry, and so will that of a successor.
    if (this.#marks[slot] & mark & ~Mark.used) this.table.markChanged(slot);
    this.#marks[slot] &= ~mark;
  }

  /** The one way in which a single entry's state changes, short of a new record. */
  invalidate(slot: number, cause: InvalidationCause, about?: Prefix): void {
    if (this.wasEverConfirmed(slot)) this.mark(slot, Mark.everConfirmed);
    const wasConfirmed = isConfirmed(this.stateOf(slot));
    const state = this.#states[slot] = stateAfter(this.#states[slot], cause);
    this.table.markChanged(slot);
    const [eid, handle] = [this.table.prefixOf(slot), this.handleOf(slot)];
    this.emit({ kind: "invalidated", eid, handle, state, wasConfirmed, about: about?.masked() });
  }

  /** Only before the agent starts, since it has no effects. */
  unconfirmAll(): void {
    for (let slot = 0; slot < this.table.slotLimit; slot++) {
      if (this.#states[slot] === State.confirmed) this.#states[slot] = State.unconfirmed;
    }
  }

  /** Grows for a new entry. Returns false if the cache is full, by its limit or for lack of memory. */
  makeRoom({ eid, locators }: Mapping): boolean {
    return this.size < this.settings.maxEntries && this.table.makeRoom(eid.family, MARGIN) &&
      this.locators.makeRoom(locators, MARGIN);
  }

  /**
   * Adds or replaces an entry. Returns its slot, or `NONE` when there is no memory for it. The
   * caller minds the size limit: see `CacheImport`, through which all records come.
   */
  store(record: Mapping, expires: number, now: number, arrival: Arrival): number {
    if (!this.table.makeRoom(record.eid.family) && this.table.find(record.eid) === NONE) {
      return NONE;
    }
    const set = this.locators.intern(record.locators.proxied());
    if (set === NONE) return NONE;
    const sizeBefore = this.size;
    const slot = this.table.insert(record.eid);
    if (this.size === sizeBefore) this.locators.release(this.#sets[slot]);
    else this.#uses[slot] = 0;
    this.#sets[slot] = set;
    this.#details[slot] = (record.locators.count > 0 ? 0 : record.action << 12) | record.version;
    this.#learned[slot] = now;
    this.#origins[slot] = arrival.origin;
    this.#senders[slot] = this.sources.numberOf(arrival.source);
    this.#states[slot] = firstState(arrival);
    this.#marks[slot] = arrival.origin === Origin["map-reply"] ? Mark.everConfirmed : 0;
    this.setExpiry(slot, expires);
    return slot;
  }

  /** Gives an entry the same locators in other states. Its standing and its lifetime stay. */
  restate(slot: number, locators: LocatorSet): void {
    const set = this.locators.intern(locators);
    if (set === NONE) return;
    this.locators.release(this.#sets[slot]);
    this.#sets[slot] = set;
    this.revision++;
    this.table.markChanged(slot);
  }

  /** Sets the expiry, as far as the entry's more-specifics allow. */
  setExpiry(slot: number, expires: number): void {
    const { table } = this;
    if (table.hasMoreSpecifics(slot)) {
      const cursor = table.cursor(table.prefixOf(slot));
      for (let child = cursor.next(); child !== slot; child = cursor.next()) {
        expires = Math.min(expires, this.#expiries[child]);
      }
    }
    this.#expiries[slot] = expires;
    for (let parent = table.parentOf(slot); parent !== NONE; parent = table.parentOf(parent)) {
      this.#expiries[parent] = Math.min(this.#expiries[parent], expires);
    }
    this.revision++;
    table.touch(slot);
  }

  /** Removes an entry and everything that covers it. */
  remove(slot: number, cause: Removal): void {
    while (slot !== NONE) {
      const parent = this.table.parentOf(slot);
      this.removeAlone(slot, cause);
      if (provesWrong(cause)) cause = "evicted";
      slot = parent;
    }
  }

  /** For an entry that no longer exists, so that what covers it is right for its addresses. */
  removeAlone(slot: number, cause: Removal, afterSmr = false): void {
    for (const each of this.imports) each.leaving(slot, cause);
    const entry = Object.assign(this.entryAt(slot), {
      slot,
      handle: this.handleOf(slot),
      record: this.recordWithTtl(slot, 0),
      source: this.sourceOf(slot),
      omitted: afterSmr && !this.hasMark(slot, Mark.solicitedByEtr),
    });
    this.locators.release(this.#sets[slot]);
    this.table.remove(slot);
    this.#generations[slot]++;
    this.revision++;
    this.emit({ kind: "removed", entry, cause });
  }

  /** Removes the least used of a sample. What covers an entry goes with it, and so counts too. */
  evict(): void {
    const { table } = this;
    const now = this.now();
    let victim = NONE;
    let lowest = Infinity;
    for (let left = Math.min(EVICTION_SAMPLE, table.size); left > 0;) {
      const slot = this.#evictionCursor = (this.#evictionCursor + 1) % table.slotLimit;
      if (!table.has(slot)) continue;
      left--;
      let cost = 0;
      for (let lost = slot; lost !== NONE; lost = table.parentOf(lost)) {
        if (this.#expiries[lost] > now) cost += this.#uses[lost] + 1;
      }
      if (cost < lowest) [victim, lowest] = [slot, cost];
      // Use that is long past counts less.
      this.#uses[slot] >>>= 1;
    }
    this.evictions++;
    this.remove(victim, "evicted");
  }

  clear(): void {
    for (let slot = 0; slot < this.table.slotLimit; slot++) this.#generations[slot]++;
    this.table.clear();
    this.locators.clear();
    this.revision++;
    this.emit({ kind: "emptied" });
  }

  /** `expires` is taken as it is, since the more-specifics that would shorten it may be outdated. */
  setHistory(slot: number, { state, marks, uses, expires }: History): void {
    this.#states[slot] = state;
    this.#marks[slot] = marks;
    this.#uses[slot] = uses;
    this.#expiries[slot] = expires;
  }

  #grow(rows: number): void {
    this.#expiries = withRows(this.#expiries, rows);
    this.#learned = withRows(this.#learned, rows);
    this.#sets = withRows(this.#sets, rows);
    this.#details = withRows(this.#details, rows);
    this.#uses = withRows(this.#uses, rows);
    this.#senders = withRows(this.#senders, rows);
    this.#generations = withRows(this.#generations, rows);
    this.#origins = withRows(this.#origins, rows);
    this.#marks = withRows(this.#marks, rows);
    this.#states = withRows(this.#states, rows);
  }
}

function firstState({ origin, secondary }: Arrival): number {
  if (origin === Origin["map-reply"]) return State.confirmed;
  return origin === Origin["resolver-bulk"] && !secondary ? State.followed : State.unconfirmed;
}
