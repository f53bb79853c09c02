/**
 * Turns signs of a change into invalidations: an SMR, a publication, a member that has left, an ETR
 * that describes its mapping differently. None of them is believed. The entry goes on forwarding,
 * and the mapping system is asked: at once for an SMR, and otherwise when the entry is next used.
 */

import { BoundedMap } from "../../host/bounded-map.ts";
import { forEachOf, type Job } from "../../host/jobs.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, type AddressKey, isAmong } from "../../wire/address.ts";
import { LocatorSet } from "../../wire/locators.ts";
import type { MapRequest } from "../../wire/map-request.ts";
import { Prefix } from "../../wire/prefix.ts";
import { Action, bestMatch, digestOf, type Mapping } from "../../wire/record.ts";
import { importAnswer } from "./answers.ts";
import type { Effect } from "./events.ts";
import type { ImportTarget } from "./import.ts";
import type { Internals } from "./internals.ts";
import { concernsXtrs, judgePublication } from "./rules.ts";
import { type InvalidationCause, isConfirmed, Mark, State } from "./states.ts";
import { entriesWith } from "./view.ts";

/** The EIDs of one SMR that are asked for, although nothing ties the sender to their mappings. */
const MAX_UNVERIFIED = 4;
/** The search for a sender's own entries ends after this many that are not. */
const MAX_FOREIGN = 256;
const MAX_DISAGREEMENTS = 16_384;

export class Invalidation {
  readonly #internals: Internals;
  readonly #target: ImportTarget;
  /** The RLOCs that have left the membership, and wait for a pass. One pass serves them all. */
  #departed = new Set<AddressKey>();
  #passing = false;
  /** By locator and prefix: what the last probe's reply said, if the map-cache said otherwise. */
  readonly #disagreements = new BoundedMap<string, number>(MAX_DISAGREEMENTS);

  constructor(internals: Internals, target: ImportTarget) {
    this.#target = target;
    this.#internals = internals;
  }

  /**
   * Anybody can send an SMR, so it counts in full only for the entries that name its sender as a
   * locator, or if it is from an xTR or a resolver. Any other SMR solicits the sender's own
   * more-specifics, and draws a query of low priority if the EID is cached or held by an xTR.
   */
  smr({ eids, sourceEid }: MapRequest, from: Address): void {
    const { cache, around, jobs } = this.#internals;
    const { xtrs, resolvers } = around.settings();
    const fromXtr = isAmong(xtrs, from);
    const fromResolver = resolvers.some(({ address }) => address.equals(from));
    const named = new Map(eids.filter((eid) => eid instanceof Prefix).map((eid) => [eid.key, eid]));
    // Routers disagree on which field names the changed EID, so both are refreshed.
    if (sourceEid instanceof Prefix && !named.values().some((eid) => eid.covers(sourceEid))) {
      named.set(sourceEid.key, sourceEid);
      jobs.run(this.#invalidateOwn(widestFrom(sourceEid), from, "may-have-changed"));
    }
    let unverified = 0;
    for (const eid of named.values()) {
      const slot = cache.table.match(eid);
      const fromEtr = slot !== NONE && isAmong(cache.rlocsOf(slot), from);
      // An SMR for one stray packet does not say that the ETR has given up the whole mapping.
      if (fromEtr && cache.table.lengthOf(slot) === eid.length) {
        cache.mark(slot, Mark.solicitedByEtr);
      }
      this.#invalidateCovering(slot, from);
      if (fromXtr || fromResolver || fromEtr) {
        if (slot !== NONE) cache.emit({ kind: "query", eid, reason: "smr" });
        // A Map-Server solicits only whom it has answered, which may have been an earlier process.
        const askedBefore = fromResolver && !around.xtrs().holds(eid) &&
          (slot === NONE || !cache.wasEverConfirmed(slot));
        if (askedBefore || slot === NONE && !fromXtr) {
          cache.emit({ kind: "changed-uncached", eid, askedBefore });
        }
        this.markSolicited(eid, from);
      } else if (unverified++ < MAX_UNVERIFIED) this.#unverifiedSmr(eid, from);
    }
  }

  /** The caller asks for `eid`. The mapping may have come in parts, so those are asked for too. */
  markSolicited(eid: Prefix, etr?: Address): void {
    const { cache, jobs } = this.#internals;
    const whole = cache.table.match(eid);
    const set = whole === NONE ? NONE : cache.setOf(whole);
    // If `eid` is only a part of the entry, an answer that fits `eid` replaces the entry all the same.
    if (whole !== NONE) cache.invalidate(whole, "smr", eid);
    const { length } = eid;
    jobs.run(forEachOf(cache.table.slots(eid.masked()), (slot) => {
      if (cache.table.lengthOf(slot) === length) return;
      // A more-specific with other locators is a mapping of its own.
      const isPart = cache.setOf(slot) === set ||
        set === NONE && etr !== undefined &&
          isAmong(cache.locators.get(cache.setOf(slot)).addresses(), etr);
      cache.invalidate(slot, isPart ? "smr" : "may-have-changed");
    }));
  }

  /** Only what the map-cache or an xTR has is of interest. */
  publication(records: readonly Mapping[], source: Address, believed: boolean): void {
    const { cache, around } = this.#internals;
    const widest = records.filter((record) =>
      !records.some(({ eid, ttl }) =>
        ttl > 0 && eid.length < record.eid.length && eid.covers(record.eid)
      )
    );
    for (const record of new Set([...records.filter(({ ttl }) => ttl === 0), ...widest])) {
      const { eid, ttl, action } = record;
      const slot = cache.table.match(eid);
      const entry = slot === NONE ? undefined : cache.entryAt(slot);
      const facts = {
        believed,
        withdraws: ttl === 0,
        lapsed: ttl === 0 && action === Action["send-map-request"],
        same: entry?.length === eid.length,
        agrees: slot !== NONE && cache.agreesWith(slot, record),
        held: slot !== NONE || cache.table.hasAnyIn(eid) || around.xtrs().holds(eid),
      };
      if (concernsXtrs(entry, facts)) {
        cache.emit({ kind: "changed-uncached", eid, askedBefore: false });
      }
      const decision = judgePublication(entry, facts);
      if (decision === "ask") {
        if (slot !== NONE) cache.invalidate(slot, "may-have-changed", eid);
        cache.emit({ kind: "query", eid, reason: "publication" });
        this.#invalidateInside(eid, () => true);
      } else if (decision === "store") {
        const family = ttl === 0
          ? [record]
          : records.filter((each) => each.ttl > 0 && eid.covers(each.eid));
        importAnswer(this.#target, { asked: [eid], records: family, source });
      }
    }
  }

  /** The next use of such an entry asks for it, and that subscribes again. */
  subscriptionsLost(
    resolver: Address,
    within: Prefix | undefined,
    covers: (eid: Prefix) => boolean,
  ): void {
    const { cache } = this.#internals;
    this.#invalidateInside(
      within,
      (slot) =>
        cache.stateOf(slot) === State.confirmed &&
        cache.sourceOf(slot)?.equals(resolver) === true &&
        !covers(cache.table.prefixOf(slot)),
    );
  }

  memberLeft(rloc: Address): void {
    const { host, jobs } = this.#internals;
    this.#departed.add(rloc.key);
    if (!this.#passing) host.clock.soon(() => jobs.run(this.#invalidateDeparted()));
    this.#passing = true;
  }

  /**
   * One thing is believed of a probe's reply: that the ETR has lost or regained a locator of its own.
   * So a site with two uplinks fails over without the mapping system. Any other difference makes the
   * agent ask, once.
   */
  probeReply(eid: Prefix, from: Address, records: readonly Mapping[], routine: boolean): void {
    const { cache } = this.#internals;
    const slot = cache.table.find(eid);
    const record = bestMatch(records, eid);
    if (slot === NONE || !record) return;
    const cached = cache.recordWithTtl(slot, 0);
    if (record.eid.equals(eid)) this.#takeLocatorStatus(slot, cached, record);
    if (!routine) return;
    const key = `${from} ${eid}`;
    // An ETR that answers with a wider prefix may have lost `eid`, unless `eid` was cut from that prefix.
    const wider = record.eid.length < eid.length && !cache.hasMark(slot, Mark.part);
    const said = digestOf(record) + record.version + Number(wider);
    if (said === digestOf(cached) + cached.version) this.#disagreements.delete(key);
    else if (said !== this.#disagreements.get(key)) {
      this.#disagreements.set(key, said);
      cache.invalidate(slot, "may-have-changed");
    }
  }

  /** A solicited entry is asked for even if it is idle, since peers may hold copies of it. */
  invalidated({ eid, state, about }: Effect<"invalidated">): void {
    if (state === State.solicited && !about) {
      this.#internals.cache.emit({ kind: "query", eid, reason: "smr-part" });
    }
  }

  /** A negative entry that a mapping has appeared in is out of date. */
  learned({ records, arrival }: Effect<"learned">): void {
    const { cache } = this.#internals;
    for (const { eid, locators } of arrival.current ? records : []) {
      const slot = locators.count > 0 ? cache.table.find(eid) : NONE;
      const parent = slot === NONE ? NONE : cache.table.parentOf(slot);
      if (parent === NONE || cache.isPositive(parent)) continue;
      // Only once, and only about this mapping, or the answer would invalidate the entry again.
      const isNews = isConfirmed(cache.stateOf(parent)) &&
        cache.learnedAt(parent) < cache.learnedAt(slot);
      if (isNews) cache.invalidate(parent, "may-have-changed", eid);
    }
  }

  /** An ETR that solicits for a more-specific has heard of a change, which may concern its own prefix too. */
  #invalidateCovering(slot: number, etr: Address): void {
    const { cache } = this.#internals;
    while (slot !== NONE && (slot = cache.table.parentOf(slot)) !== NONE) {
      if (isAmong(cache.rlocsOf(slot), etr)) cache.invalidate(slot, "may-have-changed");
    }
  }

  /** The sender may be the prefix's new ETR, or one whose mapping is cached only in parts. */
  #unverifiedSmr(eid: Prefix, sender: Address): void {
    const { host, cache, around, jobs } = this.#internals;
    jobs.run(this.#invalidateOwn(eid.masked(), sender, "smr"));
    const cached = cache.table.match(eid) !== NONE || cache.table.hasAnyIn(eid);
    if (around.isBacklogged()) host.stats.drops.rate_limited++;
    else if (cached || around.xtrs().holds(eid)) {
      cache.emit({ kind: "query", eid, reason: "smr-unverified" });
    } else cache.emit({ kind: "changed-uncached", eid, askedBefore: false });
  }

  #takeLocatorStatus(slot: number, cached: Mapping, record: Mapping): void {
    const own = record.locators.list().filter(({ local }) => local);
    let changed = false;
    const locators = cached.locators.list().map((locator) => {
      const said = own.find(({ address }) => `${address}` === `${locator.address}`);
      if (!said || said.reachable === locator.reachable) return locator;
      changed = true;
      return { ...locator, reachable: said.reachable, priority: said.priority };
    });
    if (changed) this.#internals.cache.restate(slot, LocatorSet.of(locators));
  }

  #invalidateInside(within: Prefix | undefined, chosen: (slot: number) => boolean): void {
    const { cache, jobs } = this.#internals;
    jobs.run(forEachOf(cache.table.slots(within?.masked()), (slot) => {
      if (chosen(slot)) cache.invalidate(slot, "may-have-changed");
    }));
  }

  /** Invalidates the entries inside `within` that have `etr` as a locator. */
  #invalidateOwn(within: Prefix, etr: Address, cause: InvalidationCause): Job {
    const { cache } = this.#internals;
    function* own(): Generator<number> {
      let foreign = 0;
      for (const slot of cache.table.slots(within)) {
        if (isAmong(cache.rlocsOf(slot), etr)) yield slot;
        else if (++foreign === MAX_FOREIGN) return;
      }
    }
    return forEachOf(own(), (slot) => cache.invalidate(slot, cause));
  }

  *#invalidateDeparted(): Job {
    const { cache } = this.#internals;
    while (this.#departed.size > 0) {
      const departed = this.#departed;
      this.#departed = new Set();
      yield* entriesWith(cache, departed, (slot) => cache.invalidate(slot, "may-have-changed"));
    }
    this.#passing = false;
  }
}

/** A source EID has no mask. It may be the start of any prefix that its trailing zeros allow. */
function widestFrom(first: Prefix): Prefix {
  let { length } = first;
  while (length > 0 && first.masked(length - 1).firstHost().equals(first)) length--;
  return first.masked(length);
}
