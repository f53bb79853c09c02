/**
 * Asks the ETRs of a mapping which of their own locators they have lost or regained, so that a site with
 * two uplinks fails over while the mapping system does not answer.
 */

import { NONE } from "../../table/columns.ts";
import { Address } from "../../wire/address.ts";
import type { Locator } from "../../wire/locators.ts";
import type { Context } from "../cache/context.ts";
import type { Effect, Handle } from "../cache/events.ts";
import { State } from "../cache/states.ts";
import type { Probes } from "./probes.ts";

/** After an SMR, the mapping system has this long to answer before the ETRs are asked. */
const HEAD_START = 300;
const MAX_WAITING = 4096;
const MAX_LOCATORS = 8;

export class LostLocators {
  readonly #context: Context;
  readonly #probes: Probes;
  /** The solicited entries that wait out the head start. */
  readonly #waiting = new Set<Handle>();

  constructor(context: Context, probes: Probes) {
    this.#context = context;
    this.#probes = probes;
  }

  invalidated({ handle, state }: Effect<"invalidated">): void {
    const { host, cache } = this.#context;
    if (state !== State.solicited || !this.#isSolicited(cache.slotOf(handle))) return;
    if (this.#waiting.has(handle) || this.#waiting.size >= MAX_WAITING) return;
    this.#waiting.add(handle);
    host.clock.after(HEAD_START, () => {
      this.#waiting.delete(handle);
      if (this.#isSolicited(cache.slotOf(handle))) this.#ask(cache.slotOf(handle), () => true);
    });
  }

  /** A locator of the entry in `slot` is down. A locator that was said to be lost may be back. */
  askLost(slot: number): void {
    this.#ask(slot, ({ reachable }) => !reachable);
  }

  #isSolicited(slot: number): boolean {
    const { cache, settings } = this.#context;
    return settings.probeInterval !== undefined && slot !== NONE &&
      cache.stateOf(slot) === State.solicited && cache.usesOf(slot) > 0 &&
      cache.locators.countOf(cache.setOf(slot)) > 1;
  }

  #ask(slot: number, chosen: (locator: Locator) => boolean): void {
    const { cache, cacheOwner } = this.#context;
    const { eid, locators } = cache.recordWithTtl(slot, 0);
    for (const { address: from } of locators.list().filter(chosen).slice(0, MAX_LOCATORS)) {
      if (!(from instanceof Address)) continue;
      this.#probes.send(
        from,
        eid,
        "locator-status",
        (records) => cacheOwner.apply({ kind: "probe-reply", eid, from, records, routine: false }),
      );
    }
  }
}
