/** Keeps the map-cache, and what the xTRs have from it, right. docs/protocol.md gives the model. */

import { Timer } from "../../host/clock.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import { Sweeper } from "../cache/aging.ts";
import { Shelf } from "../cache/hold-down.ts";
import { Hints } from "../cache/invalidation.ts";
import { Confirmer } from "../cache/revalidation.ts";
import { Disputes } from "../cache/withdrawal-checks.ts";
import type { Context } from "../context.ts";
import type { Probes } from "../probing/probes.ts";
import type { RlocProber } from "../probing/rloc-prober.ts";
import { Errands } from "../resolving/background-queries.ts";
import { Need } from "../resolving/lookup.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Resolver } from "../resolving/scheduler.ts";
import { XtrKeeper } from "../sidecar/advertiser.ts";
import { type Walk, Walks } from "./walks.ts";

/** By this time after its return, a Map-Server has heard from every ETR that registers each minute. */
const REFILL_TIME = 65_000;

/** After a hand-over, what was followed stays confirmed while it is copied again, up to this long. */
const LONGEST_BRIDGE = 10_000;

/** The answer to `+follow` may come this much later than the end of the copy. */
const FOLLOW_DELAY = 100;

/** The operator gets this long to see the result, or to clear more, before entries come back. */
const CLEARED_PAUSE = 5000;

export interface FreshnessParts {
  readonly resolver: Resolver;
  readonly resolvers: ResolverSet;
  readonly probes: Probes;
  readonly prober: RlocProber;
}

export class Freshness {
  readonly confirmer: Confirmer;
  readonly errands: Errands;
  readonly keeper: XtrKeeper;
  readonly hints: Hints;
  readonly shelf: Shelf;

  readonly #context: Context;
  readonly #walks: Walks;
  readonly #disputes: Disputes;
  readonly #sweeper: Sweeper;
  readonly #refill: Timer;
  readonly #bridge: Timer;
  #returnedAt = 0;

  constructor(context: Context, { resolver, resolvers, probes, prober }: FreshnessParts) {
    this.#context = context;
    const confirmer = this.confirmer = new Confirmer(context, resolver, resolvers, probes);
    const errands = this.errands = new Errands(context, resolver, resolvers);
    const walks = this.#walks = new Walks(context, errands);
    const keeper = this.keeper = new XtrKeeper(context, resolvers, errands, walks);
    this.hints = new Hints(context, errands, walks, keeper);
    this.shelf = new Shelf(context, probes, keeper);
    this.#disputes = new Disputes(context, probes, prober, keeper);
    this.#refill = new Timer(context.host.clock, () => this.hints.refilled(this.#returnedAt));
    this.#bridge = new Timer(context.host.clock, () => this.#endBridges());
    const others = [keeper, this.shelf];
    this.#sweeper = new Sweeper(context, { resolver, resolvers, confirmer, others });
  }

  get checkpoints(): Checkpoint[] {
    return [
      this.#checkpoint,
      this.errands.checkpoint,
      this.shelf.checkpoint,
      this.keeper.checkpoint,
    ];
  }

  readonly #checkpoint: Checkpoint<"freshness"> = {
    name: "freshness",
    save: () => {
      const { staleUntil, forgetfulUntil, sources } = this.#context.cache;
      return {
        staleUntil,
        forgetfulUntil,
        returnedAt: this.#refill.running ? this.#returnedAt : undefined,
        followed: sources.followed().map(([address, since]) => [`${address}`, since]),
      };
    },
    restore: ({ staleUntil, forgetfulUntil, returnedAt, followed }, { shift, planned }) => {
      const { cache } = this.#context;
      // Whether there is an outage now is for the resolvers to say, which may be others.
      if (!cache.servesStale) {
        cache.staleUntil = Math.min(staleUntil + shift, cache.now() + REGISTRATION_GRACE);
      }
      cache.forgetfulUntil = forgetfulUntil + shift;
      if (returnedAt !== undefined) {
        this.#returnedAt = returnedAt + shift;
        this.#refill.start(Math.max(0, this.#returnedAt + REFILL_TIME - cache.now()));
      }
      for (const [server, since] of followed) {
        cache.sources.setFollowed(parseAddress(server), Infinity);
        if (!planned || since === Infinity) continue;
        cache.sources.bridge(parseAddress(server), since + shift);
        this.#bridge.start(LONGEST_BRIDGE);
      }
      if (!planned) this.keeper.recheckAll();
    },
  };

  start(): void {
    this.#sweeper.start();
  }

  stop(): void {
    const timers = [this.#refill, this.#bridge];
    for (const part of [this.#sweeper, this.#walks, this.errands, this.keeper, ...timers]) {
      part.stop();
    }
  }

  /** The map-cache has been emptied. What the xTRs hold is still known. */
  cacheCleared(): void {
    this.confirmer.reset();
    this.#disputes.clear();
    this.shelf.clear();
  }

  /**
   * The entries in `prefix` have been cleared. The xTRs' packets do not come this way, so nothing else
   * would ask for what they hold, or correct it. Returns whether they hold any.
   */
  partCleared(prefix: Prefix): boolean {
    this.shelf.clear(prefix);
    const held = this.keeper.xtrs.some(({ told }) => !told.table.slots(prefix).next().done);
    if (held) this.#walks.add(this.#askForTold(prefix));
    return held;
  }

  *#askForTold(within: Prefix): Walk {
    const { cache } = this.#context;
    const notBefore = cache.now() + CLEARED_PAUSE;
    for (const { told } of this.keeper.xtrs) {
      for (const held of told.table.slots(within)) {
        if (told.until(held) > cache.now()) {
          this.errands.add(told.table.prefixOf(held), Need.reply, notBefore);
        }
        yield;
      }
    }
  }

  /** No resolver answers, or one does again. */
  outageChanged(outage: boolean): void {
    const { cache } = this.#context;
    // A Map-Server that returns may be empty until its ETRs have registered again.
    cache.staleUntil = outage ? Infinity : cache.now() + REGISTRATION_GRACE;
    if (outage) return;
    this.confirmer.reset();
    this.errands.resume();
    this.hints.outageEnded();
    if (!this.#refill.running) this.#returnedAt = cache.now();
    this.#refill.start(REFILL_TIME);
  }

  /** The followed Map-Server has gone, so changes go unheard; and it may come back empty. */
  streamBroke(server: Address): void {
    this.hints.resolverLeft(server);
    this.resolverWasSilent();
    this.keeper.recheckAll();
  }

  /** A copy from the first resolver has ended, well or not. */
  copyEnded(): void {
    if (this.#bridge.running) this.#bridge.start(FOLLOW_DELAY);
  }

  /** What the new copy has not brought again was withdrawn while nobody followed. */
  #endBridges(): void {
    const { sources } = this.#context.cache;
    for (const server of sources.endBridges()) {
      if (sources.followedSince(sources.numberOf(server)) === Infinity) this.streamBroke(server);
      else this.keeper.recheckDoubtful();
    }
  }

  /** It may have restarted. */
  resolverWasSilent(): void {
    const { cache } = this.#context;
    cache.forgetfulUntil = cache.now() + REGISTRATION_GRACE;
  }
}
