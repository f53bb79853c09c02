/** The rules by which records enter the map-cache: whose word wins, and what may cover what. */

import type { Address } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import type { Mapping } from "../wire/record.ts";
import { NONE } from "./columns.ts";
import {
  type CacheListener,
  isFirstHand,
  lifetimeOf,
  type MapCache,
  Mark,
  Origin,
  type Removal,
} from "./map-cache.ts";
import { PrefixMap } from "./prefix-map.ts";

/** How many removals an import remembers. After more it takes no further record. */
const MAX_LOST = 65_536;

export interface ImportOptions {
  readonly origin: number;
  readonly source?: Address;
  /**
   * The records are news, not a copy of unknown age: they replace what a peer said before, and
   * entries are evicted to make room for them.
   */
  readonly current?: boolean;
}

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
  readonly #options: ImportOptions;
  readonly #openedAt: number;
  #lost: PrefixMap<Removal> | undefined;
  #withdrawing = false;

  constructor(cache: MapCache, options: ImportOptions) {
    this.#cache = cache;
    this.#options = options;
    this.#openedAt = cache.now();
    cache.listeners.add(this);
  }

  close(): void {
    this.#cache.listeners.delete(this);
  }

  removed(prefix: Prefix, cause: Removal): void {
    if (this.#withdrawing || this.overrun) return;
    (this.#lost ??= new PrefixMap()).set(prefix, cause);
    this.overrun = this.#lost.size > MAX_LOST;
  }

  /** Takes records, each for its TTL or for its entry in `lifetimes`, which may be negative. */
  add(records: readonly Mapping[], lifetimes?: readonly number[]): void {
    const now = this.#cache.now();
    const taken: Mapping[] = [];
    for (let i = 0; i < records.length && !this.overrun; i++) {
      const record = records[i];
      const expires = now + (lifetimes ? lifetimes[i] : lifetimeOf(record));
      if (this.#add(record, expires, now)) taken.push(record);
    }
    for (const listener of this.#cache.listeners) {
      listener.learned?.(taken, this.#options.origin, now);
    }
  }

  #add(record: Mapping, expires: number, now: number): boolean {
    const cache = this.#cache;
    const { origin, source, current } = this.#options;
    const match = cache.table.match(record.eid);
    const slot = match !== NONE && cache.table.lengthOf(match) === record.eid.length ? match : NONE;
    if (match !== NONE && !this.#prevails(record, expires, now, match, slot !== NONE)) return false;
    if (record.ttl === 0) {
      this.#withdrawing = true;
      if (slot !== NONE) cache.remove(slot, isFirstHand(origin) ? "withdrawn" : "evicted");
      this.#withdrawing = false;
      return true;
    }
    const { maxEntries } = cache.settings;
    if (slot === NONE && current && cache.size >= maxEntries) cache.evict();
    if (this.#lost && this.#coversLost(record.eid)) return false;

    const stored = slot !== NONE || cache.size < maxEntries
      ? cache.store(record, expires, now, origin, source)
      : NONE;
    if (stored === NONE) {
      this.full = true;
      this.removed(record.eid.masked(), "evicted");
      const covering = cache.table.match(record.eid);
      if (covering !== NONE) cache.remove(covering, "evicted");
      return false;
    }
    this.#lost?.delete(record.eid);
    if (origin === Origin.snapshot) cache.mark(stored, Mark.doubted);
    return true;
  }

  /** Whether `record` may replace, or be placed inside, the entry `match`. */
  #prevails(record: Mapping, expires: number, now: number, match: number, same: boolean): boolean {
    const cache = this.#cache;
    const { origin, current } = this.#options;
    if (origin === Origin["map-reply"]) return true;
    const live = cache.expiryOf(match) > now;
    if (origin === Origin.snapshot) {
      return !same && (!live || expires > now && !isFirstHand(cache.originOf(match)));
    }
    if (!live || cache.originOf(match) === Origin.snapshot) return true;
    if (origin === Origin["resolver-bulk"]) {
      return cache.originOf(match) !== Origin["map-reply"] ||
        cache.learnedAt(match) < this.#openedAt;
    }
    if (!isFirstHand(cache.originOf(match)) && (current || !same)) return true;

    // A record does not tell its age, so the mapping system settles any disagreement.
    const agrees = record.ttl > 0 && cache.agreesWith(match, record);
    if (agrees && same && expires > cache.expiryOf(match) && !this.#coversLost(record.eid)) {
      cache.setExpiry(match, expires);
    } else if (!agrees && (same || record.ttl > 0)) cache.mark(match, Mark.doubted);
    return false;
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
  options: ImportOptions,
): void {
  const session = new CacheImport(cache, options);
  session.add(records.toSorted((a, b) => b.eid.length - a.eid.length));
  session.close();
}

/** Takes the mapping system's answer for the EIDs `asked`, and drops what it outdates. */
export function importAnswer(
  cache: MapCache,
  asked: readonly Prefix[],
  records: readonly Mapping[],
  source: Address,
): void {
  const { table } = cache;
  for (const eid of asked) {
    const lengths = records.filter((record) => record.eid.covers(eid)).map(({ eid }) => eid.length);
    const best = lengths.length > 0 ? Math.max(...lengths) : eid.length - 1;
    const slot = table.match(eid);
    if (slot !== NONE && table.lengthOf(slot) > best) cache.remove(slot, "withdrawn");
  }
  // Some Map-Servers omit more-specifics, so one that is not listed is asked for, not dropped.
  const now = cache.now();
  for (const { eid } of records) {
    for (const slot of table.slots(eid)) {
      if (table.lengthOf(slot) === eid.length) break;
      if (cache.expiryOf(slot) <= now) cache.remove(slot, "expired");
      else cache.mark(slot, Mark.doubted);
    }
  }
  importMessage(cache, records, { origin: Origin["map-reply"], source, current: true });
}
