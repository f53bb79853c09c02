/**
 * An ETR's word on which of its own locators it has lost or regained. It is the one thing taken from
 * a probe's reply, so that a site with two uplinks fails over without the mapping system.
 */

import { Timer } from "../../host/clock.ts";
import { Address } from "../../wire/address.ts";
import { type Locator, LocatorSet } from "../../wire/locators.ts";
import type { Mapping } from "../../wire/record.ts";
import { State } from "../cache/states.ts";
import type { Context } from "../context.ts";
import type { Probes } from "./probes.ts";

/** After an SMR, the mapping system has this long to answer before the ETR is asked. */
const HEAD_START = 300;
const PATIENCE = 1000;

const MAX_WAITING = 4096;
const MAX_LOCATORS = 8;

export class LostLocators {
  readonly #context: Context;
  readonly #probes: Probes;
  readonly #timer: Timer;
  /** The slots of solicited entries, and since when. */
  readonly #waiting = new Map<number, number>();

  constructor(context: Context, probes: Probes) {
    const { cache, host: { clock } } = this.#context = context;
    this.#probes = probes;
    this.#timer = new Timer(clock, () => this.#askAboutSolicited());
    cache.listeners.add({
      doubted: (slot) => {
        if (!this.#isSolicited(slot) || this.#waiting.size >= MAX_WAITING) return;
        if (!this.#waiting.has(slot)) this.#waiting.set(slot, clock.now());
        this.#timer.ensure(HEAD_START);
      },
    });
  }

  stop(): void {
    this.#timer.stop();
  }

  /** A locator of the entry in `slot` is down. One that was said to be lost may be back. */
  askLost(slot: number): void {
    this.#ask(slot, ({ reachable }) => !reachable);
  }

  /** `record` has come in the reply to a probe for the entry in `slot`. */
  take(slot: number, record: Mapping): void {
    const { cache } = this.#context;
    if (!record.eid.equals(cache.table.prefixOf(slot))) return;
    const own = record.locators.list().filter(({ local }) => local);
    let changed = false;
    const locators = cache.locators.get(cache.setOf(slot)).list().map((held) => {
      const said = own.find(({ address }) => `${address}` === `${held.address}`);
      if (!said || said.reachable === held.reachable) return held;
      changed = true;
      return { ...held, reachable: said.reachable, priority: said.priority };
    });
    if (changed) cache.restate(slot, LocatorSet.of(locators));
  }

  #isSolicited(slot: number): boolean {
    const { cache, settings } = this.#context;
    return settings.probeInterval !== undefined && cache.table.has(slot) &&
      cache.stateOf(slot) === State.solicited && cache.usesOf(slot) > 0 &&
      cache.locators.countOf(cache.setOf(slot)) > 1;
  }

  #askAboutSolicited(): void {
    const now = this.#context.host.clock.now();
    for (const [slot, since] of this.#waiting) {
      if (now < since + HEAD_START) return this.#timer.start(since + HEAD_START - now);
      this.#waiting.delete(slot);
      if (this.#isSolicited(slot)) this.#ask(slot, () => true);
    }
  }

  #ask(slot: number, chosen: (locator: Locator) => boolean): void {
    const { cache } = this.#context;
    if (!cache.table.has(slot)) return;
    const eid = cache.table.prefixOf(slot);
    const locators = cache.locators.get(cache.setOf(slot)).list().filter(chosen);
    for (const { address } of locators.slice(0, MAX_LOCATORS)) {
      if (!(address instanceof Address)) continue;
      this.#probes.send(address, eid, PATIENCE, (records) => {
        if (cache.table.find(eid) !== slot) return;
        for (const record of records ?? []) this.take(slot, record);
      });
    }
  }
}
