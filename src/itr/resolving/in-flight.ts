/** The Map-Requests that are on their way: their nonces, their replies and their timeouts. */

import { BoundedMap } from "../../host/bounded-map.ts";
import { Timer } from "../../host/clock.ts";
import { type Host, liveRlocs, ownAddress, randomNonce } from "../../host/host.ts";
import type { Address } from "../../wire/address.ts";
import type { Eid } from "../../wire/afi.ts";
import { encodeEcm } from "../../wire/ecm.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { isRefusal } from "../../wire/pubsub.ts";
import { isMapping, type Mapping, type MappingRecord } from "../../wire/record.ts";
import { sourceDestOf } from "../../wire/source-dest.ts";
import type { Context } from "../context.ts";
import type { Peer } from "../peers/peer-list.ts";
import { mappingsIn } from "./keyed-records.ts";
import { Query } from "./query.ts";
import { REQUEST_TIMEOUT, Resolver, type ResolverSet } from "./resolver-set.ts";

export type Target = Resolver | Peer;

export interface Flight {
  readonly target: Target;
  readonly eids: readonly Prefix[];
  readonly smrInvoked: boolean;
  readonly sourceEid?: Eid;
  /** May be called again, for records that come late or in a further message. */
  answered(records: readonly Mapping[], keyed: readonly MappingRecord[]): void;
  /** Its time is up, whether or not it was answered. */
  ended?(): void;
}

/** Decides which requests subscribe (RFC 9437). */
export interface Subscribing {
  subscribesAt(resolver: Resolver): boolean;
  /** The nonce with which to subscribe, or undefined for a plain request. */
  nonceFor(resolver: Resolver, eid: Prefix): bigint | undefined;
  /** Whether the changes of `eid` are published to us. */
  covers(eid: Prefix): boolean;
}

interface Sent {
  readonly flight: Flight;
  readonly query: Query;
  /** It has the N bit, and no answer yet. */
  subscribes: boolean;
}

/** A reply is still taken this long after its request. */
const LATE_LIMIT = 4000;
const MAX_LATE = 4096;
const TICK = 50;

export class RequestsInFlight {
  subscriber: Subscribing | undefined;

  readonly #context: Context;
  readonly #host: Host;
  readonly #resolvers: ResolverSet;
  /** By nonce, oldest first. */
  readonly #open = new Map<bigint, Sent>();
  readonly #late = new BoundedMap<bigint, Sent>(MAX_LATE);
  /** Those whose last reply had the M bit. */
  readonly #unfinished = new Map<Sent, number>();
  readonly #ticker: Timer;

  constructor(context: Context, resolvers: ResolverSet) {
    const host = this.#host = context.host;
    this.#context = context;
    this.#resolvers = resolvers;
    this.#ticker = new Timer(host.clock, () => this.#tick());
  }

  stop(): void {
    this.#ticker.stop();
  }

  send(flight: Flight, plain = false): void {
    const host = this.#host;
    const { target, eids, smrInvoked, sourceEid } = flight;
    const to = addressOf(target);
    const offered = !plain && target instanceof Resolver && eids.length === 1
      ? this.subscriber?.nonceFor(target, eids[0])
      : undefined;
    const subscribes = offered !== undefined;
    let nonce = offered ?? randomNonce(host);
    // Nonces that grow have fewer random bits, and two may meet.
    while (this.#sent(nonce)) nonce = BigInt.asUintN(64, nonce + 1n);
    this.#open.set(nonce, { flight, query: new Query(to, eids, host.clock.now()), subscribes });
    const own = ownAddress(host, to);
    const itrRlocs = [own, ...liveRlocs(host).filter((rloc) => !rloc.equals(own))];
    const request = { nonce, itrRlocs, eids, smrInvoked, sourceEid };
    if (subscribes) {
      Object.assign(request, { notify: [true], identity: this.#context.settings.identity });
    }
    const port = target instanceof Resolver ? target.settings.port : host.controlPort;
    host.send(encodeEcm(request, host.controlPort), to, port);
    host.stats.counters.map_requests_sent++;
    this.#ticker.ensure(TICK);
  }

  /** What the request with this nonce subscribes to, unless it has been answered. */
  subscribing(nonce: bigint): { resolver: Resolver; eid: Prefix } | undefined {
    const sent = this.#sent(nonce);
    if (!sent?.subscribes) return undefined;
    return { resolver: sent.flight.target as Resolver, eid: sent.flight.eids[0] };
  }

  /** The Map-Notify for a request that is `subscribing`. */
  takeConfirmation(confirmation: MapReply, from: Address): void {
    this.#sent(confirmation.nonce)!.subscribes = false;
    this.takeReply(confirmation, from);
  }

  /** The answer to a subscription is of no use, so the question goes out again without one. */
  askPlainly(nonce: bigint): void {
    const { flight } = this.#sent(nonce)!;
    // One that is late has been asked again already.
    if (this.#open.delete(nonce)) this.send(flight, true);
    else this.#late.delete(nonce);
  }

  #sent(nonce: bigint): Sent | undefined {
    return this.#open.get(nonce) ?? this.#late.get(nonce);
  }

  /** Whether `reply` answers one of our requests. */
  takeReply(reply: MapReply, from: Address): boolean {
    const host = this.#host;
    const sent = this.#sent(reply.nonce);
    if (!sent) return false;
    const { query, flight: { target } } = sent;
    // An ETR may answer for a resolver, but nobody for a peer.
    if (target instanceof Resolver) this.#resolvers.heard(target);
    else if (!from.equals(query.to)) return false;
    host.stats.counters.map_replies_received++;
    if (sent.subscribes) host.stats.counters.subscriptions_declined++;
    // That is an order to drop only if a plain request gets it too.
    if (sent.subscribes && reply.records.some(isRefusal)) {
      this.askPlainly(reply.nonce);
      return true;
    }
    sent.subscribes = false;
    const keyed = reply.records.filter(({ eid }) => sourceDestOf(eid));
    host.stats.drops.unrelated_record += reply.records.length - keyed.length -
      reply.records.filter(isMapping).length +
      query.buffer([...mappingsIn(reply.records), ...keyed]);
    query.complete ||= !reply.more;
    // More-specifics may be in the datagram that is still to come.
    if (query.complete) this.#deliver(sent);
    else if (!this.#unfinished.has(sent)) this.#unfinished.set(sent, host.clock.now());
    return true;
  }

  #deliver(sent: Sent): void {
    this.#unfinished.delete(sent);
    const related = sent.query.takeRelated();
    sent.flight.answered(related.filter(isMapping), related.filter((each) => !isMapping(each)));
  }

  #tick(): void {
    const host = this.#host;
    const now = host.clock.now();
    for (const [sent, since] of this.#unfinished) if (now - since >= TICK) this.#deliver(sent);
    for (const [nonce, sent] of this.#open) {
      const { query, flight } = sent;
      if (now - query.sentAt < REQUEST_TIMEOUT) break;
      this.#open.delete(nonce);
      host.stats.drops.unrelated_record += query.buffered.splice(0).length;
      if (!query.complete) {
        this.#late.set(nonce, sent);
        const { target } = flight;
        if (target instanceof Resolver) this.#resolvers.unanswered(target, query.sentAt);
      }
      flight.ended?.();
    }
    for (const [nonce, { query }] of this.#late) {
      if (now - query.sentAt < LATE_LIMIT) break;
      this.#late.delete(nonce);
    }
    if (this.#open.size + this.#late.size > 0) this.#ticker.start(TICK);
  }
}

export function addressOf(target: Target): Address {
  return target instanceof Resolver ? target.settings.address : target.address;
}
