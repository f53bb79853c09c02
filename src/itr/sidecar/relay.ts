/** Passes on the requests of an xTR that only the mapping system can answer in full. */

import { Timer } from "../../host/clock.ts";
import type { Address } from "../../wire/address.ts";
import type { Context } from "../cache/context.ts";
import type { ResolverSet } from "../resolving/resolver-set.ts";
import type { Resolver } from "../resolving/resolver.ts";

/** Longer than a round trip, and shorter than the xTR's own wait. */
const TIMEOUT = 500;
const MAX_WATCHED = 16_384;

interface Watched {
  readonly resolver: Resolver;
  readonly sentAt: number;
  fallBack(): void;
}

export class Relay {
  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  /** Oldest first. */
  readonly #watched = new Set<Watched>();
  readonly #timer: Timer;

  constructor(context: Context, resolvers: ResolverSet) {
    this.#context = context;
    this.#resolvers = resolvers;
    this.#timer = new Timer(context.host.clock, () => this.#review());
  }

  stop(): void {
    this.#timer.stop();
  }

  /**
   * Sends `ecm` upstream, untouched. The answer does not come this way, so the resolver is checked,
   * and `fallBack` is called if it is silent.
   */
  passOn(ecm: Uint8Array, from: Address, fallBack?: () => void): void {
    const { host, replier } = this.#context;
    const resolver = this.#resolvers.choose(0);
    if (resolver) {
      if (!replier.admit(from)) return;
      host.stats.counters.map_requests_forwarded++;
      host.send(ecm, resolver.settings.address, resolver.settings.port);
    }
    if (!fallBack) return void (resolver || host.stats.drops.no_resolver++);
    if (resolver?.state !== "up" || this.#watched.size >= MAX_WATCHED) return fallBack();
    this.#watched.add({ resolver, sentAt: host.clock.now(), fallBack });
    resolver.check();
    this.#timer.ensure(TIMEOUT);
  }

  #review(): void {
    const now = this.#context.host.clock.now();
    for (const watched of this.#watched) {
      const { resolver, sentAt } = watched;
      if (now < sentAt + TIMEOUT) return this.#timer.start(Math.ceil(sentAt + TIMEOUT - now));
      this.#watched.delete(watched);
      if (resolver.heardAt < sentAt) watched.fallBack();
    }
  }
}
