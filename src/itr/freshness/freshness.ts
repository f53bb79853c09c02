/** Keeps the map-cache, and what the xTRs have from it, right. docs/protocol.md gives the model. */

import { Timer } from "../../host/clock.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import { Aging } from "../cache/aging.ts";
import { HoldDown } from "../cache/hold-down.ts";
import { Invalidation } from "../cache/invalidation.ts";
import { Revalidation } from "../cache/revalidation.ts";
import { WithdrawalChecks } from "../cache/withdrawal-checks.ts";
import type { Context } from "../context.ts";
import type { Probes } from "../probing/probes.ts";
import type { RlocProber } from "../probing/rloc-prober.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import { Advertiser } from "../sidecar/advertiser.ts";
import { type Walk, Walks } from "./walks.ts";

/** By this time after its return, a Map-Server has heard from every ETR that registers each minute. */
const REFILL_TIME = 65_000;

/** After a hand-over, what was followed stays confirmed while it is copied again, up to this long. */
const LONGEST_BRIDGE = 10_000;

/** The answer to `+follow` may come this much later than the end of the copy. */
const FOLLOW_DELAY = 100;

export interface FreshnessParts {
  readonly scheduler: Scheduler;
  readonly resolvers: ResolverSet;
  readonly probes: Probes;
  readonly prober: RlocProber;
}

export class Freshness {
  readonly confirmer: Revalidation;
  readonly scheduler: Scheduler;
  readonly advertiser: Advertiser;
  readonly hints: Invalidation;
  readonly holdDown: HoldDown;

  readonly #context: Context;
  readonly #walks: Walks;
  readonly #disputes: WithdrawalChecks;
  readonly #sweeper: Aging;
  readonly #refill: Timer;
  readonly #bridge: Timer;
  #returnedAt = 0;

  constructor(context: Context, { scheduler, resolvers, probes, prober }: FreshnessParts) {
    this.#context = context;
    const confirmer = this.confirmer = new Revalidation(context, scheduler, resolvers, probes);
    this.scheduler = scheduler;
    const walks = this.#walks = new Walks(context, scheduler);
    const advertiser = this.advertiser = new Advertiser(context, resolvers, scheduler, walks);
    this.hints = new Invalidation(context, scheduler, walks, advertiser);
    this.holdDown = new HoldDown(context, probes, advertiser);
    this.#disputes = new WithdrawalChecks(context, probes, prober, advertiser);
    this.#refill = new Timer(context.host.clock, () => this.hints.refilled(this.#returnedAt));
    this.#bridge = new Timer(context.host.clock, () => this.#endBridges());
    const others = [advertiser, this.holdDown];
    this.#sweeper = new Aging(context, { scheduler, resolvers, confirmer, others });
  }

  get checkpoints(): Checkpoint[] {
    return [
      this.#checkpoint,
      this.scheduler.checkpoint,
      this.holdDown.checkpoint,
      this.advertiser.checkpoint,
    ];
  }

  readonly #checkpoint: Checkpoint<"freshness"> = {
    name: "freshness",
    save: () => {
      const { staleUntil, restartGraceUntil, sources } = this.#context.cache;
      return {
        staleUntil,
        forgetfulUntil: restartGraceUntil,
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
      cache.restartGraceUntil = forgetfulUntil + shift;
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
      if (!planned) this.advertiser.recheckAll();
    },
  };

  start(): void {
    this.#sweeper.start();
  }

  stop(): void {
    const timers = [this.#refill, this.#bridge];
    for (const part of [this.#sweeper, this.#walks, this.advertiser, ...timers]) {
      part.stop();
    }
  }

  /** The map-cache has been emptied. What the xTRs hold is still known. */
  cacheCleared(): void {
    this.confirmer.reset();
    this.#disputes.clear();
    this.holdDown.clear();
  }

  /**
   * The entries in `prefix` have been cleared. The xTRs' packets do not come this way, so nothing else
   * would ask for what they hold, or correct it. Returns whether they hold any.
   */
  partCleared(prefix: Prefix): boolean {
    this.holdDown.clear(prefix);
    const held = this.advertiser.xtrs.some(({ advertised }) =>
      !advertised.table.slots(prefix).next().done
    );
    if (held) this.#walks.add(this.#askForTold(prefix));
    return held;
  }

  *#askForTold(within: Prefix): Walk {
    const { cache } = this.#context;
    for (const { advertised } of this.advertiser.xtrs) {
      for (const held of advertised.table.slots(within)) {
        if (advertised.until(held) > cache.now()) {
          this.scheduler.want(advertised.table.prefixOf(held), "cleared");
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
    this.hints.outageEnded();
    if (!this.#refill.running) this.#returnedAt = cache.now();
    this.#refill.start(REFILL_TIME);
  }

  /** The followed Map-Server has gone, so changes go unheard; and it may come back empty. */
  streamBroke(server: Address): void {
    this.hints.resolverLeft(server);
    this.resolverWasSilent();
    this.advertiser.recheckAll();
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
      else this.advertiser.recheckDoubtful();
    }
  }

  /** It may have restarted. */
  resolverWasSilent(): void {
    const { cache } = this.#context;
    cache.restartGraceUntil = cache.now() + REGISTRATION_GRACE;
  }
}
