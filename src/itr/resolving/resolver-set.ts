/** Which Map-Resolvers answer. */

import { Timer } from "../../host/clock.ts";
import { ownAddress, randomNonce } from "../../host/host.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import type { Address } from "../../wire/address.ts";
import { encodeEcm } from "../../wire/ecm.ts";
import { Prefix } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import type { Context } from "../context.ts";
import type { ResolverSettings } from "../settings.ts";
import { KeepAlive } from "./keep-alive.ts";

/** How long a Map-Request waits for its reply; also RFC 9301's least time between two for an EID. */
export const REQUEST_TIMEOUT = 1000;

/** A plain xTR would ask this often, and so find out as soon that the resolver is back. */
const DOWN_CHECK_INTERVAL = 1000;

/** For one that only a keep-alive has missed, until a packet or a request comes. */
const IDLE_CHECK_INTERVAL = 5000;

/** No site registers this, so the resolver itself answers, whatever the state of the ETRs. */
export const HEALTH_EID: Prefix = new Prefix(0, 4, 32);

export class Resolver {
  settings: ResolverSettings;
  /** "suspect": a request went unanswered, and a check will tell whose fault that was. */
  state: "up" | "suspect" | "down" = "up";
  heardAt = -Infinity;
  /** How many EIDs it has been asked for since then, and when for the first of them. */
  unheard = 0;
  unheardSince = 0;
  /** It has answered a Map-Bulk-Request, so it knows the bulk draft. */
  speaksBulk = false;
  check: { readonly nonce: bigint; readonly sentAt: number } | undefined;
  /** When it last spoke in a bulk connection, or about a subscription. */
  spokeAt = -Infinity;
  keepAliveNonce: bigint | undefined;
  /** The agent's `#work` when its keep-alives found it down. */
  idleAt: number | undefined;

  constructor(settings: ResolverSettings) {
    this.settings = settings;
  }

  get takesManyRecords(): boolean {
    const { multiRecord } = this.settings;
    return multiRecord === "auto" ? this.speaksBulk : multiRecord;
  }
}

export interface ResolverEvents {
  /** The last resolver has gone down, or the first has come back. */
  outageChanged(outage: boolean): void;
  left(resolver: Resolver): void;
  /** It answers again, after it was down or under suspicion. */
  returned(resolver: Resolver, wasDown: boolean): void;
}

export class ResolverSet {
  all: readonly Resolver[] = [];
  /** When any resolver last answered. */
  heardAt = -Infinity;

  readonly #context: Context;
  readonly #events: ResolverEvents;
  readonly #timer: Timer;
  /** Present once the agent runs. */
  #keepAlives: Map<Resolver, KeepAlive> | undefined;

  constructor(context: Context, events: ResolverEvents) {
    this.#context = context;
    this.#events = events;
    this.#timer = new Timer(context.host.clock, () => this.#review());
  }

  readonly checkpoint: Checkpoint<"resolvers"> = {
    name: "resolvers",
    early: true,
    save: () =>
      this.all.map(({ settings: { address, port }, state, speaksBulk }) => [
        `${address}`,
        port,
        state,
        speaksBulk,
      ]),
    restore: (saved) => {
      for (const [address, port, state, speaksBulk] of saved) {
        const resolver = this.find(parseAddress(address), port);
        if (!resolver) continue;
        Object.assign(resolver, { state, speaksBulk });
        if (state !== "up") this.check(resolver);
      }
      this.#updateOutage();
    },
  };

  get anyUp(): boolean {
    return this.all.some(({ state }) => state === "up");
  }

  configure(): void {
    this.all = this.#context.settings.resolvers.map((settings) => {
      const known = this.find(settings.address, settings.port) ?? new Resolver(settings);
      known.settings = settings;
      return known;
    });
    if (this.#keepAlives) this.watch();
    this.#updateOutage();
  }

  /** Starts the keep-alives, which a spare must not send. */
  watch(): void {
    const before = this.#keepAlives;
    this.#keepAlives = new Map(
      this.all.map((each) => [each, before?.get(each) ?? this.#keepAlive(each)]),
    );
    for (const [resolver, each] of before ?? []) if (!this.#keepAlives.has(resolver)) each.stop();
  }

  stop(): void {
    this.#timer.stop();
    for (const each of this.#keepAlives?.values() ?? []) each.stop();
  }

  find(address: Address, port: number): Resolver | undefined {
    return this.all.find(({ settings }) =>
      settings.address.equals(address) && settings.port === port
    );
  }

  /** The first that answers, in the order of the config; each retry takes the next. */
  choose(retries: number): Resolver | undefined {
    const up = this.all.filter(({ state }) => state === "up");
    const choices = up.length > 0 ? up : this.all;
    return choices[retries % choices.length];
  }

  /** The resolvers that answer, apart from one. */
  othersThan(resolver: Resolver): Resolver[] {
    return this.all.filter((each) => each !== resolver && each.state === "up");
  }

  heard(resolver: Resolver): void {
    const { host } = this.#context;
    const before = resolver.state;
    this.heardAt = resolver.heardAt = host.clock.now();
    resolver.state = "up";
    resolver.unheard = 0;
    resolver.check = resolver.idleAt = undefined;
    if (before === "down") {
      host.log("resolver_up", `resolver ${resolver.settings.address} answers again`);
      this.#updateOutage();
    }
    if (before !== "up") this.#events.returned(resolver, before === "down");
  }

  /** A request sent at `sentAt` got no reply. */
  unanswered(resolver: Resolver, sentAt: number): void {
    if (resolver.state !== "up" || resolver.heardAt >= sentAt) return;
    resolver.state = "suspect";
    this.check(resolver);
  }

  /** Finds out whether the resolvers still answer. */
  checkAll(): void {
    for (const resolver of this.all) this.check(resolver);
  }

  /** Repeats the checks that are open, without waiting for their turn. */
  recheck(): void {
    for (const resolver of this.all) if (resolver.check) this.#ask(resolver, resolver.check.nonce);
  }

  /** Whether `nonce` belonged to a check. The records of such a reply are not used. */
  takeReply(nonce: bigint): boolean {
    const resolver = this.all.find((each) =>
      each.check?.nonce === nonce || each.keepAliveNonce === nonce
    );
    if (!resolver) return false;
    if (resolver.keepAliveNonce === nonce) resolver.keepAliveNonce = undefined;
    this.heard(resolver);
    return true;
  }

  check(resolver: Resolver): void {
    if (!resolver.check) this.#ask(resolver, randomNonce(this.#context.host));
  }

  /** Grows with each packet and each request. */
  get #work(): number {
    const { hits, misses, map_requests_answered, map_requests_sent, map_requests_forwarded } =
      this.#context.host.stats.counters;
    return hits + misses + map_requests_answered + map_requests_sent + map_requests_forwarded;
  }

  #keepAlive(resolver: Resolver): KeepAlive {
    const { host } = this.#context;
    return new KeepAlive(host.clock, {
      // A connection proves that it runs, but only a Map-Reply that Map-Requests get there.
      aliveAt: () =>
        resolver.heardAt === -Infinity ? -Infinity : Math.max(resolver.heardAt, resolver.spokeAt),
      inDoubt: () => resolver.check !== undefined,
      ask: () => this.#send(resolver, resolver.keepAliveNonce ??= randomNonce(host)),
      died: () => {
        resolver.idleAt = this.#work;
        resolver.check = { nonce: resolver.keepAliveNonce!, sentAt: -Infinity };
        this.#review();
      },
    });
  }

  #ask(resolver: Resolver, nonce: bigint): void {
    resolver.check = { nonce, sentAt: this.#context.host.clock.now() };
    this.#send(resolver, nonce);
    this.#timer.ensure(REQUEST_TIMEOUT / 4);
  }

  #send({ settings: { address, port } }: Resolver, nonce: bigint): void {
    const { host } = this.#context;
    const request = { nonce, itrRlocs: [ownAddress(host, address)], eids: [HEALTH_EID] };
    host.send(encodeEcm(request, host.controlPort), address, port);
  }

  #review(): void {
    const { host } = this.#context;
    for (const resolver of this.all) {
      const waited = host.clock.now() - (resolver.check?.sentAt ?? Infinity);
      if (waited >= REQUEST_TIMEOUT && resolver.state !== "down") {
        resolver.state = "down";
        host.log("resolver_down", `resolver ${resolver.settings.address} does not answer`);
        this.#events.left(resolver);
        this.#updateOutage();
      }
      if (waited >= (resolver.idleAt === this.#work ? IDLE_CHECK_INTERVAL : DOWN_CHECK_INTERVAL)) {
        // The nonce stays, so that a slow resolver is heard too.
        this.#ask(resolver, resolver.check!.nonce);
      }
      if (resolver.check) this.#timer.ensure(REQUEST_TIMEOUT / 4);
    }
  }

  #updateOutage(): void {
    const { cache } = this.#context;
    const outage = this.all.length > 0 && this.all.every(({ state }) => state === "down");
    if (outage !== cache.servesStale) this.#events.outageChanged(outage);
  }
}
