/** Stores records by the rules of rules.ts, so that no entry ever covers a mapping that is missing. */

import type { Stats } from "../../host/stats.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { hasShortTtl, meansNoMapping, meansUnregistered } from "../../table/short-ttl.ts";
import { Reader } from "../../wire/bytes.ts";
import { FleetingRecord, type PackedRecords } from "../../wire/packed-records.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { Action, lifetimeOf, type Mapping } from "../../wire/record.ts";
import type { Arrival, Learned, Lifetime, OpenImport, Removal } from "./events.ts";
import { judgeRecord, judgeWithdrawal } from "./rules.ts";
import { isFirstHand, Mark, Origin } from "./states.ts";
import type { CacheTable } from "./table.ts";
import type { WithdrawalChecks } from "./withdrawal-checks.ts";

/** How many removals an import remembers. After more it takes no further record. */
const MAX_LOST = 65_536;
/** For one record. Without memory, only an entry of its family and its size makes room for it. */
const MAX_EVICTIONS = 8;
const NO_RECORDS: readonly Mapping[] = [];

/** What an import works on. */
export interface ImportTarget {
  readonly cache: CacheTable;
  readonly checks: WithdrawalChecks;
  readonly counters: Stats["counters"];
}

/**
 * A series of records from one sender, more-specifics first. Entries that leave the map-cache meanwhile
 * are remembered, since a later record may cover them. Must be closed.
 */
export class CacheImport implements OpenImport {
  full = false;
  overrun = false;

  readonly #target: ImportTarget;
  readonly #cache: CacheTable;
  readonly #arrival: Arrival;
  /** The sender is the mapping system, as this agent sees it. */
  readonly #authoritative: boolean;
  readonly #openedAt: number;
  #lost: PrefixMap<Removal> | undefined;
  #withdrawing = false;
  #record: FleetingRecord | undefined;

  constructor(target: ImportTarget, arrival: Arrival) {
    const { cache } = this.#target = target;
    this.#cache = cache;
    this.#arrival = arrival;
    this.#authoritative = isFirstHand(arrival.origin) && !arrival.secondary;
    this.#openedAt = cache.now();
    cache.imports.add(this);
  }

  close(): void {
    this.#cache.imports.delete(this);
  }

  leaving(slot: number, cause: Removal): void {
    const cache = this.#cache;
    if (this.#withdrawing || cache.hasMark(slot, Mark.placeholder)) return;
    this.#lose(cache.table.prefixOf(slot), cause);
  }

  /** Takes records, each for the time that `lifetime` gives it. */
  add(records: readonly Mapping[], lifetime: (record: Mapping) => number = lifetimeOf): void {
    const now = this.#cache.now();
    const taken = records.filter((record) => this.#take(record, lifetime(record), now, records));
    this.#cache.emit({ kind: "learned", records: taken, arrival: this.#arrival, now });
  }

  /** Like `add`, for a copy. It makes no object for a record, unless a reader of the effect asks. */
  addPacked(records: PackedRecords, lifetime: Lifetime): void {
    const now = this.#cache.now();
    const record = this.#record ??= new FleetingRecord();
    const reader = new Reader(records.bytes);
    const skipped = new Set<number>();
    for (let index = 0; index < records.length; index++) {
      const life = record.read(reader) ? lifetime(record) : undefined;
      if (life === undefined || !this.#take(record, life, now, NO_RECORDS)) skipped.add(index);
    }
    let taken: Mapping[] | undefined;
    const list = (): Mapping[] =>
      records.list().filter((_, index) => !skipped.has(index)) as Mapping[];
    const learned: Learned = {
      [Symbol.iterator]: () => (taken ??= list()).values(),
      mayCover: (table) => records.some((eid) => table.hasAnyIn(eid)),
    };
    this.#cache.emit({ kind: "learned", records: learned, arrival: this.#arrival, now });
  }

  /** Returns whether it has stored `record`, which is not kept. `message` has the records beside it. */
  #take(record: Mapping, life: number, now: number, message: readonly Mapping[]): boolean {
    if (this.overrun) return false;
    if (record.ttl !== 0) return this.#add(record, now + life, now, message);
    this.#withdraw(record.eid.masked(), record.action === Action["send-map-request"]);
    return false;
  }

  #lose(prefix: Prefix, cause: Removal): void {
    if (this.overrun) return;
    const lost = this.#lost ??= new PrefixMap();
    this.overrun = lost.size >= MAX_LOST || !lost.table.makeRoom(prefix.family);
    if (!this.overrun) lost.set(prefix, cause);
  }

  #withdraw(eid: Prefix, lapsed: boolean): void {
    const { cache, checks, counters } = this.#target;
    const authoritative = this.#authoritative;
    const slot = cache.table.find(eid);
    if (slot === NONE) return;
    const remove = (): void => {
      const parent = cache.table.parentOf(slot);
      if (authoritative) counters.corrections++;
      cache.removeAlone(slot, !authoritative ? "outdated" : lapsed ? "lapsed" : "withdrawn");
      if (!authoritative && parent !== NONE) cache.invalidate(parent, "peer-conflict", eid);
    };
    const decision = judgeWithdrawal(cache.entryAt(slot), {
      authoritative,
      lapsed,
      restartGrace: cache.now() < cache.restartGraceUntil,
      outage: cache.servesStale,
    });
    if (decision === "peer-conflict" || decision === "smr") return cache.invalidate(slot, decision);
    if (
      decision === "ignore" ||
      decision === "check" && checks.begin(slot, { definite: true }, remove)
    ) return;
    // The sender knows of its own withdrawal, so its later records may cover the prefix.
    this.#withdrawing = true;
    remove();
    this.#withdrawing = false;
  }

  #add(record: Mapping, expires: number, now: number, message: readonly Mapping[]): boolean {
    const cache = this.#cache;
    const { table } = cache;
    let match = table.matchNear(record.eid);
    if (match !== NONE && cache.isNegativePlaceholder(match) && !meansUnregistered(record)) {
      if (expires <= now) return false;
      // A copy gets its chance: if it is wrong, its first use will tell.
      cache.removeAlone(match, this.#authoritative ? "outdated" : "evicted");
      match = table.match(record.eid);
    }
    const slot = match !== NONE && table.lengthOf(match) === record.eid.length ? match : NONE;
    if (match !== NONE && !this.#prevails(record, expires, now, match, slot !== NONE)) return false;
    const fits = slot !== NONE || this.#makeRoom(record);
    if (this.overrun) return false;
    if (this.#lost && this.#coversLost(record.eid)) {
      const covering = table.match(record.eid);
      if (covering !== NONE && !cache.agreesWith(covering, record)) {
        cache.invalidate(covering, "peer-conflict", record.eid);
      }
      return false;
    }

    // A plain xTR would still hold the mapping, however often we copy it.
    const everConfirmed = slot !== NONE && !this.#arrival.current && this.#authoritative &&
      cache.hasMark(slot, Mark.everConfirmed) && cache.agreesWith(slot, record);
    if (slot !== NONE) this.#replace(slot, record);
    if (this.#authoritative && this.#arrival.current) this.#removePlaceholders(record);
    const stored = fits ? cache.store(record, expires, now, this.#arrival) : NONE;
    if (stored === NONE) {
      this.full = true;
      this.#lose(record.eid.masked(), "evicted");
      const covering = table.match(record.eid);
      if (covering !== NONE) cache.remove(covering, "evicted");
      return false;
    }
    this.#lost?.delete(record.eid);
    if (everConfirmed) cache.mark(stored, Mark.everConfirmed);
    if (this.#arrival.part) cache.mark(stored, Mark.part);
    if (this.#authoritative && this.#isPlaceholder(record, message)) {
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

  #isPlaceholder(record: Mapping, message: readonly Mapping[]): boolean {
    if (!hasShortTtl(record)) return this.#arrival.placeholder === true;
    // A default route that lasts a minute is how a Map-Server answers for an empty site.
    if (record.locators.count > 0) {
      return this.#arrival.placeholder === true || record.eid.length === 0;
    }
    // A hole in a mapping is meant to stay, even if it shares that mapping's short TTL.
    return this.#arrival.origin === Origin["map-reply"] && meansUnregistered(record) &&
      !message.some(({ eid, locators }) => locators.count > 0 && eid.covers(record.eid));
  }

  /** Placeholders for parts of `record` would otherwise hide it. */
  #removePlaceholders(record: Mapping): void {
    const cache = this.#cache;
    const cursor = cache.table.cursor(record.eid);
    for (let slot = cursor.next(); slot !== NONE; slot = cursor.next()) {
      if (cache.table.lengthOf(slot) === record.eid.length) return;
      if (!cache.hasMark(slot, Mark.placeholder)) continue;
      cache.removeAlone(slot, cache.agreesWith(slot, record) ? "evicted" : "outdated");
    }
  }

  #replace(slot: number, record: Mapping): void {
    const { cache, counters } = this.#target;
    const agrees = cache.agreesWith(slot, record);
    if (!agrees) cache.emit({ kind: "replaced", before: cache.recordWithTtl(slot, 0) });
    if (!this.#authoritative || cache.hasMark(slot, Mark.placeholder)) return;
    if (!agrees) counters.corrections++;
    else if (this.#arrival.current && cache.standingOf(slot) !== "confirmed") {
      counters.confirmations++;
    }
  }

  /** Whether `record` may replace, or be placed inside, the entry `match`. */
  #prevails(record: Mapping, expires: number, now: number, match: number, same: boolean): boolean {
    const cache = this.#cache;
    const decision = judgeRecord(cache.entryAt(match), {
      origin: this.#arrival.origin,
      authoritative: this.#authoritative,
      current: this.#arrival.current === true,
      same,
      agrees: cache.agreesWith(match, record),
      positive: record.locators.count > 0,
      shortTtl: hasShortTtl(record),
      expires,
      now,
      openedAt: this.#openedAt,
    });
    if (decision === "may-have-changed") cache.invalidate(match, decision);
    else if (decision === "peer-conflict") cache.invalidate(match, decision, record.eid);
    else if (decision === "extend" && !this.#coversLost(record.eid)) {
      cache.setExpiry(match, expires);
    }
    return decision === "store";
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
  target: ImportTarget,
  records: readonly Mapping[],
  arrival: Arrival,
): void {
  const message = new CacheImport(target, arrival);
  message.add(records.toSorted((a, b) => b.eid.length - a.eid.length));
  message.close();
}
