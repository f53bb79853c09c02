/**
 * Probes the locators and Proxy-ETRs that traffic uses. Each is asked about its mappings in turn,
 * since an ETR that lives may have lost one of them.
 */

import { BoundedMap } from "../../host/bounded-map.ts";
import { Timer } from "../../host/clock.ts";
import { jittered } from "../../host/host.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import type { Address, AddressKey } from "../../wire/address.ts";
import { digestOf, type Mapping, MINUTE } from "../../wire/record.ts";
import { parseAddress, parsePrefix } from "../../wire/text.ts";
import type { Context } from "../context.ts";
import { LostLocators } from "./lost-locators.ts";
import { EVERYTHING, type Probes } from "./probes.ts";

/** Locators beyond this number are not probed, and count as up. */
const MAX_PROBED = 4096;

const MISSES_UNTIL_DOWN = 3;
const RETRY_INTERVAL = 1000;

/** Without traffic, probing ends after this many more rounds, and later its result is forgotten. */
const IDLE_ROUNDS = 2;
const FORGET_AFTER = 5 * MINUTE;

/** A locator that answers for others, and leaves this many probes for one mapping open, lost it. */
const STRIKES_UNTIL_LOST = 2;
const MAX_STRUCK = 256;

const MAX_DISAGREEMENTS = 16_384;

/** Higher than every slot. */
const NO_SLOT = 1 << 24;

export class Probed {
  readonly address: Address;
  up = true;
  everAnswered = false;
  downSince = Infinity;
  idleRounds = 0;
  dueAt = 0;
  roundAt = 0;
  waiting = false;
  /** The entries whose probes went unanswered since the last answer. */
  missed: number[] = [];
  /** The entry of the last probe, and of the last one that was answered. */
  current: number = NONE;
  answered: number = NONE;
  /** Of the entries used since the last probe: the lowest, and the lowest above `current`. */
  lowest: number = NO_SLOT;
  next: number = NO_SLOT;
  readonly strikes: Map<number, number> = new BoundedMap(MAX_STRUCK);

  constructor(address: Address) {
    this.address = address;
  }

  get inUse(): boolean {
    return this.idleRounds <= IDLE_ROUNDS;
  }
}

export class RlocProber {
  readonly locators: Map<AddressKey, Probed> = new Map();
  readonly #context: Context;
  readonly #probes: Probes;
  readonly #news: LostLocators;
  readonly #timer: Timer;
  readonly #onAnswer: (locator: Address, isAgent: boolean) => void;
  /** By locator and prefix: what the last reply said, if the map-cache said otherwise. */
  readonly #disagreements = new BoundedMap<string, number>(MAX_DISAGREEMENTS);

  constructor(
    context: Context,
    probes: Probes,
    onAnswer: (locator: Address, isAgent: boolean) => void,
  ) {
    this.#context = context;
    this.#onAnswer = onAnswer;
    this.#probes = probes;
    this.#news = new LostLocators(context, probes);
    this.#timer = new Timer(context.host.clock, () => this.#tick());
    context.cache.listeners.add({ leaving: (slot) => this.#forgive(slot) });
  }

  /** Without it, a successor would send to dead locators until it has probed them itself. */
  readonly checkpoint: Checkpoint<"locators"> = {
    name: "locators",
    early: true,
    save: () => {
      const { table } = this.#context.cache;
      const named = (slot: number): string[] => table.has(slot) ? [`${table.prefixOf(slot)}`] : [];
      return [...this.locators.values()]
        .filter(({ up, missed, strikes }) => !up || missed.length + strikes.size > 0)
        .map(({ address, downSince, missed, strikes, inUse, roundAt }) => ({
          address: `${address}`,
          downSince,
          missed: missed.map((slot) => named(slot)[0] ?? null),
          strikes: [...strikes].flatMap(([slot, n]) =>
            named(slot).map((eid) => [eid, n] as [string, number])
          ),
          ...!inUse && { idleSince: roundAt },
        }));
    },
    restore: (saved, { shift }) => {
      const slotOf = (eid: string | null): number =>
        eid === null ? NONE : this.#context.cache.table.find(parsePrefix(eid));
      for (const { address, downSince, missed, strikes, idleSince } of saved) {
        const locator = this.#add(parseAddress(address));
        if (!locator) return;
        locator.up = downSince === Infinity;
        locator.downSince = downSince + shift;
        if (idleSince !== undefined) {
          [locator.idleRounds, locator.roundAt] = [IDLE_ROUNDS + 1, idleSince + shift];
        }
        locator.missed = missed.map(slotOf);
        locator.current = locator.missed.at(-1) ?? NONE;
        for (const [eid, count] of strikes) {
          if (slotOf(eid) !== NONE) locator.strikes.set(slotOf(eid), count);
        }
      }
    },
  };

  stop(): void {
    this.#timer.stop();
    this.#news.stop();
  }

  /** Whether `address` takes packets for the entry in `slot`; for a Proxy-ETR that is `NONE`. */
  isUp(address: Address, slot: number): boolean {
    const known = this.locators.get(address.key);
    return known === undefined || isUpFor(known, slot);
  }

  /** Whether the mapping system has confirmed the entry while `address` was failing its probes. */
  isMute(address: Address, slot: number): boolean {
    const { cache } = this.#context;
    const downSince = this.locators.get(address.key)?.downSince ?? Infinity;
    return cache.isEstablished(slot) && cache.learnedAt(slot) >= downSince;
  }

  /** Like `isUp`, for a packet: it keeps `address` probed. */
  weigh(address: Address, slot: number): boolean {
    const locator = this.locators.get(address.key) ?? this.#add(address);
    if (!locator) return true;
    if (slot < locator.lowest) locator.lowest = slot;
    if (slot > locator.current && slot < locator.next) locator.next = slot;
    return isUpFor(locator, slot);
  }

  #add(address: Address): Probed | undefined {
    if (this.#context.settings.probeInterval === undefined) return undefined;
    if (this.locators.size >= MAX_PROBED) return undefined;
    const locator = new Probed(address);
    this.locators.set(address.key, locator);
    this.#timer.ensure(0);
    return locator;
  }

  #forgive(slot: number): void {
    const { cache } = this.#context;
    if (this.locators.size === 0 || cache.usesOf(slot) === 0) return;
    for (const { key } of cache.locators.get(cache.setOf(slot)).rlocs()) {
      this.locators.get(key)?.strikes.delete(slot);
    }
  }

  #tick(): void {
    const { host, settings: { probeInterval } } = this.#context;
    if (probeInterval === undefined) return this.locators.clear();
    const now = host.clock.now();
    for (const locator of this.locators.values()) {
      if (!locator.waiting && now >= locator.dueAt) this.#visit(locator, now, probeInterval);
    }
    if (this.locators.size > 0) this.#timer.start(Math.min(RETRY_INTERVAL, probeInterval) / 4);
  }

  #visit(locator: Probed, now: number, interval: number): void {
    const used = locator.lowest !== NO_SLOT;
    const retrying = locator.up && locator.missed.length > 0;
    const midRound = locator.up && locator.next !== NO_SLOT;
    if (!retrying && !midRound) {
      if (now < locator.roundAt) return;
      locator.idleRounds = used ? 0 : locator.idleRounds + 1;
      if (!locator.inUse) {
        if (now - locator.roundAt > FORGET_AFTER) this.locators.delete(locator.address.key);
        return;
      }
    }
    if (now >= locator.roundAt) locator.roundAt = now + jittered(this.#context.host, interval);
    const { answered, missed } = locator;
    // After a miss, a mapping that it has answered for tells whether the locator itself is down.
    if (retrying && answered !== NONE && !missed.includes(answered)) {
      return this.#probe(locator, answered, interval);
    }
    if (used) locator.current = locator.next !== NO_SLOT ? locator.next : locator.lowest;
    locator.lowest = locator.next = NO_SLOT;
    this.#probe(locator, locator.current, interval);
  }

  #probe(locator: Probed, slot: number, interval: number): void {
    const { host, cache: { table } } = this.#context;
    const patience = Math.min(RETRY_INTERVAL, interval);
    locator.dueAt = host.clock.now() + patience;
    if (slot !== NONE && !table.has(slot)) {
      // The entry has gone, and an ETR does not answer for what it never had.
      if (locator.answered === slot) locator.answered = NONE;
      else locator.missed = [];
      return;
    }
    const eid = slot === NONE ? EVERYTHING : table.prefixOf(slot);
    const { address } = locator;
    locator.waiting = this.#probes.send(address, eid, patience, (records, byAgent = false) => {
      locator.waiting = false;
      if (!records) {
        this.#missed(locator, slot);
        if (!locator.up && slot !== NONE) this.#news.askLost(slot);
        return;
      }
      this.#answered(locator, slot);
      this.#onAnswer(address, byAgent);
      if (slot !== NONE && table.find(eid) === slot) this.#compare(address, slot, records);
    });
  }

  #missed(locator: Probed, slot: number): void {
    if (!locator.up) return;
    if (locator.missed.push(slot) < MISSES_UNTIL_DOWN) return this.#timer.start(0);
    locator.up = false;
    locator.downSince = this.#context.cache.now();
    this.#probes.seekWitness(this.#context.settings.proxyEtrs);
    locator.missed = [];
    const message = `locator ${locator.address} does not answer RLOC-probes`;
    this.#context.host.log("locator_down", message);
  }

  #answered(locator: Probed, slot: number): void {
    if (!locator.up) {
      this.#context.host.log("locator_up", `locator ${locator.address} answers again`);
    }
    for (const each of locator.missed) {
      locator.strikes.set(each, (locator.strikes.get(each) ?? 0) + 1);
    }
    locator.strikes.delete(slot);
    locator.up = locator.everAnswered = true;
    locator.downSince = Infinity;
    locator.missed = [];
    locator.answered = slot;
  }

  /** The mapping system has not vouched for a probe's reply, so it only raises a doubt, and once. */
  #compare(from: Address, slot: number, records: readonly Mapping[]): void {
    const { cache } = this.#context;
    const held = cache.recordWithTtl(slot, 0);
    const [record] = records.filter(({ eid }) => eid.covers(held.eid))
      .sort((a, b) => b.eid.length - a.eid.length);
    if (!record) return;
    this.#news.take(slot, record);
    const key = `${from} ${held.eid}`;
    const said = digestOf(record) + record.version;
    if (said === digestOf(held) + held.version) this.#disagreements.delete(key);
    else if (said !== this.#disagreements.get(key)) {
      this.#disagreements.set(key, said);
      cache.lower(slot, "doubt");
    }
  }
}

function isUpFor({ up, strikes }: Probed, slot: number): boolean {
  return up && (strikes.size === 0 || (strikes.get(slot) ?? 0) < STRIKES_UNTIL_LOST);
}
