/** Walks the map-cache a share at a time: refreshes the entries in use, and removes the expired. */

import { Timer } from "../../host/clock.ts";
import type { Context } from "../context.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import type { Revalidation } from "./revalidation.ts";
import { Mark } from "./states.ts";

const TICK = 250;

/** The pause between ticks while there is more work than one tick may do. */
const BUSY_TICK = 20;

/** A pass over the table takes this many ticks at most, unless it finds much to do. */
const TICKS_PER_PASS = 20;
const MIN_SHARE = 8192;

/** A used entry is refreshed in the last quarter of its life, but no earlier than this. */
const MAX_REFRESH_MARGIN = 120_000;

/** Entries removed or refreshed in one tick. */
const MAX_ACTIONS = 2048;

export interface SweeperParts {
  readonly scheduler: Scheduler;
  readonly resolvers: ResolverSet;
  readonly confirmer: Revalidation;
  /** Other tables that expire, a share at a time. */
  readonly others: readonly { sweep(): void }[];
}

export class Aging {
  readonly #context: Context;
  readonly #parts: SweeperParts;
  readonly #timer: Timer;
  #hand = 0;

  constructor(context: Context, parts: SweeperParts) {
    this.#context = context;
    this.#parts = parts;
    this.#timer = new Timer(context.host.clock, () => {
      for (const other of parts.others) other.sweep();
      this.#timer.start(this.#sweep() ? BUSY_TICK : TICK);
    });
  }

  start(): void {
    this.#timer.start(TICK);
  }

  stop(): void {
    this.#timer.stop();
  }

  /** Returns whether it stopped early. */
  #sweep(): boolean {
    const { cache } = this.#context;
    const { table } = cache;
    const now = cache.now();
    if (this.#hand >= table.slotLimit) this.#hand = 0;
    const share = Math.max(MIN_SHARE, table.slotLimit / TICKS_PER_PASS);
    const end = Math.min(this.#hand + share, table.slotLimit);
    for (let actions = 0; this.#hand < end; this.#hand++) {
      const slot = this.#hand;
      const left = cache.expiryOf(slot) - now;
      // Use that is long past is no reason for a refresh.
      if (left > MAX_REFRESH_MARGIN) cache.unmark(slot, Mark.used);
      if (left > MAX_REFRESH_MARGIN || !table.has(slot)) continue;
      if (actions === MAX_ACTIONS) return true;
      if (left <= 0) actions += Number(this.#retire(slot, -left));
      else if (this.#isDueForRefresh(slot, left)) {
        if (this.#parts.scheduler.isBacklogged()) return true;
        // If this request does not renew the entry, only another packet brings on the next.
        cache.unmark(slot, Mark.used);
        this.#parts.confirmer.ask(slot, table.prefixOf(slot), "relaxed", "refresh");
        actions++;
      }
    }
    return false;
  }

  #isDueForRefresh(slot: number, left: number): boolean {
    const { cache } = this.#context;
    return cache.hasMark(slot, Mark.used) && !cache.hasMark(slot, Mark.placeholder) &&
      this.#parts.resolvers.anyUp && left <= (cache.expiryOf(slot) - cache.learnedAt(slot)) / 4;
  }

  /** An expired entry goes only once it is known that it could be asked for again. */
  #retire(slot: number, overdue: number): boolean {
    const { cache } = this.#context;
    const { resolvers } = this.#parts;
    if (overdue < cache.settings.staleFor && resolvers.all.length > 0) {
      if (cache.isUsable(slot)) return false;
      if (resolvers.heardAt < cache.expiryOf(slot)) {
        for (const resolver of resolvers.all) resolver.check();
        return false;
      }
    }
    cache.remove(slot, "expired");
    return true;
  }
}
