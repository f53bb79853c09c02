/**
 * The map-cache. It keeps one rule: no entry outlives any of its more-specifics. Storing an entry
 * shortens the life of what covers it, and removing an entry removes what covers it.
 */

import type { Clock } from "../host/clock.ts";
import type { Address, AddressKey } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, mapping, MINUTE, TTL_UNSPECIFIED } from "../wire/record.ts";
import type { MappingView } from "./answer.ts";
import { NONE, withRow } from "./columns.ts";
import { LocatorStore } from "./locator-store.ts";
import { PrefixTable } from "./prefix-table.ts";

/** Where an entry came from. The first two are first-hand: the mapping system said so. */
export const Origin = { "map-reply": 0, "resolver-bulk": 1, peer: 2, snapshot: 3 } as const;

export function isFirstHand(origin: number): boolean {
  return origin <= Origin["resolver-bulk"];
}

export const Mark = {
  /** Used since it was learned, so worth a refresh. */
  used: 1,
  /** Expired while no resolver answered; in use until it is resolved again. */
  stale: 2,
  /** To be confirmed by the mapping system. */
  doubted: 4,
} as const;

/** "withdrawn" means by the mapping system itself. */
export type Removal = "expired" | "evicted" | "withdrawn";

export interface CacheListener {
  removed?(prefix: Prefix, cause: Removal): void;
  /** These records were stored, or withdrawn, at time `now`. */
  learned?(records: readonly Mapping[], origin: number, now: number): void;
}

export interface CacheSettings {
  readonly maxEntries: number;
  /** How long after its expiry an entry may still be used. */
  readonly staleFor: number;
}

/** Entries compared for one eviction. */
const EVICTION_SAMPLE = 16;

/** Distinct senders that are remembered for `cache EID`. */
const MAX_SOURCES = 0xffff;

const MAX_USES = 0xffff;

/** The local choice for a record that leaves its TTL open: a day. */
const DEFAULT_TTL = 1440;

export class MapCache implements MappingView {
  readonly table: PrefixTable = new PrefixTable();
  readonly locators: LocatorStore;
  readonly listeners: Set<CacheListener> = new Set();
  settings: CacheSettings;
  /** Set while no resolver answers. */
  servesStale = false;
  /** Counts changes, so that a snapshot can tell whether there were any. */
  revision = 0;
  evictions = 0;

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
  readonly #sources: (Address | undefined)[] = [undefined];
  readonly #sourceNumbers = new Map<AddressKey, number>();
  #hand = 0;

  constructor(clock: Clock, settings: CacheSettings) {
    this.#clock = clock;
    this.settings = settings;
    this.locators = new LocatorStore(settings.maxEntries);
  }

  get size(): number {
    return this.table.size;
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
    const overdue = this.#clock.now() - this.#expires[slot];
    return overdue < 0 ||
      overdue < this.settings.staleFor && (this.servesStale || this.hasMark(slot, Mark.stale));
  }

  /** The record with its remaining TTL rounded down, or undefined with under a minute left. */
  recordAt(slot: number, now: number = this.now()): Mapping | undefined {
    const ttl = Math.floor((this.#expires[slot] - now) / MINUTE);
    return ttl >= 1 ? this.recordWithTtl(slot, ttl) : undefined;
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
    return this.#sources[this.#source[slot]];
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
  store(record: Mapping, expires: number, now: number, origin: number, source?: Address): number {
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
    this.#origin[slot] = origin;
    this.#source[slot] = this.#numberOf(source);
    this.#marks[slot] = 0;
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
      const prefix = this.table.prefixOf(slot);
      this.locators.release(this.#set[slot]);
      this.table.remove(slot);
      this.revision++;
      for (const listener of this.listeners) listener.removed?.(prefix, cause);
      if (cause === "withdrawn") cause = "evicted";
      slot = parent;
    }
  }

  /** Removes the least used of a sample, whose counts it halves so that old fame fades. */
  evict(): void {
    const { table } = this;
    const now = this.now();
    let victim = NONE;
    let lowest = Infinity;
    for (let left = Math.min(EVICTION_SAMPLE, this.size); left > 0;) {
      const slot = this.#hand = (this.#hand + 1) % table.slotLimit;
      if (!table.has(slot)) continue;
      left--;
      let cost = 0;
      for (let lost = slot; lost !== NONE; lost = table.parentOf(lost)) {
        if (this.#expires[lost] > now) cost += this.#uses[lost] + 1;
      }
      if (cost < lowest) [victim, lowest] = [slot, cost];
      this.#uses[slot] >>>= 1;
    }
    this.evictions++;
    this.remove(victim, "evicted");
  }

  /** Empties the cache without telling the listeners: close every import first. */
  clear(): void {
    this.table.clear();
    this.locators.clear();
    this.revision++;
  }

  #numberOf(source?: Address): number {
    if (!source) return 0;
    let number = this.#sourceNumbers.get(source.key);
    if (number === undefined && this.#sources.length <= MAX_SOURCES) {
      this.#sourceNumbers.set(source.key, number = this.#sources.push(source) - 1);
    }
    return number ?? 0;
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
  }
}

/** The milliseconds that a record may be kept. */
export function lifetimeOf(record: Mapping): number {
  return (record.ttl === TTL_UNSPECIFIED ? DEFAULT_TTL : record.ttl) * MINUTE;
}
