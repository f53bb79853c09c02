/**
 * The map-cache. It keeps one rule: no entry outlives any of its more-specifics. Storing an entry
 * shortens the life of what covers it, and losing an entry removes what covers it.
 */

import type { Clock } from "../host/clock.ts";
import type { Stats } from "../host/stats.ts";
import type { Address } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, mapping, MINUTE } from "../wire/record.ts";
import type { MappingView } from "./answer.ts";
import {
  type Arrival,
  type CacheListener,
  type Defender,
  Origin,
  type Removal,
} from "./cache-events.ts";
import { NONE, withRow } from "./columns.ts";
import { Evictor } from "./evictor.ts";
import { LocatorStore } from "./locator-store.ts";
import { PrefixTable } from "./prefix-table.ts";
import { Sources } from "./sources.ts";
import {
  type Doubt,
  firstState,
  Mark,
  REGISTRATION_GRACE,
  type Standing,
  State,
  stateAfter,
} from "./standing.ts";

type Verdicts = Pick<Stats["counters"], "confirmations" | "corrections">;

export interface CacheSettings {
  readonly maxEntries: number;
  /** How long after its expiry an entry may still be used. */
  readonly staleFor: number;
}

const MAX_USES = 0xffff;
const MAX_SECONDS = 0x7fffffff;

export class MapCache implements MappingView {
  readonly table: PrefixTable = new PrefixTable();
  readonly locators: LocatorStore;
  readonly listeners: Set<CacheListener> = new Set();
  readonly sources: Sources = new Sources();
  settings: CacheSettings;
  defender: Defender = () => false;
  /** Expired entries may be used until this time. It is infinite while no resolver answers. */
  staleUntil = -Infinity;
  /** Until this time the mapping system may still be missing what it lost in a restart. */
  forgetfulUntil = -Infinity;
  /** Counts changes, so that a snapshot can tell whether there were any. */
  revision = 0;
  evictions = 0;
  readonly counters: Verdicts;

  readonly #clock: Clock;
  #expires = new Float64Array(0);
  #learned = new Float64Array(0);
  #set = new Int32Array(0);
  /** The action above a 12-bit Map-Version. */
  #detail = new Uint16Array(0);
  #uses = new Uint16Array(0);
  #source = new Uint16Array(0);
  #origin = new Uint8Array(0);
  #marks = new Uint8Array(0);
  #state = new Uint8Array(0);
  readonly #evictor = new Evictor();

  constructor(
    clock: Clock,
    settings: CacheSettings,
    counters: Verdicts = { confirmations: 0, corrections: 0 },
  ) {
    this.#clock = clock;
    this.counters = counters;
    this.settings = settings;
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

  /** Like `peek`, and counts the use. */
  lookup(key: Prefix): number {
    const slot = this.peek(key);
    if (slot !== NONE) this.use(slot);
    return slot;
  }

  /** Counts a use, which speaks against the entry's eviction and for its refresh. */
  use(slot: number): void {
    if (this.#uses[slot] < MAX_USES) this.#uses[slot]++;
    this.#marks[slot] |= Mark.used;
  }

  isUsable(slot: number): boolean {
    const now = this.#clock.now();
    const overdue = now - this.#expires[slot];
    return overdue < 0 || overdue < this.settings.staleFor &&
        (now < this.staleUntil || overdue < REGISTRATION_GRACE && this.hasMark(slot, Mark.vouched));
  }

  /** Whether a usable entry needs no question when a packet uses it. Seldom reads the clock. */
  isSettled(slot: number): boolean {
    return this.stateOf(slot) <= State.followed && !this.hasMark(slot, Mark.interim) &&
      (this.staleUntil === -Infinity || this.#clock.now() < this.#expires[slot]);
  }

  hasDispute(slot: number): boolean {
    return this.#state[slot] === State.disputed;
  }

  standingOf(slot: number, now: number = this.#clock.now()): Standing {
    if (this.#expires[slot] <= now) return "stale";
    return this.stateOf(slot) <= State.followed ? "confirmed" : "unconfirmed";
  }

  stateOf(slot: number): number {
    const state = this.#state[slot];
    const broken = state === State.followed &&
      this.#learned[slot] < this.sources.followedSince(this.#source[slot]);
    return broken ? State.unconfirmed : state;
  }

  /** The one way in which an entry's state changes, short of a new record. */
  lower(slot: number, event: Doubt, about?: Prefix): void {
    if (this.isEstablished(slot)) this.mark(slot, Mark.established);
    const wasConfirmed = this.stateOf(slot) <= State.followed;
    this.#state[slot] = stateAfter(this.#state[slot], event);
    if (wasConfirmed) { for (const listener of this.listeners) listener.unsettled?.(slot); }
    for (const listener of this.listeners) listener.doubted?.(slot, about);
  }

  isEstablished(slot: number): boolean {
    return this.hasMark(slot, Mark.established) ||
      this.#state[slot] === State.followed && this.#uses[slot] > 0 &&
        this.sources.wasFollowed(this.#source[slot]);
  }

  /** Whether it is a mapping that was promised for longer than a provisional answer lasts. */
  outlastsProvisional(slot: number): boolean {
    return this.isPositive(slot) && Math.round(this.#expires[slot] - this.#learned[slot]) > MINUTE;
  }

  isVacant(slot: number): boolean {
    return this.hasMark(slot, Mark.interim) && !this.isPositive(slot);
  }

  isPositive(slot: number): boolean {
    return this.locators.countOf(this.#set[slot]) > 0;
  }

  /**
   * The record for a peer, with its remaining TTL rounded down. There is none with under a minute
   * left, nor for an interim entry, which would be out of date before it was used.
   */
  recordAt(slot: number, now: number = this.now()): Mapping | undefined {
    const ttl = Math.floor((this.#expires[slot] - now) / MINUTE);
    return ttl >= 1 && !this.hasMark(slot, Mark.interim)
      ? this.recordWithTtl(slot, ttl)
      : undefined;
  }

  /** The record with the seconds left in place of its TTL: negative when stale, and never 0. */
  exactRecordAt(slot: number, now: number = this.now()): Mapping | undefined {
    if (this.hasMark(slot, Mark.interim)) return undefined;
    const seconds = Math.floor((this.#expires[slot] - now) / 1000);
    return this.recordWithTtl(slot, Math.min(seconds, MAX_SECONDS) || -1);
  }

  recordWithTtl(slot: number, ttl: number): Mapping {
    const locators = this.locators.get(this.#set[slot]);
    const version = this.#detail[slot] & 0xfff;
    return mapping(this.table.prefixOf(slot), ttl, locators, this.actionOf(slot), version);
  }

  /** Whether `record`, in proxied form, says what the entry says. */
  agreesWith(slot: number, record: Mapping): boolean {
    return this.locators.holds(this.#set[slot], record.locators.proxied().bytes) &&
      (record.locators.count > 0 || record.action === this.actionOf(slot));
  }

  /** The entry's Locator-Set in `locators`. */
  setOf(slot: number): number {
    return this.#set[slot];
  }

  actionOf(slot: number): number {
    return this.#detail[slot] >>> 12;
  }

  expiryOf(slot: number): number {
    return this.#expires[slot];
  }

  learnedAt(slot: number): number {
    return this.#learned[slot];
  }

  originOf(slot: number): number {
    return this.#origin[slot];
  }

  sourceOf(slot: number): Address | undefined {
    return this.sources.addressOf(this.#source[slot]);
  }

  usesOf(slot: number): number {
    return this.#uses[slot];
  }

  hasMark(slot: number, mark: number): boolean {
    return (this.#marks[slot] & mark) !== 0;
  }

  mark(slot: number, mark: number): void {
    this.#marks[slot] |= mark;
  }

  unmark(slot: number, mark: number): void {
    this.#marks[slot] &= ~mark;
  }

  /**
   * Adds or replaces an entry. Returns its slot, or `NONE` when its locators find no room. The
   * caller minds the size limit: see `CacheImport`, through which all records come.
   */
  store(record: Mapping, expires: number, now: number, arrival: Arrival): number {
    const set = this.locators.intern(record.locators.proxied());
    if (set === NONE) return NONE;
    const sizeBefore = this.size;
    const slot = this.table.insert(record.eid);
    if (slot === this.#set.length) this.#grow(slot);
    if (this.size === sizeBefore) this.locators.release(this.#set[slot]);
    else this.#uses[slot] = 0;
    this.#set[slot] = set;
    this.#detail[slot] = (record.locators.count > 0 ? 0 : record.action << 12) | record.version;
    this.#learned[slot] = now;
    this.#origin[slot] = arrival.origin;
    this.#source[slot] = this.sources.numberOf(arrival.source);
    this.#state[slot] = firstState(arrival);
    this.#marks[slot] = arrival.origin === Origin["map-reply"] ? Mark.established : 0;
    this.setExpiry(slot, expires);
    return slot;
  }

  /** Sets the expiry, as far as the entry's more-specifics allow. */
  setExpiry(slot: number, expires: number): void {
    const { table } = this;
    if (table.hasMoreSpecifics(slot)) {
      const cursor = table.cursor(table.prefixOf(slot));
      for (let child = cursor.next(); child !== slot; child = cursor.next()) {
        expires = Math.min(expires, this.#expires[child]);
      }
    }
    this.#expires[slot] = expires;
    for (let parent = table.parentOf(slot); parent !== NONE; parent = table.parentOf(parent)) {
      this.#expires[parent] = Math.min(this.#expires[parent], expires);
    }
    this.revision++;
    table.touch(slot);
  }

  /** Removes an entry and everything that covers it. */
  remove(slot: number, cause: Removal): void {
    while (slot !== NONE) {
      const parent = this.table.parentOf(slot);
      this.removeAlone(slot, cause);
      if (cause !== "expired") cause = "evicted";
      slot = parent;
    }
  }

  /** For an entry that no longer exists, so that what covers it is right for its addresses. */
  removeAlone(slot: number, cause: Removal): void {
    for (const listener of this.listeners) listener.leaving?.(slot, cause);
    this.locators.release(this.#set[slot]);
    this.table.remove(slot);
    this.revision++;
  }

  /** Halves the entry's count of uses, so that old fame fades. */
  fade(slot: number): void {
    this.#uses[slot] >>>= 1;
  }

  evict(): void {
    this.evictions++;
    this.remove(this.#evictor.choose(this), "evicted");
  }

  /** Empties the cache without telling the listeners: close every import first. */
  clear(): void {
    this.table.clear();
    this.locators.clear();
    this.revision++;
  }

  #grow(slot: number): void {
    this.#expires = withRow(this.#expires, slot);
    this.#learned = withRow(this.#learned, slot);
    this.#set = withRow(this.#set, slot);
    this.#detail = withRow(this.#detail, slot);
    this.#uses = withRow(this.#uses, slot);
    this.#source = withRow(this.#source, slot);
    this.#origin = withRow(this.#origin, slot);
    this.#marks = withRow(this.#marks, slot);
    this.#state = withRow(this.#state, slot);
  }
}
