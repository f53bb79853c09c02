/** The Map-Requests that are on their way: their nonces, their replies and their timeouts. */

import { BoundedMap } from "../../host/bounded-map.ts";
import { Timer } from "../../host/clock.ts";
import { type Host, randomNonce } from "../../host/host.ts";
import { type Address, ofFamily } from "../../wire/address.ts";
import type { Eid } from "../../wire/afi.ts";
import { encodeEcm } from "../../wire/ecm.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { isMapping, type Mapping, type MappingRecord } from "../../wire/record.ts";
import { sourceDestOf } from "../../wire/source-dest.ts";
import type { Peer } from "../peers/peer-list.ts";
import { mappingsIn } from "./keyed-records.ts";
import { Query } from "./query.ts";
import { REQUEST_TIMEOUT, type ResolverSet, Upstream } from "./resolver-set.ts";

export type Target = Upstream | Peer;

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

interface Sent {
  readonly flight: Flight;
  readonly query: Query;
}

/** A reply is still taken this long after its request. */
const LATE_LIMIT = 4000;
const MAX_LATE = 4096;
const TICK = 50;

export class Flights {
  readonly #host: Host;
  readonly #resolvers: ResolverSet;
  /** By nonce, oldest first. */
  readonly #open = new Map<bigint, Sent>();
  readonly #late = new BoundedMap<bigint, Sent>(MAX_LATE);
  /** Those whose last reply had the M bit. */
  readonly #unfinished = new Map<Sent, number>();
  readonly #ticker: Timer;

  constructor(host: Host, resolvers: ResolverSet) {
    this.#host = host;
    this.#resolvers = resolvers;
    this.#ticker = new Timer(host.clock, () => this.#tick());
  }

  stop(): void {
    this.#ticker.stop();
  }

  send(flight: Flight): void {
    const host = this.#host;
    const { target, eids, smrInvoked, sourceEid } = flight;
    const to = addressOf(target);
    const nonce = randomNonce(host);
    this.#open.set(nonce, { flight, query: new Query(to, eids, host.clock.now()) });
    const own = ofFamily(host.rlocs, to.family)!;
    const itrRlocs = [own, ...host.rlocs.filter((rloc) => rloc !== own)];
    const request = { nonce, itrRlocs, eids, smrInvoked, sourceEid };
    const port = target instanceof Upstream ? target.settings.port : host.controlPort;
    host.send(encodeEcm(request, host.controlPort), to, port);
    host.stats.counters.map_requests_sent++;
    this.#ticker.ensure(TICK);
  }

  /** Whether `reply` answers one of our requests. */
  takeReply(reply: MapReply, from: Address): boolean {
    const host = this.#host;
    const sent = this.#open.get(reply.nonce) ?? this.#late.get(reply.nonce);
    if (!sent) return false;
    const { query, flight: { target } } = sent;
    // An ETR may answer for a resolver, but nobody for a peer.
    if (target instanceof Upstream) this.#resolvers.heard(target);
    else if (!from.equals(query.to)) return false;
    host.stats.counters.map_replies_received++;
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
        if (target instanceof Upstream) this.#resolvers.unanswered(target, query.sentAt);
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
  return target instanceof Upstream ? target.settings.address : target.address;
}
