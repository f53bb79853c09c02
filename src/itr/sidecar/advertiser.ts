/**
 * The agent is its xTRs' mapping system, so it tells them when what it said no longer holds. The
 * advertiser records each answer, compares it with the map-cache's effects, and sends SMRs.
 */

import { forEachOf, type Job, Pause } from "../../host/jobs.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { scan } from "../../table/scan.ts";
import { meansUnregistered } from "../../table/short-ttl.ts";
import { type Address, isAmong } from "../../wire/address.ts";
import type { Eid } from "../../wire/afi.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { digestOf, isNegativeDigest, lifetimeOf, type Mapping, MINUTE } from "../../wire/record.ts";
import { parseAddress, parsePrefix } from "../../wire/text.ts";
import type { Context } from "../cache/context.ts";
import { type Effect, provesWrong } from "../cache/events.ts";
import { Mark, Origin, State } from "../cache/states.ts";
import { PacedJobs } from "../paced-jobs.ts";
import type { Reason } from "../reasons.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import { type AdvertisedRow, AdvertisedTable } from "./advertised.ts";
import { PendingSmrs } from "./pending-smrs.ts";

/** What one xTR holds, and the SMRs that it is still to get. */
export interface XtrState {
  readonly advertised: AdvertisedTable;
  readonly smrs: PendingSmrs;
}

/** Hears of each SMR, and how many for `eid` have gone unheeded before it. */
export type SmrSent = (xtr: Address, eid: Prefix, tries: number) => void;

const DAY = 1440 * MINUTE;
/** What comes back from a peer within this time is our own word. */
const TRANSIT_TIME = 250;
const MAX_PLACEHOLDERS = 256;
const PLACEHOLDER_INTERVAL = 1500;
/** The pass that removes what has expired in the xTRs looks at this many rows between two pauses. */
const EXPIRY_SHARE = 8192;
const EXPIRY_PAUSE = new Pause(250);
const EXPIRY_INTERVAL = 1000;

export class Advertiser {
  xtrs: XtrState[] = [];
  /** Counts the answers that were recorded. */
  revision = 0;

  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  readonly #scheduler: Scheduler;
  readonly #smrSent: SmrSent;
  readonly #jobs: PacedJobs;
  /** The EIDs for which an xTR was given a placeholder. */
  readonly #placeholders = new PrefixMap<Prefix>();

  constructor(context: Context, resolvers: ResolverSet, scheduler: Scheduler, smrSent: SmrSent) {
    this.#context = context;
    this.#resolvers = resolvers;
    this.#scheduler = scheduler;
    this.#smrSent = smrSent;
    this.#jobs = new PacedJobs(context.host, () => scheduler.isBacklogged());
  }

  readonly checkpoint: Checkpoint<"xtr-smrs"> = {
    name: "xtr-smrs",
    revision: () =>
      this.xtrs.reduce((sum, { smrs }) => sum + smrs.revision, this.#placeholders.revision),
    save: () => ({
      owed: this.xtrs.map((
        { advertised, smrs },
      ) => [`${advertised.xtr}`, smrs.unsettled().map(String)]),
      watched: this.#placeholders.values().map(String),
    }),
    restore: ({ owed, watched }) => {
      for (const [xtr, eids] of owed) {
        for (const eid of eids) this.of(parseAddress(xtr)).smrs.add(parsePrefix(eid));
      }
      for (const eid of watched) this.watchPlaceholder(parsePrefix(eid));
    },
  };

  /** An answer that cannot be remembered must be short-lived. */
  get full(): boolean {
    const size = this.xtrs.reduce((sum, { advertised }) => sum + advertised.table.size, 0);
    return size >= this.#context.cache.settings.maxEntries ||
      !this.xtrs.every(({ advertised: { table } }) => table.makeRoom(4) && table.makeRoom(6));
  }

  start(): void {
    this.#jobs.every(EXPIRY_INTERVAL, () => this.#removeExpired());
  }

  stop(): void {
    this.#jobs.stop();
    for (const { smrs } of this.xtrs) smrs.stop();
  }

  of(xtr: Address): XtrState {
    let state = this.xtrs.find(({ advertised }) => advertised.xtr.equals(xtr));
    if (!state) {
      const advertised = new AdvertisedTable(xtr);
      const smrs = new PendingSmrs(
        this.#context.host,
        advertised,
        (...smr) => this.#smrSent(xtr, ...smr),
      );
      this.xtrs.push(state = { advertised, smrs });
    }
    return state;
  }

  /** An effect of the map-cache. */
  follow(effect: Effect): void {
    switch (effect.kind) {
      case "removed":
        if (!provesWrong(effect.cause)) return;
        return this.#eachFrom(
          effect.entry.record,
          ({ advertised, smrs }, row) => smrs.add(advertised.table.prefixOf(row)),
        );
      case "replaced":
        return this.#eachFrom(effect.before, ({ advertised }, row) => advertised.unconfirm(row));
      case "invalidated":
        return this.#invalidated(effect);
      case "learned":
        return this.#learned(effect);
      case "changed-uncached":
        return this.changedUncached(effect.eid, effect.askedBefore);
      case "changes-missed":
        if (effect.onlyUnconfirmed) return this.recheckUnconfirmed();
        return this.recheck(effect.reason, effect.within);
    }
  }

  /** `xtr`, whose site holds `own`, has got `answer` to its request for `asked`. */
  answered(
    xtr: Address,
    asked: Prefix,
    answer: readonly Mapping[],
    own?: Eid,
    refresh = false,
  ): void {
    const { advertised, smrs } = this.of(xtr);
    const { table } = advertised;
    const now = this.#context.cache.now();
    advertised.setOwnEid(own);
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
      const [row, digest] = [table.find(record.eid), digestOf(record)];
      if (full && row === NONE) continue;
      // Open Overlay Router starts an entry's first TTL again when it refreshes that entry.
      const kept = refresh && row !== NONE
        ? Math.min(advertised.until(row) - advertised.since(row), DAY)
        : 0;
      const confirmed =
        row !== NONE && advertised.wasConfirmed(row) && advertised.digestOf(row) === digest ||
        this.#wasConfirmed(record);
      advertised.set(record.eid, digest, now, now + Math.max(lifetimeOf(record), kept), confirmed);
    }
    this.revision++;
  }

  /** `xtr` has got `records` without asking. Where it still has an entry, it may keep that. */
  offer(xtr: Address, records: readonly Mapping[]): void {
    const { advertised, smrs } = this.of(xtr);
    const now = this.#context.cache.now();
    for (const record of records) {
      const [row, digest] = [advertised.table.find(record.eid), digestOf(record)];
      if (row === NONE && this.full) continue;
      const before = row === NONE ? now : advertised.until(row);
      const same = before > now && advertised.digestOf(row) === digest;
      if (before > now && !same) smrs.add(record.eid);
      const confirmed = same && advertised.wasConfirmed(row) || this.#wasConfirmed(record);
      advertised.set(
        record.eid,
        digest,
        now,
        Math.max(before, now + lifetimeOf(record)),
        confirmed,
      );
    }
    this.revision++;
  }

  /** Whether an xTR was given this very mapping as confirmed. */
  reliesOn(record: Mapping): boolean {
    const now = this.#context.cache.now();
    return this.xtrs.some(({ advertised }) => {
      const row = advertised.match(record.eid, now);
      return row !== NONE && advertised.wasConfirmed(row) &&
        advertised.digestOf(row) === digestOf(record);
    });
  }

  /**
   * An xTR was given a mapping that only stands in for `eid`. Its packets do not come this way, so
   * the agent asks again by itself for as long as that answer lasts.
   */
  watchPlaceholder(eid: Prefix): void {
    const { host, cache } = this.#context;
    if (this.#placeholders.size >= MAX_PLACEHOLDERS || this.#placeholders.get(eid)) return;
    const [key, until] = [eid.masked(), cache.now() + MINUTE];
    this.#placeholders.set(key, key);
    const again = (): void => {
      const slot = cache.table.match(key);
      const standsIn = slot !== NONE && cache.hasMark(slot, Mark.placeholder);
      if (!standsIn || cache.now() >= until) return this.#placeholders.delete(key);
      this.#scheduler.want(key, "placeholder");
      host.clock.after(PLACEHOLDER_INTERVAL, again);
    };
    host.clock.after(PLACEHOLDER_INTERVAL, again);
  }

  /** Asks for all that the xTRs hold `within` a prefix, or anywhere. */
  recheck(reason: Reason, within?: Prefix): void {
    for (const { advertised } of this.xtrs) this.#recheck(advertised, within, reason);
  }

  /** Like `recheck`, for only what the map-cache does not have as confirmed and alike. */
  recheckUnconfirmed(): void {
    for (const { advertised } of this.xtrs) {
      this.#each(advertised, undefined, (row) => this.#checkIfUnconfirmed(advertised, row));
    }
  }

  /** Another agent behind our service address has told `xtr` this. The later word counts. */
  adopt(
    xtr: Address,
    { prefix, own, digest, since, until, confirmed }: AdvertisedRow,
    checks: boolean,
  ): void {
    const { advertised, smrs } = this.of(xtr);
    const row = advertised.table.find(prefix);
    const margin = row !== NONE && advertised.digestOf(row) === digest ? TRANSIT_TIME : 0;
    if (row === NONE ? this.full : !(since > advertised.since(row) + margin)) return;
    advertised.setOwnEid(own);
    const slot = advertised.set(prefix, digest, since, until, confirmed);
    this.revision++;
    if (since > -Infinity) smrs.settle(prefix);
    if (checks) this.#checkIfUnconfirmed(advertised, slot);
  }

  #checkIfUnconfirmed(advertised: AdvertisedTable, row: number): void {
    const { cache } = this.#context;
    const prefix = advertised.table.prefixOf(row);
    const slot = cache.table.match(prefix);
    // The xTR forwards by it, so it is in use.
    if (slot !== NONE && cache.usesOf(slot) === 0) this.#context.cacheOwner.use(slot);
    const right = slot !== NONE && cache.standingOf(slot) === "confirmed" &&
      digestOf(cache.recordWithTtl(slot, 0)) === advertised.digestOf(row);
    if (!right) this.#scheduler.want(prefix, "advertised");
  }

  /** Whether an xTR was told of a prefix inside `prefix`. */
  holdsInside(prefix: Prefix): boolean {
    return this.xtrs.some(({ advertised }) => advertised.table.hasAnyIn(prefix));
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
  changedUncached(eid: Prefix, askedBefore = false): void {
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

  /** A withdrawal check asks on the xTRs' behalf by itself. */
  #invalidated({ eid, state, about }: Effect<"invalidated">): void {
    if (state === State.disputed) return;
    for (const { advertised } of this.xtrs) {
      if (about && advertised.match(about, this.#context.cache.now()) !== NONE) {
        this.#scheduler.want(about, "advertised");
      } else this.#recheck(advertised, about ?? eid);
    }
  }

  #learned({ records, arrival }: Effect<"learned">): void {
    // A copy is checked with the mapping system first, as long as that can be asked.
    const certain = arrival.origin === Origin["map-reply"] ||
      arrival.current === true &&
        (arrival.origin === Origin["resolver-bulk"] && !arrival.secondary ||
          !this.#resolvers.anyUp);
    for (const state of this.xtrs) {
      if (state.advertised.table.size === 0) continue;
      for (const record of records) this.#compare(state, record, certain, arrival.placeholder);
    }
  }

  #compare(
    { advertised, smrs }: XtrState,
    record: Mapping,
    certain: boolean,
    placeholder = false,
  ): void {
    const { cache } = this.#context;
    const { eid } = record;
    const check = (row: number, named: Prefix): void => {
      const before = advertised.digestOf(row);
      if (before === digestOf(record)) return;
      // This is also what a Map-Server says after its restart, and the xTR's mapping may be good.
      const omits = record.locators.count > 0 && advertised.table.lengthOf(row) > eid.length;
      const weak = meansUnregistered(record) ||
        (omits || placeholder) && advertised.wasConfirmed(row);
      if (weak && !isNegativeDigest(before)) return;
      if (!certain) return this.#scheduler.want(named, "advertised");
      smrs.add(named);
      // Each change is announced once, whatever the xTR then asks for.
      advertised.set(named, digestOf(record), -Infinity, advertised.until(row), false);
    };
    const covering = advertised.match(eid, cache.now());
    if (covering !== NONE && advertised.table.lengthOf(covering) < eid.length) check(covering, eid);
    if (!advertised.table.hasAnyIn(eid)) return;
    this.#each(advertised, eid, (row) => {
      const prefix = advertised.table.prefixOf(row);
      const slot = cache.table.match(prefix);
      if (slot !== NONE && cache.table.lengthOf(slot) === eid.length) check(row, prefix);
    });
  }

  #wasConfirmed({ eid }: Mapping): boolean {
    const { cache } = this.#context;
    const slot = cache.table.match(eid);
    // A part of a wider mapping is no more-specific that a Map-Server could have forgotten.
    const whole = slot !== NONE && cache.table.lengthOf(slot) === eid.length;
    return whole && !cache.hasMark(slot, Mark.placeholder | Mark.part) &&
      (cache.wasEverConfirmed(slot) || cache.stateOf(slot) === State.followed);
  }

  /** Visits what the xTRs hold that came from `record`. */
  #eachFrom(record: Mapping, visit: (state: XtrState, row: number) => void): void {
    for (const state of this.xtrs) {
      const digest = digestOf(record);
      this.#each(state.advertised, record.eid, (row) => {
        if (state.advertised.digestOf(row) === digest) visit(state, row);
      });
    }
  }

  #recheck(
    advertised: AdvertisedTable,
    within: Prefix | undefined,
    reason: Reason = "advertised",
  ): void {
    this.#each(
      advertised,
      within,
      (row) => this.#scheduler.want(advertised.table.prefixOf(row), reason),
    );
  }

  /** Visits what the xTR still holds inside `within`, or anywhere. A long pass runs in slices. */
  #each(
    advertised: AdvertisedTable,
    within: Prefix | undefined,
    visit: (row: number) => void,
  ): void {
    if (within && !advertised.table.hasAnyIn(within)) return;
    this.#jobs.run(forEachOf(advertised.table.slots(within), (row) => {
      if (advertised.until(row) > this.#context.cache.now()) visit(row);
    }));
  }

  /** Forgets what has expired in the xTRs, and the xTRs that a reload has removed. */
  *#removeExpired(): Job {
    const { cache, settings } = this.#context;
    this.xtrs = this.xtrs.filter(({ advertised, smrs }) =>
      isAmong(settings.xtrs, advertised.xtr) || void smrs.stop()
    );
    for (const { advertised } of this.xtrs) {
      const now = cache.now();
      yield* scan(
        advertised.table,
        (row) => {
          if (advertised.until(row) <= now) advertised.table.remove(row);
        },
        EXPIRY_SHARE,
        EXPIRY_PAUSE,
      );
    }
  }
}
