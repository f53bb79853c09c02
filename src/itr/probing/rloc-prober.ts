/**
 * RLOC-probing: finds out which of the locators and Proxy-ETRs that traffic uses are up.
 *
 * A probe names a mapping, and an ETR answers only for the mappings that it has. So silence has two
 * causes: the locator is down, or it has lost that one mapping. The prober tells them apart by asking
 * about another mapping of the same locator. If that is answered, only the first mapping avoids the
 * locator. A miss for a mapping that has left the locator meanwhile counts for nothing.
 *
 * Each round asks about every mapping that packets have used, one a second. Probing ends two rounds
 * after the last packet. What a reply says of its mapping goes to the map-cache as an event.
 */

import { BoundedMap } from "../../host/bounded-map.ts";
import type { Clock } from "../../host/clock.ts";
import { jittered } from "../../host/host.ts";
import { type Job, Jobs } from "../../host/jobs.ts";
import { LivenessMonitor, type Monitored } from "../../host/liveness.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, type AddressKey, isAmong } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { bestMatch, type Mapping, MINUTE } from "../../wire/record.ts";
import { parseAddress, parsePrefix } from "../../wire/text.ts";
import type { Context } from "../cache/context.ts";
import type { Effect, Handle } from "../cache/events.ts";
import { Mark } from "../cache/states.ts";
import { entriesWith } from "../cache/view.ts";
import { EVERYTHING } from "../context.ts";
import { LostLocators } from "./lost-locators.ts";
import type { Probes } from "./probes.ts";

/** Locators beyond this number are not probed, and count as up. */
const MAX_PROBED = 4096;
const MISSES_UNTIL_DOWN = 3;
const PROBE_TIMEOUT = 1000;
/** Without traffic, probing ends after this many more rounds, and later its result is forgotten. */
const IDLE_ROUNDS = 2;
const FORGET_AFTER = 5 * MINUTE;
/** A locator that answers for other mappings, and misses this many probes for one, has lost that one. */
const MISSES_UNTIL_LOST = 2;
const MAX_LOST_MAPPINGS = 256;
/** Higher than every slot. */
const NO_SLOT = 1 << 24;

export class ProbedLocator {
  readonly address: Address;
  readonly monitor: LivenessMonitor;
  everAnswered = false;
  downSince = Infinity;
  idleRounds = 0;
  /** When the next round is due, and when the monitor last called. */
  roundAt = 0;
  visitedAt = 0;
  /** What the last probes have asked about without an answer. */
  missed: Prefix[] = [];
  /** What the last probe has asked about, and the mapping whose turn it is. */
  asked: Prefix | undefined = undefined;
  current: Prefix | undefined = undefined;
  /** Mappings to try after a miss: the last that was answered for, and one that a search has found. */
  answered: Prefix | undefined = undefined;
  found: Prefix | undefined = undefined;
  searching = false;
  // The mappings take turns by their slots, which a packet can note without allocating.
  /** The slot of `current`. Of the slots used since the last probe: the lowest, and the next above that. */
  currentSlot: number = NONE;
  lowest: number = NO_SLOT;
  next: number = NO_SLOT;
  /** The misses for single mappings, while it answered for others. */
  readonly missesFor: Map<Handle, number> = new BoundedMap(MAX_LOST_MAPPINGS);

  constructor(address: Address, clock: Clock, target: Monitored) {
    this.address = address;
    this.monitor = new LivenessMonitor(clock, target);
  }

  get up(): boolean {
    return this.monitor.up;
  }

  get inUse(): boolean {
    return this.idleRounds <= IDLE_ROUNDS;
  }
}

export interface ProberEvents {
  answered(locator: Address, byAgent: boolean): void;
  /** A locator has gone down or come up, for one mapping or for all. */
  changed(): void;
  /** The mapping for `eid` may have moved away from a locator that does not answer for it. */
  unanswered(eid: Prefix): void;
}

export class RlocProber {
  readonly locators: Map<AddressKey, ProbedLocator> = new Map();

  readonly #context: Context;
  readonly #probes: Probes;
  readonly #events: ProberEvents;
  readonly #lostLocators: LostLocators;
  readonly #jobs: Jobs;
  /** By entry: the last locator that has answered for its very prefix. */
  readonly #exactAnswers = new BoundedMap<Handle, ProbedLocator>(MAX_PROBED);
  /** The locators that wait for a search of the map-cache. One pass serves them all. */
  #unsearched = new Set<AddressKey>();

  constructor(context: Context, probes: Probes, events: ProberEvents) {
    this.#context = context;
    this.#probes = probes;
    this.#events = events;
    this.#lostLocators = new LostLocators(context, probes);
    this.#jobs = new Jobs(context.host.clock);
  }

  /** Without this checkpoint, a successor would send to dead locators until it has probed them itself. */
  readonly checkpoint: Checkpoint<"locators"> = {
    name: "locators",
    early: true,
    save: () => {
      const { cache } = this.#context;
      return [...this.locators.values()]
        .filter(({ up, missed, missesFor }) => !up || missed.length + missesFor.size > 0)
        .map(({ address, up, downSince, missed, missesFor, inUse, roundAt }) => ({
          address: `${address}`,
          downSince,
          missed: (up ? missed : []).map((eid) => eid === EVERYTHING ? null : `${eid}`),
          strikes: [...missesFor].filter(([handle]) => cache.slotOf(handle) !== NONE)
            .map(([handle, count]) => [`${cache.table.prefixOf(cache.slotOf(handle))}`, count]),
          ...!inUse && { idleSince: roundAt },
        }));
    },
    restore: (saved, { shift }) => {
      const { cache } = this.#context;
      for (const { address, downSince, missed, strikes, idleSince } of saved) {
        const locator = this.#add(parseAddress(address));
        if (!locator) return;
        locator.monitor.up = downSince === Infinity;
        locator.monitor.misses = missed.length;
        locator.downSince = downSince + shift;
        if (idleSince !== undefined) {
          [locator.idleRounds, locator.roundAt] = [IDLE_ROUNDS + 1, idleSince + shift];
        }
        locator.missed = missed.map((eid) => eid === null ? EVERYTHING : parsePrefix(eid));
        locator.current = locator.missed.at(-1);
        for (const [eid, count] of strikes) {
          const slot = cache.table.find(parsePrefix(eid));
          if (slot !== NONE) locator.missesFor.set(cache.handleOf(slot), count);
        }
      }
    },
  };

  stop(): void {
    this.#jobs.stop();
    for (const { monitor } of this.locators.values()) monitor.stop();
  }

  /** Follows a reload. */
  reconfigure(): void {
    const { probeInterval, proxyEtrs } = this.#context.settings;
    for (const locator of this.locators.values()) {
      const wasProxyEtr = locator.current === EVERYTHING && !isAmong(proxyEtrs, locator.address);
      if (probeInterval === undefined || wasProxyEtr) this.#forget(locator);
    }
  }

  /** Whether `address` takes packets for the entry in `slot`; for a Proxy-ETR that is `NONE`. */
  isUp(address: Address, slot: number): boolean {
    const locator = this.locators.get(address.key);
    return locator === undefined || this.#isUpFor(locator, slot);
  }

  /** Like `isUp`, for a packet: it keeps `address` probed. */
  keepProbed(address: Address, slot: number): boolean {
    const locator = this.locators.get(address.key) ?? this.#add(address);
    if (!locator) return true;
    if (locator.lowest === NO_SLOT && !locator.inUse) {
      locator.monitor.stop();
      locator.monitor.start();
    }
    if (slot < locator.lowest) locator.lowest = slot;
    if (slot > locator.currentSlot && slot < locator.next) locator.next = slot;
    return this.#isUpFor(locator, slot);
  }

  downSince(address: Address): number {
    return this.locators.get(address.key)?.downSince ?? Infinity;
  }

  invalidated(effect: Effect<"invalidated">): void {
    this.#lostLocators.invalidated(effect);
  }

  /** The map-cache no longer has this mapping. A locator that was silent only for this mapping is no longer down. */
  left({ eid, locators }: Mapping): void {
    for (const { key } of this.locators.size > 0 ? locators.rlocs() : []) {
      const locator = this.locators.get(key);
      if (!locator || locator.up || locator.missed.length === 0) continue;
      if (locator.missed.every((each) => each.equals(eid)) && !this.#serves(locator, eid)) {
        this.#forget(locator);
      }
    }
  }

  #isUpFor({ monitor, missesFor }: ProbedLocator, slot: number): boolean {
    if (!monitor.up || missesFor.size === 0 || slot === NONE) return monitor.up;
    return (missesFor.get(this.#context.cache.handleOf(slot)) ?? 0) < MISSES_UNTIL_LOST;
  }

  /** Whether the map-cache has `eid` with this locator. A Proxy-ETR serves `EVERYTHING`. */
  #serves({ address }: ProbedLocator, eid: Prefix | undefined): eid is Prefix {
    if (!eid || eid === EVERYTHING) return eid !== undefined;
    const { cache } = this.#context;
    const slot = cache.table.find(eid);
    return slot !== NONE && isAmong(cache.rlocsOf(slot), address);
  }

  #add(address: Address): ProbedLocator | undefined {
    const { host, settings } = this.#context;
    if (settings.probeInterval === undefined || this.locators.size >= MAX_PROBED) return undefined;
    const timeout = (): number => Math.min(PROBE_TIMEOUT, this.#context.settings.probeInterval!);
    const locator: ProbedLocator = new ProbedLocator(address, host.clock, {
      interval: () => {
        const untilRound = locator.roundAt - locator.visitedAt;
        if (!locator.inUse) return untilRound + FORGET_AFTER;
        // A packet may bring a further mapping into this round at any time.
        return untilRound > 0 ? Math.min(timeout(), untilRound) : timeout();
      },
      timeout,
      maxMisses: () => MISSES_UNTIL_DOWN + Number(locator.searching || !!this.#untried(locator)),
      probe: () => this.#probe(locator),
      missed: () => this.#missed(locator),
      changed: (up) => this.#changed(locator, up),
    });
    this.locators.set(address.key, locator);
    locator.monitor.start();
    return locator;
  }

  #forget(locator: ProbedLocator): void {
    locator.monitor.stop();
    this.locators.delete(locator.address.key);
    if (!locator.up) this.#events.changed();
  }

  /** Another mapping of the locator, which has not been missed yet. */
  #untried(locator: ProbedLocator): Prefix | undefined {
    return [locator.answered, locator.found].find((eid) =>
      this.#serves(locator, eid) && !locator.missed.some((each) => each.equals(eid))
    );
  }

  /** Returns false if no probe is due. */
  #probe(locator: ProbedLocator): boolean {
    const { host, cache, settings } = this.#context;
    const now = locator.visitedAt = host.clock.now();
    const used = locator.lowest !== NO_SLOT;
    const retrying = locator.up && locator.missed.length > 0;
    const midRound = locator.up && locator.inUse && locator.next !== NO_SLOT;
    if (!retrying && !midRound) {
      if (now < locator.roundAt) return false;
      locator.idleRounds = used ? 0 : locator.idleRounds + 1;
      if (!locator.inUse) {
        if (now - locator.roundAt >= FORGET_AFTER) this.#forget(locator);
        return false;
      }
    }
    if (now >= locator.roundAt) locator.roundAt = now + jittered(host, settings.probeInterval!);
    // After a miss, another mapping tells whether the locator itself is down.
    const other = retrying ? this.#untried(locator) : undefined;
    if (!other && used) {
      const slot = locator.currentSlot = locator.next !== NO_SLOT ? locator.next : locator.lowest;
      if (slot === NONE) locator.current = EVERYTHING;
      else if (cache.table.has(slot)) locator.current = cache.table.prefixOf(slot);
      locator.lowest = locator.next = NO_SLOT;
    }
    const eid = other ??
      [locator.current, locator.missed.at(-1)].find((each) => this.#serves(locator, each));
    if (eid) return this.#send(locator, locator.asked = eid);
    if (retrying) [locator.missed, locator.monitor.misses] = [[], 0];
    // The round has not had its probe, so the next packet brings one.
    locator.roundAt = now;
    return false;
  }

  #send(locator: ProbedLocator, eid: Prefix): boolean {
    const { address: from } = locator;
    return this.#probes.send(from, eid, "rloc-probe", (records, byAgent) => {
      if (this.locators.get(from.key) !== locator) return;
      this.#answered(locator, eid);
      this.#comparePrefix(locator, eid, records);
      this.#events.answered(from, byAgent);
      if (eid !== EVERYTHING && this.#serves(locator, eid)) {
        this.#context.cacheOwner.apply({ kind: "probe-reply", eid, from, records, routine: true });
      }
    });
  }

  /** Returns whether the miss counts. Only those do that are for mappings which the locator still has. */
  #missed(locator: ProbedLocator): boolean {
    const eid = locator.asked!;
    const all = [...locator.missed, eid];
    if (!locator.up) {
      if (this.#serves(locator, eid)) locator.missed = all.slice(-MISSES_UNTIL_DOWN);
      this.#askLost(eid);
      return true;
    }
    const missed = locator.missed = all.filter((each) => this.#serves(locator, each));
    locator.monitor.misses = missed.length - 1;
    if (missed.length === 2 && missed[0].equals(missed[1]) && missed[0] !== EVERYTHING) {
      this.#events.unanswered(missed[0]);
      this.#search(locator);
    }
    return missed.length > 0;
  }

  #askLost(eid: Prefix): void {
    const slot = eid === EVERYTHING ? NONE : this.#context.cache.table.find(eid);
    if (slot !== NONE) this.#lostLocators.askLost(slot);
  }

  #answered(locator: ProbedLocator, eid: Prefix): void {
    const { cache } = this.#context;
    const { missesFor } = locator;
    const handleOf = (prefix: Prefix): Handle | undefined =>
      prefix !== EVERYTHING && this.#serves(locator, prefix)
        ? cache.handleOf(cache.table.find(prefix))
        : undefined;
    const before = missesFor.size;
    for (const handle of missesFor.keys()) {
      if (cache.slotOf(handle) === NONE) missesFor.delete(handle);
    }
    for (const handle of (locator.up ? locator.missed : []).map(handleOf)) {
      if (handle !== undefined) missesFor.set(handle, (missesFor.get(handle) ?? 0) + 1);
    }
    missesFor.delete(handleOf(eid) ?? NONE);
    locator.everAnswered = true;
    locator.missed = [];
    if (eid !== EVERYTHING) locator.answered = eid;
    locator.monitor.heard();
    if (before + missesFor.size > 0) this.#events.changed();
  }

  /**
   * An ETR that has lost a mapping still answers for it if it has a wider one. That is told from a part
   * of a mapping, which no ETR has, by another locator's answer for the very prefix.
   */
  #comparePrefix(locator: ProbedLocator, eid: Prefix, records: readonly Mapping[]): void {
    const { cache } = this.#context;
    const best = eid !== EVERYTHING && this.#serves(locator, eid) && bestMatch(records, eid);
    if (!best) return;
    const handle = cache.handleOf(cache.table.find(eid));
    if (best.eid.length === eid.length) this.#exactAnswers.set(handle, locator);
    else if ((this.#exactAnswers.get(handle) ?? locator) !== locator) {
      locator.missesFor.set(handle, MISSES_UNTIL_LOST);
      this.#events.changed();
    }
  }

  #changed(locator: ProbedLocator, up: boolean): void {
    const { host, cache } = this.#context;
    locator.downSince = up ? Infinity : cache.now();
    if (up) host.log("locator_up", `locator ${locator.address} answers again`);
    else {
      host.log("locator_down", `locator ${locator.address} does not answer RLOC-probes`);
      this.#probes.probeProxyEtrs();
      this.#askLost(locator.asked!);
    }
    this.#events.changed();
  }

  /** Looks for a mapping of the locator that no packet has used. */
  #search(locator: ProbedLocator): void {
    locator.searching = true;
    this.#unsearched.add(locator.address.key);
    if (this.#jobs.size === 0) this.#jobs.run(this.#searchAll());
  }

  *#searchAll(): Job {
    const { cache } = this.#context;
    while (this.#unsearched.size > 0) {
      const keys = this.#unsearched;
      this.#unsearched = new Set();
      yield* entriesWith(cache, keys, (slot, found) => {
        if (!cache.isUsable(slot) || cache.hasMark(slot, Mark.placeholder)) return;
        for (const locator of found.map(({ key }) => this.locators.get(key))) {
          if (!locator?.searching) continue;
          locator.found = cache.table.prefixOf(slot);
          locator.searching = !this.#untried(locator);
        }
      });
      for (const key of keys) {
        const locator = this.locators.get(key);
        if (locator) locator.searching = false;
      }
    }
  }
}
