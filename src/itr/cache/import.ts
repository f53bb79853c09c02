/** The rules by which records enter the map-cache: whose word wins, and what may cover what. */

import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { hasShortTtl, meansNoMapping, meansUnregistered } from "../../table/short-ttl.ts";
import { Reader } from "../../wire/bytes.ts";
import { FleetingRecord, type PackedRecords } from "../../wire/packed-records.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { Action, lifetimeOf, type Mapping } from "../../wire/record.ts";
import {
  type Arrival,
  type CacheListener,
  isFirstHand,
  type Learned,
  Origin,
  type Removal,
} from "./events.ts";
import type { MapCache } from "./map-cache.ts";
import { Mark, State } from "./states.ts";

/** How many removals an import remembers. After more it takes no further record. */
const MAX_LOST = 65_536;

/** For one record. Without memory, only an entry of its family and its size makes room for it. */
const MAX_EVICTIONS = 8;

const GONE = { firm: true };
const NO_RECORDS: readonly Mapping[] = [];

/**
 * A series of records from one sender, more-specifics first. Entries that leave the cache meanwhile
 * are remembered, since a later record may cover them. Must be closed.
 */
export class CacheImport implements CacheListener {
  /** A record was refused for lack of room. */
  full = false;
  /** Too much left the cache to tell what is still safe to take. */
  overrun = false;

  readonly #cache: MapCache;
  readonly #arrival: Arrival;
  /** The sender is the mapping system, as this agent sees it. */
  readonly #decisive: boolean;
  readonly #openedAt: number;
  #lost: PrefixMap<Removal> | undefined;
  #withdrawing = false;
  #record: FleetingRecord | undefined;

  constructor(cache: MapCache, arrival: Arrival) {
    this.#cache = cache;
    this.#arrival = arrival;
    this.#decisive = isFirstHand(arrival.origin) && !arrival.secondary;
    this.#openedAt = cache.now();
    cache.listeners.add(this);
  }

  close(): void {
    this.#cache.listeners.delete(this);
  }

  leaving(slot: number, cause: Removal): void {
    const cache = this.#cache;
    if (this.#withdrawing || cache.hasMark(slot, Mark.placeholder)) return;
    this.#lose(cache.table.prefixOf(slot), cause);
  }

  /** Takes records, each for the time that `lifeOf` gives it. */
  add(records: readonly Mapping[], lifeOf: (record: Mapping) => number = lifetimeOf): void {
    const now = this.#cache.now();
    const taken = records.filter((record) =>
      this.#take(record, lifeOf(record), false, now, records)
    );
    this.#announce(taken, now);
  }

  /**
   * The same for a copy, whose records may be given a negative time, or none. Only this release
   * sends `exact` times, and its withdrawals are believed.
   */
  addPacked(
    records: PackedRecords,
    exact: boolean,
    lifeOf: (record: Mapping) => number | undefined,
  ): void {
    const now = this.#cache.now();
    const record = this.#record ??= new FleetingRecord();
    const reader = new Reader(records.bytes);
    const skipped = new Set<number>();
    for (let index = 0; index < records.length; index++) {
      const life = record.read(reader) ? lifeOf(record) : undefined;
      if (life === undefined || !this.#take(record, life, exact, now, NO_RECORDS)) {
        skipped.add(index);
      }
    }
    let taken: Mapping[] | undefined;
    const list = (): Mapping[] =>
      records.list().filter((_, index) => !skipped.has(index)) as Mapping[];
    this.#announce({
      [Symbol.iterator]: () => (taken ??= list()).values(),
      mayCover: (table) => records.some((eid) => table.hasAnyIn(eid)),
    }, now);
  }

  /** Returns whether it has stored `record`, which is not kept. `message` has those beside it. */
  #take(
    record: Mapping,
    life: number,
    believed: boolean,
    now: number,
    message: readonly Mapping[],
  ): boolean {
    if (this.overrun) return false;
    if (record.ttl !== 0) return this.#add(record, now + life, now, message);
    this.#withdraw(record.eid.masked(), record.action, believed);
    return false;
  }

  #announce(taken: Learned, now: number): void {
    for (const listener of this.#cache.listeners) listener.learned?.(taken, this.#arrival, now);
  }

  #lose(prefix: Prefix, cause: Removal): void {
    if (this.overrun) return;
    const lost = this.#lost ??= new PrefixMap();
    this.overrun = lost.size >= MAX_LOST || !lost.table.makeRoom(prefix.family);
    if (!this.overrun) lost.set(prefix, cause);
  }

  /** With the action Send-Map-Request, it only says that the mapping has lapsed. */
  #withdraw(eid: Prefix, action: number, believed: boolean): void {
    const cache = this.#cache;
    const slot = cache.table.find(eid);
    if (slot === NONE || cache.hasMark(slot, Mark.placeholder)) return;
    const lapsed = action === Action["send-map-request"];
    const inUse = cache.usesOf(slot) > 0 || cache.isEstablished(slot);
    const remove = (): void => {
      const parent = cache.table.parentOf(slot);
      if (this.#decisive) cache.counters.corrections++;
      cache.removeAlone(slot, !this.#decisive ? "outdated" : lapsed ? "lapsed" : "withdrawn");
      if (!this.#decisive && parent !== NONE) cache.lower(parent, "challenge", eid);
    };
    this.#withdrawing = true;
    if (this.#decisive) {
      if (!lapsed || !cache.defender(slot, GONE, remove)) remove();
    } else if (lapsed || !believed || cache.now() < cache.restartGraceUntil && inUse) {
      // Older agents withdraw whatever a vacancy covers, and so does any agent after an SMR.
      if (inUse || believed || isFirstHand(cache.originOf(slot))) cache.lower(slot, "challenge");
      else cache.remove(slot, "evicted");
    } else if (cache.isEstablished(slot) && !cache.servesStale) cache.lower(slot, "solicit");
    else if (!cache.defender(slot, GONE, remove)) remove();
    this.#withdrawing = false;
  }

  #add(record: Mapping, expires: number, now: number, message: readonly Mapping[]): boolean {
    const cache = this.#cache;
    const { table } = cache;
    let match = table.matchNear(record.eid);
    if (match !== NONE && cache.isNegativePlaceholder(match) && !meansUnregistered(record)) {
      if (expires <= now) return false;
      // A copy gets its chance: if it is wrong, its first use will tell.
      cache.removeAlone(match, this.#decisive ? "outdated" : "evicted");
      match = table.match(record.eid);
    }
    const slot = match !== NONE && table.lengthOf(match) === record.eid.length ? match : NONE;
    if (match !== NONE && !this.#prevails(record, expires, now, match, slot !== NONE)) return false;
    const fits = slot !== NONE || this.#makeRoom(record);
    if (this.overrun) return false;
    if (this.#lost && this.#coversLost(record.eid)) {
      const held = table.match(record.eid);
      if (held !== NONE && !cache.agreesWith(held, record)) {
        cache.lower(held, "challenge", record.eid.masked());
      }
      return false;
    }

    // A plain xTR would hold it all the same after we have copied it again.
    const established = slot !== NONE && !this.#arrival.current && this.#decisive &&
      cache.hasMark(slot, Mark.established) && cache.agreesWith(slot, record);
    if (slot !== NONE) this.#replace(slot, record);
    if (this.#decisive && this.#arrival.current) this.#clearInterim(record);
    const stored = fits ? cache.store(record, expires, now, this.#arrival) : NONE;
    if (stored === NONE) {
      this.full = true;
      this.#lose(record.eid.masked(), "evicted");
      const covering = table.match(record.eid);
      if (covering !== NONE) cache.remove(covering, "evicted");
      return false;
    }
    this.#lost?.delete(record.eid);
    if (established) cache.mark(stored, Mark.established);
    if (this.#arrival.part) cache.mark(stored, Mark.part);
    if (this.#decisive && this.#standsIn(record, message)) {
      const nonLisp = meansNoMapping(record) && (!hasShortTtl(record) || this.#arrival.nonLisp);
      cache.mark(stored, nonLisp ? Mark.placeholder | Mark.nonLisp : Mark.placeholder);
    }
    return true;
  }

  /** Only a current record evicts, and may then use the cache's margin. */
  #makeRoom(record: Mapping): boolean {
    const cache = this.#cache;
    if (!this.#arrival.current) return cache.makeRoom(record);
    for (let left = MAX_EVICTIONS; left > 0 && cache.size > 0 && !cache.makeRoom(record); left--) {
      cache.evict();
    }
    return cache.size < cache.settings.maxEntries;
  }

  #standsIn(record: Mapping, message: readonly Mapping[]): boolean {
    if (!hasShortTtl(record)) return this.#arrival.placeholder === true;
    // A default route that lasts a minute is how a Map-Server answers for an empty site.
    if (record.locators.count > 0) {
      return this.#arrival.placeholder === true || record.eid.length === 0;
    }
    // A hole in a mapping is meant to stay, even if it shares that mapping's short TTL.
    return this.#arrival.origin === Origin["map-reply"] && meansUnregistered(record) &&
      !message.some(({ eid, locators }) => locators.count > 0 && eid.covers(record.eid));
  }

  /** What stood in for parts of `record` would otherwise hide it. */
  #clearInterim(record: Mapping): void {
    const cache = this.#cache;
    const cursor = cache.table.cursor(record.eid);
    for (let slot = cursor.next(); slot !== NONE; slot = cursor.next()) {
      if (cache.table.lengthOf(slot) === record.eid.length) return;
      if (!cache.hasMark(slot, Mark.placeholder)) continue;
      cache.removeAlone(slot, cache.agreesWith(slot, record) ? "evicted" : "outdated");
    }
  }

  #replace(slot: number, record: Mapping): void {
    const cache = this.#cache;
    const agrees = cache.agreesWith(slot, record);
    if (!agrees) { for (const listener of cache.listeners) listener.changing?.(slot); }
    if (!this.#decisive || cache.hasMark(slot, Mark.placeholder)) return;
    if (!agrees) cache.counters.corrections++;
    else if (this.#arrival.current && cache.standingOf(slot) !== "confirmed") {
      cache.counters.confirmations++;
    }
  }

  /** Whether `record` may replace, or be placed inside, the entry `match`. */
  #prevails(record: Mapping, expires: number, now: number, match: number, same: boolean): boolean {
    const cache = this.#cache;
    const { origin, current } = this.#arrival;
    if (this.#decisive) {
      if (same && this.#onlyShortens(record, expires, match)) return false;
      if (origin === Origin["map-reply"]) return true;
      // Only an answer to our own request can dispute an entry.
      if (
        same && hasShortTtl(record) && cache.outlastsShortTtl(match) &&
        !cache.agreesWith(match, record)
      ) {
        cache.lower(match, "doubt");
        return false;
      }
      if (current) return true;
      const confirmed = cache.standingOf(match) === "confirmed";
      if (
        confirmed && cache.stateOf(match) === State.confirmed && cache.agreesWith(match, record)
      ) {
        return !same;
      }
      return cache.originOf(match) !== Origin["map-reply"] ||
        cache.learnedAt(match) < this.#openedAt;
    }
    const held = cache.expiryOf(match);
    if (expires <= now) return held <= now && (!same || expires > held);
    if (origin === Origin.snapshot) {
      // The file is loaded again if the clock that gave its age was wrong.
      if (same && cache.originOf(match) === Origin.snapshot) return expires > held;
      return !same && (held <= now || !isFirstHand(cache.originOf(match)));
    }
    if (held <= now || cache.originOf(match) === Origin.snapshot) return true;
    if (!isFirstHand(cache.originOf(match)) && (current || !same)) return true;

    // A record does not tell its age, so the mapping system settles any disagreement.
    if (!cache.agreesWith(match, record)) cache.lower(match, "challenge", record.eid.masked());
    else if (same && expires > held && !this.#coversLost(record.eid)) {
      cache.setExpiry(match, expires);
    }
    return false;
  }

  /**
   * A Map-Server that has lost touch with an ETR gives its mapping out for a minute. A plain xTR
   * would not have heard that, and would keep the mapping for as long as it was promised.
   */
  #onlyShortens(record: Mapping, expires: number, slot: number): boolean {
    const cache = this.#cache;
    const shortens = hasShortTtl(record) && record.locators.count > 0 &&
      expires < cache.expiryOf(slot) && cache.isEstablished(slot) &&
      cache.stateOf(slot) !== State.solicited && cache.agreesWith(slot, record);
    if (shortens && cache.stateOf(slot) <= State.followed) cache.lower(slot, "doubt");
    return shortens;
  }

  /** Whether `prefix` covers an entry that has left, or is one that the mapping system withdrew. */
  #coversLost(prefix: Prefix): boolean {
    const lost = this.#lost;
    const first = lost ? lost.table.cursor(prefix).next() : NONE;
    return first !== NONE &&
      (lost!.table.lengthOf(first) > prefix.length || lost!.at(first) === "withdrawn");
  }
}

/** Takes the records of one message, in whatever order it lists them. */
export function importMessage(
  cache: MapCache,
  records: readonly Mapping[],
  arrival: Arrival,
): void {
  const session = new CacheImport(cache, arrival);
  session.add(records.toSorted((a, b) => b.eid.length - a.eid.length));
  session.close();
}

/** The lifetime of a record whose TTL field holds signed seconds. */
export function exactLifetime({ ttl }: Mapping): number {
  return (ttl | 0) * 1000;
}
