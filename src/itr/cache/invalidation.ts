/** Turns signs of a change into doubts: an SMR, a member that has left, a resolver that is back. */

import type { Asked } from "../../host/replier.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, type AddressKey, isAmong } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import type { Context } from "../context.ts";
import type { Walk, Walks } from "../freshness/walks.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import type { Advertiser } from "../sidecar/advertiser.ts";
import { type Doubt, State } from "./states.ts";

/** The EIDs of one SMR that are asked for, although nothing ties the sender to their mappings. */
const MAX_UNVERIFIED = 4;

/** The search for a sender's own entries ends after this many that are not. */
const MAX_FOREIGN = 256;

export class Invalidation {
  readonly #context: Context;
  readonly #scheduler: Scheduler;
  readonly #walks: Walks;
  readonly #advertiser: Advertiser;
  /** The RLOCs that wait for a pass over the map-cache. One pass serves them all. */
  readonly #departed = new Set<AddressKey>();
  #passing = false;

  constructor(context: Context, scheduler: Scheduler, walks: Walks, advertiser: Advertiser) {
    this.#context = context;
    this.#scheduler = scheduler;
    this.#walks = walks;
    this.#advertiser = advertiser;
    context.cache.listeners.add({
      doubted: (slot, about) => this.#doubted(slot, about),
      learned: (records, { current }) => current && this.#doubtNegativesOver(records),
    });
  }

  /**
   * Anybody can send an SMR, so it counts in full only for the entries that name its sender as a
   * locator, or if it is from an xTR or a resolver. Any other only makes the agent ask.
   */
  takeSmr({ request, from }: Asked): void {
    const { host, cache, replier, settings } = this.#context;
    if (!replier.admit(from)) return;
    host.stats.counters.smrs_received++;
    const fromXtr = isAmong(settings.xtrs, from);
    const fromResolver = settings.resolvers.some(({ address }) => address.equals(from));
    const { sourceEid } = request;
    const named = new Map(
      request.eids.filter((eid) => eid instanceof Prefix).map((eid) => [eid.key, eid]),
    );
    // Routers disagree on which field names the changed EID, so both are refreshed.
    if (sourceEid instanceof Prefix && !named.values().some((eid) => eid.covers(sourceEid))) {
      named.set(sourceEid.key, sourceEid);
      this.#walks.add(this.#lowerOwn(widestFrom(sourceEid), from, "doubt"));
    }
    let unverified = 0;
    for (const eid of named.values()) {
      const slot = cache.table.match(eid);
      if (fromXtr || fromResolver || slot !== NONE && this.#hasLocator(slot, from)) {
        if (slot !== NONE) this.#scheduler.want(eid, "smr");
        // A Map-Server solicits only whom it has answered, which may have been an earlier process.
        const askedBefore = fromResolver && !this.#advertiser.holds(eid) &&
          (slot === NONE || !cache.isEstablished(slot));
        if (askedBefore || slot === NONE && !fromXtr) this.#advertiser.passOn(eid, askedBefore);
        this.solicit(eid, from);
      } else if (unverified++ < MAX_UNVERIFIED) this.#takeUnverified(eid, from);
    }
  }

  /** The caller asks for `eid`. The mapping may have come in parts, so those are asked for too. */
  solicit(eid: Prefix, etr?: Address): void {
    const { cache } = this.#context;
    const slot = cache.table.match(eid);
    // If `eid` is only a part of the entry, an answer that fits it replaces it all the same.
    if (slot !== NONE) cache.lower(slot, "solicit", eid);
    this.#walks.add(this.#solicitInside(eid.masked(), etr));
  }

  /** A publisher says that `eid` has changed, but not reliably into what. */
  changed(eid: Prefix): void {
    const { cache } = this.#context;
    const slot = cache.table.match(eid);
    if (slot !== NONE) cache.lower(slot, "doubt", eid);
    this.#scheduler.want(eid, "publication");
    this.#walks.add(this.#doubtInside(eid));
  }

  /** Doubts the `chosen` entries inside `within`, or anywhere. */
  doubt(within: Prefix | undefined, chosen: (slot: number) => boolean): void {
    this.#walks.add(this.#doubtInside(within, chosen));
  }

  /** `rloc` has left the membership. */
  departed(rloc: Address): void {
    this.#departed.add(rloc.key);
    if (this.#passing) return;
    this.#passing = true;
    this.#context.host.clock.soon(() => this.#walks.add(this.#doubtDeparted()));
  }

  /** The outage is over: what has expired and has been of use is asked for again. */
  outageEnded(): void {
    const { cache } = this.#context;
    this.#walks.add(this.#everyEntry((slot) => {
      if (cache.stateOf(slot) === State.solicited) cache.lower(slot, "lapse");
      if (cache.usesOf(slot) === 0 || cache.standingOf(slot) !== "stale") return;
      this.#scheduler.want(cache.table.prefixOf(slot), "outage-ended");
    }));
  }

  /** What a Map-Server said `since` its return may lack more-specifics that it has by now. */
  refilled(since: number): void {
    const { cache } = this.#context;
    this.#walks.add(this.#everyEntry((slot) => {
      if (cache.learnedAt(slot) < since || cache.stateOf(slot) !== State.confirmed) return;
      if (cache.isPositive(slot)) cache.lower(slot, "doubt");
    }));
  }

  /** A resolver has gone, and one that stands in for it may know what it did not. */
  resolverLeft(address: Address): void {
    const { cache, settings } = this.#context;
    if (settings.resolvers.length < 2) return;
    this.#walks.add(this.#everyEntry((slot) => {
      if (cache.isPositive(slot) || !cache.sourceOf(slot)?.equals(address)) return;
      cache.lower(slot, "doubt");
    }));
  }

  /** The first resolver is back, and may know better than those that stood in for it. */
  firstResolverReturned(address: Address): void {
    const { cache } = this.#context;
    this.#walks.add(this.#everyEntry((slot) => {
      if (cache.sourceOf(slot)?.equals(address)) return;
      if (cache.standingOf(slot) === "confirmed") cache.lower(slot, "doubt");
    }));
  }

  /** The sender may be the prefix's new ETR, or one whose mapping is cached only in parts. */
  #takeUnverified(eid: Prefix, sender: Address): void {
    const { host, cache: { table } } = this.#context;
    this.#walks.add(this.#lowerOwn(eid.masked(), sender, "solicit"));
    const cached = table.match(eid) !== NONE || table.hasAnyIn(eid);
    if (this.#scheduler.isBacklogged()) host.stats.drops.rate_limited++;
    else if (cached || this.#advertiser.holds(eid)) this.#scheduler.want(eid, "smr-unverified");
    else this.#advertiser.passOn(eid);
  }

  #hasLocator(slot: number, rloc: Address): boolean {
    const { cache } = this.#context;
    return isAmong(cache.locators.get(cache.setOf(slot)).rlocs(), rloc);
  }

  /** A solicited entry is asked for even if it is idle, since peers may hold copies of it. */
  #doubted(slot: number, about?: Prefix): void {
    const { cache } = this.#context;
    if (cache.stateOf(slot) !== State.solicited || about) return;
    this.#scheduler.want(cache.table.prefixOf(slot), "smr-part");
  }

  /** A negative entry that a mapping has appeared in is out of date. */
  #doubtNegativesOver(records: Iterable<Mapping>): void {
    const { cache } = this.#context;
    for (const { eid, locators } of records) {
      const slot = locators.count > 0 ? cache.table.find(eid) : NONE;
      const parent = slot === NONE ? NONE : cache.table.parentOf(slot);
      if (parent === NONE || cache.isPositive(parent)) continue;
      // Only once, and only about this mapping, or its own answer would raise the doubt again.
      const isNews = cache.stateOf(parent) <= State.followed &&
        cache.learnedAt(parent) < cache.learnedAt(slot);
      if (isNews) cache.lower(parent, "doubt", eid);
    }
  }

  /** What lies inside with other locators is a mapping of its own, and only doubted. */
  *#solicitInside(eid: Prefix, etr?: Address): Walk {
    const { cache } = this.#context;
    const whole = cache.table.match(eid);
    const set = whole === NONE ? NONE : cache.setOf(whole);
    for (const slot of cache.table.slots(eid)) {
      if (cache.table.lengthOf(slot) === eid.length) return;
      const own = cache.setOf(slot);
      const isPart = own === set ||
        set === NONE && etr !== undefined && isAmong(cache.locators.get(own).addresses(), etr);
      cache.lower(slot, isPart ? "solicit" : "doubt");
      yield;
    }
  }

  *#doubtInside(within: Prefix | undefined, chosen?: (slot: number) => boolean): Walk {
    const { cache } = this.#context;
    for (const slot of cache.table.slots(within)) {
      if (chosen?.(slot) !== false) cache.lower(slot, "doubt");
      yield;
    }
  }

  /** Lowers the entries inside `within` that have `etr` as a locator. */
  *#lowerOwn(within: Prefix, etr: Address, event: Doubt): Walk {
    const { cache } = this.#context;
    let foreign = 0;
    for (const slot of cache.table.slots(within)) {
      if (this.#hasLocator(slot, etr)) cache.lower(slot, event);
      else if (++foreign === MAX_FOREIGN) return;
      yield;
    }
  }

  *#doubtDeparted(): Walk {
    const { cache } = this.#context;
    while (this.#departed.size > 0) {
      const departed = new Set(this.#departed);
      this.#departed.clear();
      const verdicts = new Map<number, boolean>();
      yield* this.#everyEntry((slot) => {
        const set = cache.setOf(slot);
        if (!verdicts.has(set)) {
          const locators = cache.locators.get(set).rlocs();
          verdicts.set(set, locators.some(({ key }) => departed.has(key)));
        }
        if (verdicts.get(set)) cache.lower(slot, "doubt");
      });
    }
    this.#passing = false;
  }

  *#everyEntry(visit: (slot: number) => void): Walk {
    const { table } = this.#context.cache;
    for (let slot = 0; slot < table.slotLimit; slot++) {
      if (table.has(slot)) visit(slot);
      yield;
    }
  }
}

/** A source EID has no mask. It may be the start of any prefix that its trailing zeros allow. */
function widestFrom(first: Prefix): Prefix {
  let { length } = first;
  while (length > 0 && first.masked(length - 1).firstHost().equals(first)) length--;
  return first.masked(length);
}
