/**
 * The map-cache. It keeps one rule: no entry outlives any of its more-specifics. Storing an entry
 * shortens the life of what covers it, and losing an entry removes what covers it.
 */

import type { Clock } from "../../host/clock.ts";
import type { Stats } from "../../host/stats.ts";
import type { MappingView } from "../../table/answer.ts";
import { MARGIN, NONE } from "../../table/columns.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import type { LocatorSet } from "../../wire/locators.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type Mapping, MINUTE } from "../../wire/record.ts";
import {
  type Arrival,
  type CacheListener,
  type Defender,
  isVerdict,
  Origin,
  type Removal,
} from "./events.ts";
import { Evictor } from "./evictor.ts";
import { CacheRows } from "./rows.ts";
import { type Doubt, firstState, Mark, type Standing, State, stateAfter } from "./states.ts";

type Verdicts = Pick<Stats["counters"], "confirmations" | "corrections">;

export interface CacheSettings {
  readonly maxEntries: number;
  /** How long after its expiry an entry may still be used. */
  readonly staleFor: number;
}

const MAX_USES = 0xffff;
const MAX_CLEARED = 4096;

export class MapCache extends CacheRows implements MappingView {
  readonly listeners: Set<CacheListener> = new Set();
  settings: CacheSettings;
  defender: Defender = () => false;
  /** Expired entries may be used until this time. It is infinite while no resolver answers. */
  staleUntil = -Infinity;
  /** Until this time the mapping system may still be missing what it lost in a restart. */
  restartGraceUntil = -Infinity;
  /** A snapshot is being loaded. */
  loading = false;
  /** Counts changes, so that a snapshot can tell whether there were any. */
  revision = 0;
  evictions = 0;
  readonly counters: Verdicts;

  readonly #clock: Clock;
  readonly #evictor = new Evictor();
  readonly #cleared = new PrefixTable();

  constructor(
    clock: Clock,
    settings: CacheSettings,
    counters: Verdicts = { confirmations: 0, corrections: 0 },
  ) {
    super(settings.maxEntries);
    this.#clock = clock;
    this.counters = counters;
    this.settings = settings;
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
    if (this.uses[slot] === 0) this.table.note(slot);
    if (this.uses[slot] < MAX_USES) this.uses[slot]++;
    this.marks[slot] |= Mark.used;
  }

  isUsable(slot: number): boolean {
    const now = this.#clock.now();
    const overdue = now - this.expiries[slot];
    return overdue < 0 || overdue < this.settings.staleFor &&
        (now < this.staleUntil ||
          overdue < REGISTRATION_GRACE && this.hasMark(slot, Mark.verified));
  }

  /** Whether a usable entry needs no question when a packet uses it. Seldom reads the clock. */
  isSettled(slot: number): boolean {
    return this.stateOf(slot) <= State.followed && !this.hasMark(slot, Mark.placeholder) &&
      (this.staleUntil === -Infinity || this.#clock.now() < this.expiries[slot]);
  }

  hasDispute(slot: number): boolean {
    return this.states[slot] === State.disputed;
  }

  standingOf(slot: number, now: number = this.#clock.now()): Standing {
    if (this.expiries[slot] <= now) return "stale";
    return this.stateOf(slot) <= State.followed ? "confirmed" : "unconfirmed";
  }

  stateOf(slot: number): number {
    const state = this.states[slot];
    const broken = state === State.followed &&
      this.learned[slot] < this.sources.followedSince(this.senders[slot]);
    return broken ? State.unconfirmed : state;
  }

  /** The one way in which a single entry's state changes, short of a new record. */
  lower(slot: number, event: Doubt, about?: Prefix): void {
    if (this.isEstablished(slot)) this.mark(slot, Mark.established);
    const wasConfirmed = this.stateOf(slot) <= State.followed;
    this.states[slot] = stateAfter(this.states[slot], event);
    this.table.note(slot);
    if (wasConfirmed) { for (const listener of this.listeners) listener.unsettled?.(slot); }
    for (const listener of this.listeners) listener.doubted?.(slot, about);
  }

  /** Only before the agent starts, since no listener hears of it. */
  unconfirmAll(): void {
    for (let slot = 0; slot < this.table.slotLimit; slot++) {
      if (this.states[slot] === State.confirmed) this.states[slot] = State.unconfirmed;
    }
  }

  isEstablished(slot: number): boolean {
    return this.hasMark(slot, Mark.established) ||
      this.states[slot] === State.followed && this.uses[slot] > 0 &&
        this.sources.wasFollowed(this.senders[slot]);
  }

  /** Whether it is a mapping that was promised for longer than a provisional answer lasts. */
  outlastsShortTtl(slot: number): boolean {
    return this.isPositive(slot) && Math.round(this.expiries[slot] - this.learned[slot]) > MINUTE;
  }

  isNegativePlaceholder(slot: number): boolean {
    return this.hasMark(slot, Mark.placeholder) && !this.isPositive(slot);
  }

  /** Whether the entry says that a LISP site has no registration just now (RFC 9301 section 8.3). */
  isUnregistered(slot: number): boolean {
    return this.isNegativePlaceholder(slot) && !this.hasMark(slot, Mark.nonLisp);
  }

  isPositive(slot: number): boolean {
    return this.locators.countOf(this.sets[slot]) > 0;
  }

  /**
   * The record for a peer, with its remaining TTL rounded down. There is none with under a minute
   * left, nor for an interim entry, which would be out of date before it was used.
   */
  recordAt(slot: number, now: number = this.now()): Mapping | undefined {
    const ttl = Math.floor((this.expiries[slot] - now) / MINUTE);
    return ttl >= 1 && !this.hasMark(slot, Mark.placeholder)
      ? this.recordWithTtl(slot, ttl)
      : undefined;
  }

  /** Tells the entries that are copied from `peer` from now on. */
  takenFrom(peer: Address): (slot: number) => boolean {
    const since = this.now();
    return (slot) =>
      this.learned[slot] >= since && this.origins[slot] === Origin.peer &&
      this.sourceOf(slot)?.key === peer.key;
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
    if (this.size === sizeBefore) this.locators.release(this.sets[slot]);
    else this.uses[slot] = 0;
    this.sets[slot] = set;
    this.details[slot] = (record.locators.count > 0 ? 0 : record.action << 12) | record.version;
    this.learned[slot] = now;
    this.origins[slot] = arrival.origin;
    this.senders[slot] = this.sources.numberOf(arrival.source);
    this.states[slot] = firstState(arrival);
    this.marks[slot] = arrival.origin === Origin["map-reply"] ? Mark.established : 0;
    this.setExpiry(slot, expires);
    return slot;
  }

  /** Gives an entry the same locators in other states. Its standing and its lifetime stay. */
  restate(slot: number, locators: LocatorSet): void {
    const set = this.locators.intern(locators);
    if (set === NONE) return;
    this.locators.release(this.sets[slot]);
    this.sets[slot] = set;
    this.revision++;
    this.table.note(slot);
  }

  /** Sets the expiry, as far as the entry's more-specifics allow. */
  setExpiry(slot: number, expires: number): void {
    const { table } = this;
    if (table.hasMoreSpecifics(slot)) {
      const cursor = table.cursor(table.prefixOf(slot));
      for (let child = cursor.next(); child !== slot; child = cursor.next()) {
        expires = Math.min(expires, this.expiries[child]);
      }
    }
    this.expiries[slot] = expires;
    for (let parent = table.parentOf(slot); parent !== NONE; parent = table.parentOf(parent)) {
      this.expiries[parent] = Math.min(this.expiries[parent], expires);
    }
    this.revision++;
    table.touch(slot);
  }

  /** Removes an entry and everything that covers it. */
  remove(slot: number, cause: Removal): void {
    while (slot !== NONE) {
      const parent = this.table.parentOf(slot);
      this.removeAlone(slot, cause);
      if (isVerdict(cause)) cause = "evicted";
      slot = parent;
    }
  }

  /** For an entry that no longer exists, so that what covers it is right for its addresses. */
  removeAlone(slot: number, cause: Removal): void {
    for (const listener of this.listeners) listener.leaving?.(slot, cause);
    this.locators.release(this.sets[slot]);
    this.table.remove(slot);
    this.revision++;
  }

  /** Halves the entry's count of uses, so that old fame fades. */
  fade(slot: number): void {
    this.uses[slot] >>>= 1;
  }

  evict(): void {
    this.evictions++;
    this.remove(this.#evictor.choose(this), "evicted");
  }

  /** A snapshot that is loaded again, after a step of the clock, must not undo a clearing. */
  noteCleared(prefix: Prefix): void {
    this.#cleared.insert(this.#cleared.size < MAX_CLEARED ? prefix : prefix.masked(0));
  }

  /** Whether `prefix` is inside something that the operator has cleared, or covers that. */
  wasCleared(prefix: Prefix): boolean {
    const cleared = this.#cleared;
    return cleared.size > 0 &&
      (cleared.match(prefix) !== NONE || cleared.hasAnyIn(prefix));
  }

  /** Empties the cache without naming its entries to the listeners: close every import first. */
  clear(): void {
    this.table.clear();
    this.locators.clear();
    this.revision++;
    for (const listener of this.listeners) listener.emptied?.();
  }
}
