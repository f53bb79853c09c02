/** The agent is its xTRs' mapping system, so it tells them when what it said no longer holds. */

import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { meansUnregistered } from "../../table/short-ttl.ts";
import { type Address, isAmong } from "../../wire/address.ts";
import type { Eid } from "../../wire/afi.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { digestOf, isNegativeDigest, lifetimeOf, type Mapping, MINUTE } from "../../wire/record.ts";
import { parseAddress, parsePrefix } from "../../wire/text.ts";
import {
  type Arrival,
  type CacheListener,
  isVerdict,
  Origin,
  type Removal,
} from "../cache/events.ts";
import { Mark, State } from "../cache/states.ts";
import type { Context } from "../context.ts";
import type { Walk, Walks } from "../freshness/walks.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import { type AdvertisedRow, AdvertisedTable } from "./advertised.ts";
import { PendingSmrs } from "./pending-smrs.ts";

export interface Kept {
  readonly advertised: AdvertisedTable;
  readonly smrs: PendingSmrs;
}

const DAY = 1440 * MINUTE;
/** What comes back from a peer within this time is our own word. */
const TRANSIT_TIME = 250;
const MAX_WATCHED = 256;
const WATCH_INTERVAL = 1500;
const SWEEP_SHARE = 8192;

export class Advertiser implements CacheListener {
  xtrs: Kept[] = [];
  /** Counts what was told. */
  revision = 0;
  /** Hears of each SMR, and how many for `eid` have gone unheeded before it. */
  soliciting: (xtr: Address, eid: Prefix, tries: number) => void = () => {};

  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  readonly #scheduler: Scheduler;
  readonly #walks: Walks;
  readonly #watched = new PrefixMap<Prefix>();

  constructor(context: Context, resolvers: ResolverSet, scheduler: Scheduler, walks: Walks) {
    this.#context = context;
    this.#resolvers = resolvers;
    this.#scheduler = scheduler;
    this.#walks = walks;
    context.cache.listeners.add(this);
  }

  readonly checkpoint: Checkpoint<"xtr-smrs"> = {
    name: "xtr-smrs",
    save: () => ({
      owed: this.xtrs.map((
        { advertised, smrs },
      ) => [`${advertised.xtr}`, smrs.unsettled().map(String)]),
      watched: this.#watched.values().map(String),
    }),
    restore: ({ owed, watched }) => {
      for (const [xtr, eids] of owed) {
        for (const eid of eids) this.of(parseAddress(xtr)).smrs.add(parsePrefix(eid));
      }
      for (const eid of watched) this.watch(parsePrefix(eid));
    },
  };

  /** An answer that cannot be remembered must be short-lived. */
  get full(): boolean {
    const size = this.xtrs.reduce((sum, { advertised }) => sum + advertised.table.size, 0);
    return size >= this.#context.cache.settings.maxEntries ||
      !this.xtrs.every(({ advertised: { table } }) => table.makeRoom(4) && table.makeRoom(6));
  }

  stop(): void {
    for (const { smrs } of this.xtrs) smrs.stop();
  }

  of(xtr: Address): Kept {
    let kept = this.xtrs.find(({ advertised }) => advertised.xtr.equals(xtr));
    if (!kept) {
      const advertised = new AdvertisedTable(xtr);
      const smrs = new PendingSmrs(
        this.#context.host,
        advertised,
        (...smr) => this.soliciting(xtr, ...smr),
      );
      this.xtrs.push(kept = { advertised, smrs });
    }
    return kept;
  }

  /** Forgets what has expired in the xTRs, and the xTRs that a reload has removed. */
  sweep(): void {
    const { cache, settings } = this.#context;
    this.xtrs = this.xtrs.filter(({ advertised, smrs }) => {
      advertised.sweep(SWEEP_SHARE, cache.now());
      return isAmong(settings.xtrs, advertised.xtr) || void smrs.stop();
    });
  }

  /** `xtr`, whose site holds `own`, has got `answer` to its request for `asked`. */
  tell(xtr: Address, asked: Prefix, answer: readonly Mapping[], own?: Eid, refresh = false): void {
    const { advertised, smrs } = this.of(xtr);
    const { table } = advertised;
    const now = this.#context.cache.now();
    advertised.noteOwn(own);
    smrs.settle(asked);
    const replaced = table.match(asked);
    const { length } = replaced === NONE ? asked : table.prefixOf(replaced);
    if (
      replaced !== NONE && answer.every(({ eid }) => eid.length !== length) &&
      answer.some(({ eid }) => eid.length < length)
    ) {
      table.remove(replaced);
    }
    const { full } = this;
    for (const record of answer) {
      const [held, digest] = [table.find(record.eid), digestOf(record)];
      if (full && held === NONE) continue;
      // Open Overlay Router starts an entry's first TTL again when it refreshes that entry.
      const kept = refresh && held !== NONE
        ? Math.min(advertised.until(held) - advertised.since(held), DAY)
        : 0;
      const sure =
        held !== NONE && advertised.isSure(held) && advertised.digestOf(held) === digest ||
        this.#isSure(record);
      advertised.set(record.eid, digest, now, now + Math.max(lifetimeOf(record), kept), sure);
    }
    this.revision++;
  }

  /** `xtr` has got `records` without asking. Where it still has an entry, it may keep that. */
  offer(xtr: Address, records: readonly Mapping[]): void {
    const { advertised, smrs } = this.of(xtr);
    const now = this.#context.cache.now();
    for (const record of records) {
      const [held, digest] = [advertised.table.find(record.eid), digestOf(record)];
      if (held === NONE && this.full) continue;
      const before = held === NONE ? now : advertised.until(held);
      const same = before > now && advertised.digestOf(held) === digest;
      if (before > now && !same) smrs.add(record.eid);
      const sure = same && advertised.isSure(held) || this.#isSure(record);
      advertised.set(record.eid, digest, now, Math.max(before, now + lifetimeOf(record)), sure);
    }
    this.revision++;
  }

  /** Whether an xTR holds the entry in `slot` as confirmed. */
  reliesOn(slot: number): boolean {
    const { cache } = this.#context;
    const now = cache.now();
    return this.xtrs.some(({ advertised }) => {
      const held = advertised.match(cache.table.prefixOf(slot), now);
      return held !== NONE && advertised.isSure(held) &&
        advertised.digestOf(held) === digestOf(cache.recordWithTtl(slot, 0));
    });
  }

  /**
   * An xTR was given a mapping that only stands in for `eid`. Its packets do not come this way, so
   * the agent asks again by itself for as long as that answer lasts.
   */
  watch(eid: Prefix): void {
    const { host, cache } = this.#context;
    if (this.#watched.size >= MAX_WATCHED || this.#watched.get(eid)) return;
    const [key, until] = [eid.masked(), cache.now() + MINUTE];
    this.#watched.set(key, key);
    const again = (): void => {
      const slot = cache.table.match(key);
      const standsIn = slot !== NONE && cache.hasMark(slot, Mark.placeholder);
      if (!standsIn || cache.now() >= until) return this.#watched.delete(key);
      this.#scheduler.want(key, "placeholder");
      host.clock.after(WATCH_INTERVAL, again);
    };
    host.clock.after(WATCH_INTERVAL, again);
  }

  /** Has all that the xTRs hold confirmed, after a time in which changes may have gone unheard. */
  recheckAll(): void {
    for (const { advertised } of this.xtrs) this.#recheck(advertised);
  }

  /** The same, for only what the map-cache does not have as confirmed and alike. */
  recheckDoubtful(): void {
    for (const { advertised } of this.xtrs) {
      this.#walks.add(
        this.#each(advertised, undefined, (held) => this.#checkIfDoubtful(advertised, held)),
      );
    }
  }

  /** Another agent behind our service address has told `xtr` this. The later word counts. */
  adopt(
    xtr: Address,
    { prefix, own, digest, since, until, sure }: AdvertisedRow,
    checks: boolean,
  ): void {
    const { advertised, smrs } = this.of(xtr);
    const held = advertised.table.find(prefix);
    const margin = held !== NONE && advertised.digestOf(held) === digest ? TRANSIT_TIME : 0;
    if (held === NONE ? this.full : !(since > advertised.since(held) + margin)) return;
    advertised.noteOwn(own);
    const slot = advertised.set(prefix, digest, since, until, sure);
    this.revision++;
    if (since > -Infinity) smrs.settle(prefix);
    if (checks) this.#checkIfDoubtful(advertised, slot);
  }

  #checkIfDoubtful(advertised: AdvertisedTable, held: number): void {
    const { cache } = this.#context;
    const prefix = advertised.table.prefixOf(held);
    const slot = cache.table.match(prefix);
    // The xTR forwards by it, so it is in use.
    if (slot !== NONE && cache.usesOf(slot) === 0) cache.use(slot);
    const right = slot !== NONE && cache.standingOf(slot) === "confirmed" &&
      digestOf(cache.recordWithTtl(slot, 0)) === advertised.digestOf(held);
    if (!right) this.#scheduler.want(prefix, "advertised");
  }

  /** Has what the xTRs hold of the entry in `slot` confirmed, but not before that time. */
  recheck(slot: number, notBefore: number): void {
    const prefix = this.#context.cache.table.prefixOf(slot);
    if (this.holds(prefix)) this.#scheduler.want(prefix, "withdrawal-check", { notBefore });
  }

  /** Whether an xTR forwards any of `prefix` by what it was told. */
  holds(prefix: Prefix): boolean {
    const now = this.#context.cache.now();
    return this.xtrs.some(({ advertised }) =>
      advertised.match(prefix, now) !== NONE || advertised.table.hasAnyIn(prefix)
    );
  }

  /**
   * An SMR has named `eid`, for which the map-cache has nothing to compare an answer with. With
   * `askedBefore`, an earlier process is known to have asked for `eid`.
   */
  passOn(eid: Prefix, askedBefore = false): void {
    const { cache, settings } = this.#context;
    for (const xtr of settings.xtrs) {
      const { advertised, smrs } = this.of(xtr);
      // An xTR that has been told nothing may hold what an earlier process said.
      if (
        askedBefore || advertised.table.size === 0 || advertised.match(eid, cache.now()) !== NONE
      ) {
        smrs.add(eid);
      } else this.#recheck(advertised, eid);
    }
  }

  doubted(slot: number, about?: Prefix): void {
    const { cache } = this.#context;
    if (cache.hasDispute(slot)) return;
    for (const { advertised } of this.xtrs) {
      if (about && advertised.match(about, cache.now()) !== NONE) {
        this.#scheduler.want(about, "advertised");
      } else this.#recheck(advertised, about ?? cache.table.prefixOf(slot));
    }
  }

  changing(slot: number): void {
    this.#eachFrom(slot, ({ advertised }, held) => advertised.unsettle(held));
  }

  leaving(slot: number, cause: Removal): void {
    if (!isVerdict(cause)) return;
    this.#eachFrom(slot, ({ advertised, smrs }, held) => smrs.add(advertised.table.prefixOf(held)));
  }

  learned(records: Iterable<Mapping>, arrival: Arrival): void {
    // A copy is checked with the mapping system first, as long as that can be asked.
    const certain = arrival.origin === Origin["map-reply"] ||
      arrival.current === true &&
        (arrival.origin === Origin["resolver-bulk"] && !arrival.secondary ||
          !this.#resolvers.anyUp);
    for (const kept of this.xtrs) {
      if (kept.advertised.table.size === 0) continue;
      for (const record of records) this.#compare(kept, record, certain);
    }
  }

  #compare({ advertised, smrs }: Kept, record: Mapping, certain: boolean): void {
    const { cache } = this.#context;
    const { eid } = record;
    const check = (held: number, named: Prefix): void => {
      const before = advertised.digestOf(held);
      if (before === digestOf(record)) return;
      // This is also what a Map-Server says after its restart, and the xTR's mapping may be good.
      const omits = record.locators.count > 0 && advertised.table.lengthOf(held) > eid.length;
      const weak = meansUnregistered(record) || omits && advertised.isSure(held);
      if (weak && !isNegativeDigest(before)) return;
      if (!certain) return this.#scheduler.want(named, "advertised");
      smrs.add(named);
      // Each change is announced once, whatever the xTR then asks for.
      advertised.set(named, digestOf(record), -Infinity, advertised.until(held), false);
    };
    const covering = advertised.match(eid, cache.now());
    if (covering !== NONE && advertised.table.lengthOf(covering) < eid.length) check(covering, eid);
    if (!advertised.table.hasAnyIn(eid)) return;
    this.#walks.add(this.#each(advertised, eid, (held) => {
      const prefix = advertised.table.prefixOf(held);
      const slot = cache.table.match(prefix);
      if (slot !== NONE && cache.table.lengthOf(slot) === eid.length) check(held, prefix);
    }));
  }

  #isSure({ eid }: Mapping): boolean {
    const { cache } = this.#context;
    const slot = cache.table.match(eid);
    return slot !== NONE && !cache.hasMark(slot, Mark.placeholder) &&
      (cache.isEstablished(slot) || cache.stateOf(slot) === State.followed);
  }

  /** Visits what the xTRs hold that came from the entry in `slot`. */
  #eachFrom(slot: number, visit: (kept: Kept, held: number) => void): void {
    if (this.xtrs.length === 0) return;
    const entry = this.#context.cache.recordWithTtl(slot, 0);
    const digest = digestOf(entry);
    for (const kept of this.xtrs) {
      this.#walks.add(this.#each(kept.advertised, entry.eid, (held) => {
        if (kept.advertised.digestOf(held) === digest) visit(kept, held);
      }));
    }
  }

  #recheck(advertised: AdvertisedTable, within?: Prefix): void {
    this.#walks.add(
      this.#each(
        advertised,
        within,
        (held) => this.#scheduler.want(advertised.table.prefixOf(held), "advertised"),
      ),
    );
  }

  /** Visits what the xTR still holds inside `within`, or anywhere. */
  *#each(
    advertised: AdvertisedTable,
    within: Prefix | undefined,
    visit: (held: number) => void,
  ): Walk {
    for (const held of advertised.table.slots(within)) {
      if (advertised.until(held) > this.#context.cache.now()) visit(held);
      yield;
    }
  }
}
