/** Asks for mappings: batched, paced, retried, and within the limits of RFC 9301 section 5.3. */

import { BoundedMap } from "../../host/bounded-map.ts";
import { coalesced, Timer } from "../../host/clock.ts";
import { messageRoom, randomNonce } from "../../host/host.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import { importAnswer, importMessage } from "../../table/cache-import.ts";
import { NONE } from "../../table/columns.ts";
import { type CacheListener, Origin } from "../../table/map-cache.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { type Address, ofFamily } from "../../wire/address.ts";
import { type Eid, eidSize } from "../../wire/afi.ts";
import { ECM_OVERHEAD, encodeEcm } from "../../wire/ecm.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { isMapping, type Mapping, MAX_RECORDS } from "../../wire/record.ts";
import type { Context } from "../context.ts";
import type { Peer, PeerList } from "../peers/peer-list.ts";
import { overlaps, Query } from "./query.ts";
import { REQUEST_TIMEOUT, type ResolverSet, Upstream } from "./resolver-set.ts";

/** What will do as an answer: any cache entry; a Map-Reply; or one to a request sent from now on. */
export const Need = { entry: 0, reply: 1, news: 2 } as const;

/**
 * Hears that the cache has changed at time `now`, or gets the `reply` that ends the lookup. Returns
 * whether it is satisfied.
 */
export type Waiter = (now: number, reply?: readonly Mapping[]) => boolean;

interface Lookup {
  readonly eid: Prefix;
  /** False once answered. It stays in the table until another request would be allowed. */
  wanted: boolean;
  need: number;
  /** Only a query with a higher number answers it. */
  afterQuery: number;
  askedAt: number;
  retries: number;
  sourceEid: Eid | undefined;
  waiters: Waiter[];
}

interface Flight {
  readonly number: number;
  readonly query: Query;
  readonly lookups: readonly Lookup[];
  readonly target: Upstream | Peer;
}

const MAX_RETRIES = 10;
const RETRY_PAUSE = 30_000;

/** A lookup that nobody has asked for in this time is given up. */
const INTEREST = 3500;

/** A reply is still taken this long after its request. */
const LATE_LIMIT = 4000;
const MAX_LATE = 4096;

const MAX_WAITERS = 8;
const TICK = 50;

/** Requests sent back to back. More could overflow a resolver's socket buffer. */
const BURST = 128;
const PACE = 5;

/** A Map-Request before its records, at most: the header, no source EID and two ITR-RLOCs. */
const REQUEST_HEADER = 38;

export class Resolver implements CacheListener {
  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  readonly #peers: PeerList;
  readonly #lookups = new PrefixMap<Lookup>();
  #queue: Lookup[] = [];
  /** By nonce, oldest first. */
  readonly #flights = new Map<bigint, Flight>();
  readonly #late = new BoundedMap<bigint, Flight>(MAX_LATE);
  /** Flights whose last reply had the M bit. */
  readonly #unfinished = new Map<Flight, number>();
  /** Lookups that have used up their retries, with the end of their pause. */
  readonly #paused = new Map<Lookup, number>();
  readonly #bucket: TokenBucket;
  readonly #flushSoon: () => void;
  readonly #pacer: Timer;
  readonly #ticker: Timer;
  #queries = 0;
  #importedAt = 0;

  constructor(context: Context, resolvers: ResolverSet, peers: PeerList) {
    const { clock } = context.host;
    this.#context = context;
    this.#resolvers = resolvers;
    this.#peers = peers;
    this.#bucket = new TokenBucket(clock);
    this.#flushSoon = coalesced(clock, () => this.#flush());
    this.#pacer = new Timer(clock, () => this.#flush());
    this.#ticker = new Timer(clock, () => this.#tick());
    context.cache.listeners.add(this);
  }

  get size(): number {
    return this.#lookups.size;
  }

  /** Lookups that wait to be sent. */
  get backlog(): number {
    return this.#queue.length;
  }

  stop(): void {
    this.#queue = [];
    this.#pacer.stop();
    this.#ticker.stop();
  }

  /** `eid` is not kept. `sourceEid` goes into an SMR-invoked request. */
  resolve(eid: Prefix, need: number, waiter?: Waiter, sourceEid?: Eid): void {
    const { host, settings } = this.#context;
    let lookup = this.#lookups.get(eid);
    if (!lookup) {
      if (this.#lookups.size >= settings.maxLookups) {
        host.stats.drops.table_full++;
        return;
      }
      lookup = newLookup(eid.masked());
      this.#lookups.set(lookup.eid, lookup);
      if (this.#queue.push(lookup) === 1) this.#flushSoon();
    }
    lookup.need = lookup.wanted ? Math.max(lookup.need, need) : need;
    lookup.wanted = true;
    lookup.askedAt = host.clock.now();
    if (need === Need.news) {
      lookup.afterQuery = this.#queries;
      lookup.sourceEid = sourceEid;
    }
    if (waiter && lookup.waiters.push(waiter) > MAX_WAITERS) lookup.waiters.shift();
  }

  learned(records: readonly Mapping[], _origin: number, now: number): void {
    this.#importedAt = now;
    if (this.#lookups.size === 0) return;
    for (const { eid } of records) {
      if (this.#lookups.table.cursor(eid).next() !== NONE) this.offerCache(now, eid);
    }
  }

  /** Lets the waiters inside `within`, or all of them, look at the cache again. */
  offerCache(now: number, within?: Prefix): void {
    for (const lookup of this.#lookups.values(within)) {
      if (lookup.waiters.length > 0) lookup.waiters = lookup.waiters.filter((each) => !each(now));
    }
  }

  /** Whether `reply` answers one of our requests. */
  takeReply(reply: MapReply, from: Address): boolean {
    const { host } = this.#context;
    const flight = this.#flights.get(reply.nonce) ?? this.#late.get(reply.nonce);
    if (!flight) return false;
    const { query, target } = flight;
    // An ETR may answer for a resolver, but nobody for a peer.
    if (target instanceof Upstream) this.#resolvers.heard(target);
    else if (!from.equals(query.to)) return false;
    host.stats.counters.map_replies_received++;
    const mappings = reply.records.filter(isMapping);
    host.stats.drops.unrelated_record += reply.records.length - mappings.length +
      query.buffer(mappings);
    query.complete ||= !reply.more;
    // More-specifics may be in the datagram that is still to come.
    if (query.complete) this.#import(flight);
    else if (!this.#unfinished.has(flight)) this.#unfinished.set(flight, host.clock.now());
    return true;
  }

  #import(flight: Flight): void {
    const { cache } = this.#context;
    const { query, target } = flight;
    this.#unfinished.delete(flight);
    const records = query.takeRelated();
    const answered = flight.lookups.filter(({ eid }) => records.some((r) => overlaps(r.eid, eid)));
    const firstHand = target instanceof Upstream;
    if (firstHand) importAnswer(cache, answered.map(({ eid }) => eid), records, query.to);
    else importMessage(cache, records, { origin: Origin.peer, source: query.to, current: true });
    for (const lookup of answered) {
      if (flight.number <= lookup.afterQuery) continue;
      lookup.wanted = false;
      lookup.retries = 0;
      for (const waiter of lookup.waiters.splice(0)) waiter(this.#importedAt, records);
    }
  }

  #isDue(lookup: Lookup): boolean {
    const { host, cache } = this.#context;
    if (!lookup.wanted || host.clock.now() - lookup.askedAt > INTEREST) return false;
    return lookup.need !== Need.entry || lookup.waiters.length > 0 ||
      cache.peek(lookup.eid) === NONE;
  }

  /** While no resolver answers, every other try goes to a peer. */
  #targetFor(lookup: Lookup): Upstream | Peer | undefined {
    const resolvers = this.#resolvers;
    const peerWillDo = lookup.need === Need.entry && !resolvers.anyUp &&
      (resolvers.all.length === 0 || lookup.retries % 2 === 0);
    const peer = peerWillDo ? this.#peers.choose(lookup.retries) : undefined;
    return peer ?? resolvers.choose(lookup.retries);
  }

  #flush(): void {
    const { host, settings } = this.#context;
    const rate = { perSecond: settings.requestsPerSecond, burst: BURST };
    let batch: { target: Upstream | Peer; lookups: Lookup[]; room: number } | undefined;
    let taken = 0;
    for (const lookup of this.#queue) {
      const due = this.#isDue(lookup);
      const target = due ? this.#targetFor(lookup) : undefined;
      if (!target) {
        if (due) host.stats.drops.no_resolver++;
        this.#lookups.delete(lookup.eid);
        taken++;
        continue;
      }
      const size = 2 + eidSize(lookup.eid);
      const alone = lookup.retries > 0 || lookup.need === Need.news ||
        target instanceof Upstream && !target.takesManyRecords;
      const fits = batch?.target === target && !alone && batch.room >= size &&
        batch.lookups.length < MAX_RECORDS;
      if (!fits) {
        if (!this.#bucket.take(rate)) break;
        if (batch) this.#send(batch.target, batch.lookups);
        const room = messageRoom(host, addressOf(target).family) - ECM_OVERHEAD - REQUEST_HEADER;
        batch = { target, lookups: [], room: alone ? 0 : room };
      }
      batch!.lookups.push(lookup);
      batch!.room -= size;
      taken++;
    }
    if (batch) this.#send(batch.target, batch.lookups);
    this.#queue.splice(0, taken);
    if (this.#queue.length > 0) this.#pacer.ensure(PACE);
  }

  #send(target: Upstream | Peer, lookups: readonly Lookup[]): void {
    const { host } = this.#context;
    const to = addressOf(target);
    const nonce = randomNonce(host);
    const query = new Query(to, lookups.map(({ eid }) => eid), host.clock.now());
    this.#flights.set(nonce, { number: ++this.#queries, query, lookups, target });
    const own = ofFamily(host.rlocs, to.family)!;
    const smrInvoked = lookups[0].need === Need.news;
    const request = {
      nonce,
      itrRlocs: [own, ...host.rlocs.filter((rloc) => rloc !== own)],
      eids: query.eids,
      smrInvoked,
      sourceEid: smrInvoked ? lookups[0].sourceEid : undefined,
    };
    const port = target instanceof Upstream ? target.settings.port : host.controlPort;
    host.send(encodeEcm(request, host.controlPort), to, port);
    host.stats.counters.map_requests_sent++;
    this.#ticker.ensure(TICK);
  }

  #tick(): void {
    const { host } = this.#context;
    const now = host.clock.now();
    for (const [flight, since] of this.#unfinished) if (now - since >= TICK) this.#import(flight);
    for (const [nonce, flight] of this.#flights) {
      if (now - flight.query.sentAt < REQUEST_TIMEOUT) break;
      this.#flights.delete(nonce);
      this.#timeOut(nonce, flight, now);
    }
    for (const [nonce, { query }] of this.#late) {
      if (now - query.sentAt < LATE_LIMIT) break;
      this.#late.delete(nonce);
    }
    for (const [lookup, until] of this.#paused) {
      if (now < until) break;
      this.#paused.delete(lookup);
      lookup.retries = 0;
      this.#queue.push(lookup);
    }
    if (this.#queue.length > 0) this.#flushSoon();
    if (this.#flights.size + this.#late.size > 0) this.#ticker.start(TICK);
    else if (this.#paused.size > 0) this.#ticker.start(REQUEST_TIMEOUT);
  }

  #timeOut(nonce: bigint, flight: Flight, now: number): void {
    const { query, target } = flight;
    this.#context.host.stats.drops.unrelated_record += query.buffered.splice(0).length;
    if (!query.complete) {
      this.#late.set(nonce, flight);
      if (target instanceof Upstream) this.#resolvers.unanswered(target, query.sentAt);
    }
    for (const lookup of flight.lookups) {
      if (!this.#isDue(lookup)) this.#lookups.delete(lookup.eid);
      else if (++lookup.retries > MAX_RETRIES) this.#paused.set(lookup, now + RETRY_PAUSE);
      else this.#queue.push(lookup);
    }
  }
}

function newLookup(eid: Prefix): Lookup {
  return {
    eid,
    wanted: false,
    need: Need.entry,
    afterQuery: 0,
    askedAt: 0,
    retries: 0,
    sourceEid: undefined,
    waiters: [],
  };
}

function addressOf(target: Upstream | Peer): Address {
  return target instanceof Upstream ? target.settings.address : target.address;
}
