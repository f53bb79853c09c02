/** Has an entry that is in doubt confirmed when a packet uses it. One that is idle costs nothing. */

import { BoundedMap } from "../../host/bounded-map.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Context } from "../context.ts";
import { Backoff, type Pace } from "../freshness/backoff.ts";
import type { Probes } from "../probing/probes.ts";
import type { Reason } from "../reasons.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Scheduler } from "../resolving/scheduler.ts";
import { Mark, State } from "./states.ts";

/** It is "unsure" whether a locator that has never answered is dead or only filters probes. */
type Urgency = Pace | "unsure";

class Watch extends Backoff {
  /** What was last asked for. */
  eid: Prefix | undefined = undefined;
}

const MAX_WATCHES = 65_536;

/** Questions that are asked again, for all entries together. */
const REPEAT_RATE = { perSecond: 200, burst: 1000 };

/** Those that are asked early, in case that a silent locator is dead. */
const GUESS_RATE = { perSecond: 5, burst: 10 };

export class Revalidation {
  readonly #context: Context;
  readonly #scheduler: Scheduler;
  readonly #resolvers: ResolverSet;
  readonly #probes: Probes;
  readonly #repeats: TokenBucket;
  readonly #guesses: TokenBucket;
  /** By slot. */
  readonly #watches = new BoundedMap<number, Watch>(MAX_WATCHES);

  constructor(context: Context, scheduler: Scheduler, resolvers: ResolverSet, probes: Probes) {
    this.#context = context;
    this.#scheduler = scheduler;
    this.#resolvers = resolvers;
    this.#probes = probes;
    this.#repeats = new TokenBucket(context.host.clock);
    this.#guesses = new TokenBucket(context.host.clock);
    context.cache.listeners.add({
      leaving: (slot) => void this.#watches.delete(slot),
      unsettled: (slot) => this.#watches.get(slot)?.reset(),
    });
  }

  /** Lets the next packet of every entry ask at once. */
  reset(): void {
    this.#watches.clear();
  }

  /** A packet has used the entry. If no locator of it answers, `locator` is where it went. */
  used(slot: number, destination: Prefix, unanswered: boolean, locator?: Address): void {
    if (!unanswered && this.#context.cache.isSettled(slot)) return;
    let urgency = this.#urgencyOf(slot);
    if (unanswered && locator && this.#probes.work && urgency !== "urgent") {
      urgency = this.#probes.hasAnswered(locator) ? "urgent" : "unsure";
    }
    this.ask(slot, destination, urgency);
  }

  /** Asks for `eid`, which the entry matches, unless that entry was asked about too recently. */
  ask(slot: number, eid: Prefix, urgency: Urgency, reason: Reason = "revalidation"): void {
    const { host, cache } = this.#context;
    if (cache.servesStale || this.#resolvers.all.length === 0) return;
    if (this.#scheduler.isBacklogged()) return;
    let watch = this.#watches.get(slot);
    if (!watch) this.#watches.set(slot, watch = new Watch());
    // The last answer was for a part of the entry, and says nothing about the rest.
    else if (watch.eid && cache.table.match(watch.eid) !== slot) watch.reset();
    const now = host.clock.now();
    const due = watch.isDue(now, urgency === "urgent" ? urgency : "relaxed") ||
      urgency === "unsure" && watch.isEager(now) && this.#guesses.take(GUESS_RATE);
    if (!due || !watch.isNew && !this.#repeats.take(REPEAT_RATE)) return;
    watch.asked(now);
    watch.eid = eid.masked();
    this.#scheduler.want(eid, reason);
  }

  /** It is relaxed if the packets probably arrive. */
  #urgencyOf(slot: number): Urgency {
    const { cache } = this.#context;
    const state = cache.stateOf(slot);
    if (cache.hasMark(slot, Mark.placeholder) || state === State.solicited) return "urgent";
    return state === State.disputed || state <= State.followed || cache.isEstablished(slot)
      ? "relaxed"
      : "urgent";
  }
}
