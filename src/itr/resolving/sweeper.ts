/** Walks the map-cache a share at a time: refreshes, expires and re-validates entries. */

import { Timer } from "../../host/clock.ts";
import { Mark } from "../../table/map-cache.ts";
import type { Context } from "../context.ts";
import { Need, type Resolver } from "./resolver.ts";
import type { ResolverSet } from "./resolver-set.ts";

const TICK = 250;

/** The pause between ticks while there is more work than one tick may do. */
const BUSY_TICK = 20;

/** A pass over the table takes this many ticks at most, unless it finds much to do. */
const TICKS_PER_PASS = 20;
const MIN_SHARE = 8192;

/** A used entry is refreshed in the last quarter of its life, but no earlier than this. */
const MAX_REFRESH_MARGIN = 120_000;

/** Per tick: entries removed or refreshed, and entries re-validated. */
const MAX_ACTIONS = 2048;
const MAX_REVALIDATIONS = 64;

/** Background work pauses while this many lookups wait, so that misses do not queue behind it. */
const MAX_BACKLOG = 512;

export class Sweeper {
  readonly #context: Context;
  readonly #resolver: Resolver;
  readonly #resolvers: ResolverSet;
  readonly #timer: Timer;
  #expiryHand = 0;
  #doubtHand = 0;
  /** What the doubt hand looks for. Stale entries get a pass of their own first. */
  #seeking: number = Mark.stale;

  constructor(context: Context, resolver: Resolver, resolvers: ResolverSet) {
    this.#context = context;
    this.#resolver = resolver;
    this.#resolvers = resolvers;
    this.#timer = new Timer(context.host.clock, () => this.#tick());
  }

  start(): void {
    this.#timer.start(TICK);
  }

  stop(): void {
    this.#timer.stop();
  }

  /** A resolver is back. */
  staleFirst(): void {
    this.#doubtHand = 0;
    this.#seeking = Mark.stale;
    this.#timer.start(0);
  }

  #tick(): void {
    const share = Math.max(MIN_SHARE, this.#context.cache.table.slotLimit / TICKS_PER_PASS);
    const revalidating = this.#resolvers.anyUp && this.#revalidate(share);
    this.#timer.start(this.#expire(share) || revalidating ? BUSY_TICK : TICK);
  }

  get #mayAsk(): boolean {
    const { size, backlog } = this.#resolver;
    return backlog < MAX_BACKLOG && size < this.#context.settings.maxLookups / 2;
  }

  /** Returns whether it stopped early. */
  #expire(share: number): boolean {
    const { cache } = this.#context;
    const { table } = cache;
    const now = cache.now();
    if (this.#expiryHand >= table.slotLimit) this.#expiryHand = 0;
    const end = Math.min(this.#expiryHand + share, table.slotLimit);
    for (let actions = 0; this.#expiryHand < end; this.#expiryHand++) {
      const slot = this.#expiryHand;
      const left = cache.expiryOf(slot) - now;
      if (left > MAX_REFRESH_MARGIN || !table.has(slot)) continue;
      if (actions === MAX_ACTIONS) return true;
      if (left <= 0) actions += Number(this.#retire(slot, -left));
      else if (this.#isDueForRefresh(slot, left)) {
        if (!this.#mayAsk) return true;
        this.#resolver.resolve(table.prefixOf(slot), Need.reply);
        actions++;
      }
    }
    return false;
  }

  #isDueForRefresh(slot: number, left: number): boolean {
    const { cache } = this.#context;
    return cache.hasMark(slot, Mark.used) && this.#resolvers.anyUp &&
      left <= (cache.expiryOf(slot) - cache.learnedAt(slot)) / 4;
  }

  /** An expired entry goes only once it is known that it could be asked for again. */
  #retire(slot: number, overdue: number): boolean {
    const { cache } = this.#context;
    const resolvers = this.#resolvers;
    if (overdue < cache.settings.staleFor && resolvers.all.length > 0) {
      if (cache.servesStale) cache.mark(slot, Mark.stale);
      if (cache.hasMark(slot, Mark.stale)) return false;
      if (resolvers.heardAt < cache.expiryOf(slot)) {
        resolvers.checkAll();
        return false;
      }
    }
    cache.remove(slot, "expired");
    return true;
  }

  /** Returns whether it stopped early. */
  #revalidate(share: number): boolean {
    const { cache } = this.#context;
    const { table } = cache;
    if (this.#doubtHand >= table.slotLimit) {
      this.#doubtHand = 0;
      this.#seeking = Mark.stale | Mark.doubted;
    }
    const end = Math.min(this.#doubtHand + share, table.slotLimit);
    for (let asked = 0; this.#doubtHand < end; this.#doubtHand++) {
      const slot = this.#doubtHand;
      if (!cache.hasMark(slot, this.#seeking) || !table.has(slot)) continue;
      if (asked++ === MAX_REVALIDATIONS || !this.#mayAsk) return true;
      this.#resolver.resolve(table.prefixOf(slot), Need.reply);
    }
    return false;
  }
}
