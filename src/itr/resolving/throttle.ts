/**
 * Slows the Map-Requests to a resolver that has answered none of very many. More would only flood it
 * as it comes back, and each takes memory while it waits. Any answer lifts the limit.
 */

import { Timer } from "../../host/clock.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import type { Context } from "../context.ts";
import { type Lookup, Need } from "./lookup.ts";
import { REQUEST_TIMEOUT, type Resolver, type ResolverSet } from "./resolver-set.ts";

/** So many EIDs are asked for at full speed without an answer. */
const WINDOW = 2048;
const TRICKLE = { perSecond: 200, burst: 10 };

/** A resolver that is only far away has answered by then. */
const PATIENCE = 250;

export class Throttle {
  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  readonly #again: (lookup: Lookup) => void;
  readonly #bucket: TokenBucket;
  readonly #timer: Timer;
  /** These wait as if their request had been sent and lost. */
  readonly #skipped: Lookup[] = [];

  /** `again` gets a lookup back that has been skipped. */
  constructor(context: Context, resolvers: ResolverSet, again: (lookup: Lookup) => void) {
    this.#context = context;
    this.#resolvers = resolvers;
    this.#again = again;
    this.#bucket = new TokenBucket(context.host.clock);
    this.#timer = new Timer(context.host.clock, () => this.release());
  }

  stop(): void {
    this.#timer.stop();
  }

  /** What to do with the next request for `resolver`. */
  judge(resolver: Resolver): "send" | "wait" | "skip" {
    if (resolver.unheard < WINDOW || this.#bucket.take(TRICKLE)) return "send";
    // It may live, and the ETRs that were asked for be dead.
    this.#resolvers.check(resolver);
    return this.#context.host.clock.now() - resolver.unheardSince < PATIENCE ? "wait" : "skip";
  }

  sent(resolver: Resolver, eids: number): void {
    if (resolver.unheard === 0) resolver.unheardSince = this.#context.host.clock.now();
    resolver.unheard += eids;
  }

  /** Returns whether `lookup` is kept. For misses, there is as much room as for their packets. */
  skip(lookup: Lookup): boolean {
    const isMiss = lookup.need === Need.entry && lookup.waiters.length === 0;
    if (isMiss && this.#skipped.length >= this.#context.settings.hold.packets) return false;
    lookup.open = true;
    this.#skipped.push(lookup);
    this.#timer.ensure(REQUEST_TIMEOUT);
    return true;
  }

  release(): void {
    for (const lookup of this.#skipped.splice(0)) this.#again(lookup);
  }
}
