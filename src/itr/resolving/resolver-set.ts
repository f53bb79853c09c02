/** The configured Map-Resolvers: which one to ask, and whether there is an outage of them all. */

import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import type { Context } from "../cache/context.ts";
import { Resolver, type ResolverState } from "./resolver.ts";
import { ResolverSubscriptions } from "./subscribing/subscriptions.ts";

export interface ResolverEvents {
  /** All resolvers are now down, or one of them answers again. */
  outageChanged(outage: boolean): void;
  wentDown(resolver: Resolver): void;
  /** The resolver answers again, after it was down or suspect. */
  returned(resolver: Resolver, wasDown: boolean): void;
  /** What the resolver has said is no longer all subscribed to. */
  subscriptionsLost(resolver: Resolver): void;
}

export class ResolverSet {
  /** In the order of the config. The first one's word goes before that of the others. */
  all: readonly Resolver[] = [];
  /** There are resolvers, and all are down. */
  outage = false;

  readonly #context: Context;
  readonly #events: ResolverEvents;
  #running = false;

  constructor(context: Context, events: ResolverEvents) {
    this.#context = context;
    this.#events = events;
  }

  readonly checkpoint: Checkpoint<"resolvers"> = {
    name: "resolvers",
    early: true,
    save: () =>
      this.all.map((
        { settings: { address, port }, state, speaksBulk },
      ) => [`${address}`, port, state, speaksBulk]),
    restore: (saved) => {
      for (const [address, port, state, speaksBulk] of saved) {
        const resolver = this.#find(parseAddress(address), port);
        if (!resolver) continue;
        resolver.speaksBulk = speaksBulk;
        resolver.restore(state);
      }
      this.#updateOutage();
    },
  };

  get anyUp(): boolean {
    return this.all.some(({ state }) => state === "up");
  }

  /** When any resolver last answered. */
  get heardAt(): number {
    return Math.max(...this.all.map(({ heardAt }) => heardAt));
  }

  /** Follows the settings, at the start and after each reload. */
  configure(): void {
    const before = this.all;
    this.all = this.#context.settings.resolvers.map((settings) => {
      const resolver: Resolver = this.#find(settings.address, settings.port) ??
        new Resolver(this.#context, settings, (state) => this.#changed(resolver, state));
      resolver.settings = settings;
      this.#configureSubscriptions(resolver);
      return resolver;
    });
    for (const resolver of before) if (!this.all.includes(resolver)) resolver.stop();
    if (this.#running) this.start();
    this.#updateOutage();
  }

  start(): void {
    this.#running = true;
    for (const resolver of this.all) resolver.start();
  }

  stop(): void {
    for (const resolver of this.all) resolver.stop();
  }

  /** The first that answers, in the order of the config. Each retry takes the next. */
  choose(retries: number): Resolver | undefined {
    const up = this.all.filter(({ state }) => state === "up");
    const choices = up.length > 0 ? up : this.all;
    return choices[retries % choices.length];
  }

  /** The resolvers that answer, apart from one. */
  othersThan(resolver: Resolver): Resolver[] {
    return this.all.filter((each) => each !== resolver && each.state === "up");
  }

  /** Whether the first resolver publishes the changes of `eid` to us. */
  publishes(eid: Prefix): boolean {
    return this.all[0]?.subscriptions?.covers(eid) === true;
  }

  #find(address: Address, port: number): Resolver | undefined {
    return this.all.find(({ settings }) =>
      settings.address.equals(address) && settings.port === port
    );
  }

  #configureSubscriptions(resolver: Resolver): void {
    const { subscriptions, settings: { subscribeKey } } = resolver;
    if (subscribeKey && subscriptions?.key.equals(subscribeKey)) return;
    subscriptions?.stop();
    resolver.subscriptions = subscribeKey &&
      new ResolverSubscriptions(
        this.#context,
        resolver,
        () => this.#events.subscriptionsLost(resolver),
      );
  }

  #changed(resolver: Resolver, before: ResolverState): void {
    const { host } = this.#context;
    const { state, settings: { address } } = resolver;
    if (state === "suspect" || !this.all.includes(resolver)) return;
    if (state === "down") {
      host.log("resolver_down", `resolver ${address} does not answer`);
      this.#events.wentDown(resolver);
    } else if (before === "down") host.log("resolver_up", `resolver ${address} answers again`);
    this.#updateOutage();
    if (state === "up") this.#events.returned(resolver, before === "down");
  }

  #updateOutage(): void {
    const before = this.outage;
    this.outage = this.all.length > 0 && this.all.every(({ state }) => state === "down");
    if (this.outage !== before) this.#events.outageChanged(this.outage);
  }
}
