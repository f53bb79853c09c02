/** Asks for mappings: batched, paced, retried, and within the limits of RFC 9301 section 5.3. */

import { coalesced, Timer } from "../../host/clock.ts";
import { messageRoom } from "../../host/host.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { meansUnregistered, withShortTtl } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import { type Eid, eidSize } from "../../wire/afi.ts";
import { ECM_OVERHEAD } from "../../wire/ecm.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type Mapping, MAX_RECORDS } from "../../wire/record.ts";
import { importAnswer } from "../cache/answers.ts";
import { type Arrival, type CacheListener, type Learned, Origin } from "../cache/events.ts";
import { importMessage } from "../cache/import.ts";
import type { Context } from "../context.ts";
import type { PeerList } from "../peers/peer-list.ts";
import { addressOf, RequestsInFlight, type Target } from "./in-flight.ts";
import { KeyedRecords } from "./keyed-records.ts";
import { Lookup, Need, type Waiter } from "./lookup.ts";
import { overlaps } from "./query.ts";
import { REQUEST_TIMEOUT, Resolver, type ResolverSet } from "./resolver-set.ts";
import { askOthers } from "./second-opinion.ts";
import { Throttle } from "./throttle.ts";

/** One Map-Request, as the lookups in it see it. */
interface Batch {
  readonly number: number;
  readonly lookups: readonly Lookup[];
  readonly solicited: boolean;
  /** See `Arrival.nonLisp`. */
  readonly nonLisp?: boolean;
}

const MAX_RETRIES = 10;
const RETRY_PAUSE = 30_000;

/** A lookup that nobody has asked for in this time is given up. */
export const INTEREST = 3500;

const MAX_WAITERS = 8;

/** Requests sent back to back. More could overflow a resolver's socket buffer. */
const BURST = 128;
const PACE = 5;

/** A Map-Request before its records, at most: the header, no source EID and two ITR-RLOCs. */
const REQUEST_HEADER = 38;

export class Scheduler implements CacheListener {
  /** A resolver other than the first has answered while that was silent. Its reader clears it. */
  stoodIn = false;
  readonly keyed: KeyedRecords;
  readonly flights: RequestsInFlight;

  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  readonly #peers: PeerList;
  readonly #lookups = new PrefixMap<Lookup>();
  #queue: Lookup[] = [];
  /** Lookups that have used up their retries, with the end of their pause. */
  readonly #paused = new Map<Lookup, number>();
  readonly #bucket: TokenBucket;
  readonly #throttle: Throttle;
  readonly #flushSoon: () => void;
  readonly #pacer: Timer;
  readonly #waker: Timer;
  #queries = 0;
  #importedAt = 0;

  constructor(context: Context, resolvers: ResolverSet, peers: PeerList) {
    const { clock } = context.host;
    this.#context = context;
    this.#resolvers = resolvers;
    this.#peers = peers;
    this.keyed = new KeyedRecords(context);
    this.flights = new RequestsInFlight(context, resolvers);
    this.#bucket = new TokenBucket(clock);
    this.#throttle = new Throttle(context, resolvers, (lookup) => this.#again(lookup));
    this.#flushSoon = coalesced(clock, () => this.#flush());
    this.#pacer = new Timer(clock, () => this.#flush());
    this.#waker = new Timer(clock, () => this.#resume(clock.now()));
    context.cache.listeners.add(this);
  }

  get size(): number {
    return this.#lookups.size;
  }

  /** Whether there is room for work that no packet waits for, with `backlog` lookups ahead of it. */
  hasRoom(backlog: number): boolean {
    return this.#queue.length < backlog && this.size < this.#context.settings.maxLookups / 2;
  }

  stop(): void {
    this.#queue = [];
    for (const part of [this.#pacer, this.#waker, this.#throttle, this.flights]) part.stop();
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
      lookup = new Lookup(eid.masked());
      this.#lookups.set(lookup.eid, lookup);
      this.#enqueue(lookup);
    }
    lookup.need = lookup.wanted ? Math.max(lookup.need, need) : need;
    lookup.wanted = true;
    lookup.askedAt = host.clock.now();
    if (need === Need.news) {
      lookup.afterQuery = this.#queries;
      lookup.sourceEid = sourceEid;
    }
    if (!waiter || lookup.waiters.includes(waiter)) return;
    if (lookup.waiters.push(waiter) > MAX_WAITERS) lookup.waiters.shift();
  }

  /** The SMRs that came during the outage have lapsed. */
  outageEnded(): void {
    for (const lookup of this.#lookups.values()) lookup.need = Math.min(lookup.need, Need.reply);
  }

  /** The tries that went to a resolver which was down do not count. */
  resolverReturned(): void {
    for (const lookup of this.#lookups.values()) lookup.retries = 0;
    this.#resume(Infinity);
    this.#throttle.release();
  }

  /** Ends the pauses that would end by `time`. */
  #resume(time: number): void {
    for (const [lookup, until] of this.#paused) {
      if (time < until) return this.#waker.ensure(REQUEST_TIMEOUT);
      this.#paused.delete(lookup);
      lookup.retries = 0;
      this.#enqueue(lookup);
    }
  }

  learned(records: Learned, _arrival: Arrival, now: number): void {
    this.#importedAt = now;
    if (this.size === 0 || records.mayCover?.(this.#lookups.table) === false) return;
    for (const { eid } of records) {
      if (this.#lookups.table.hasAnyIn(eid)) this.offerCache(now, eid);
    }
  }

  /** Lets the waiters inside `within`, or all of them, look at the cache again. */
  offerCache(now: number, within?: Prefix): void {
    for (const lookup of this.#lookups.values(within)) {
      if (lookup.waiters.length === 0) continue;
      const waiting = lookup.waiters.splice(0).filter((each) => !each(now));
      lookup.waiters.unshift(...waiting);
    }
  }

  /** Whether `reply` answers one of our requests. */
  takeReply(reply: MapReply, from: Address): boolean {
    return this.flights.takeReply(reply, from);
  }

  #enqueue(lookup: Lookup): void {
    if (this.#queue.push(lookup) === 1) this.#flushSoon();
  }

  #answered(batch: Batch, target: Target, reply: readonly Mapping[]): void {
    // The first resolver lives, and may only have waited for an ETR that another does not know.
    const [first] = this.#resolvers.all;
    const standsIn = target instanceof Resolver && target !== first;
    const records = standsIn && first?.state === "up" ? reply.map(withShortTtl) : reply;
    this.stoodIn ||= standsIn && records === reply;
    if (records !== reply) batch = { ...batch, nonLisp: !reply.some(meansUnregistered) };
    const about = ({ eid }: Lookup): Mapping[] => records.filter((each) => overlaps(each.eid, eid));
    const answered = batch.lookups.filter(({ eid }) => records.some((r) => overlaps(r.eid, eid)));
    const others = target instanceof Resolver ? this.#resolvers.othersThan(target) : [];
    const denied = others.length > 0
      ? answered.filter((each) => about(each).every(meansUnregistered))
      : [];
    for (const lookup of denied) {
      const alone = { ...batch, lookups: [lookup] };
      askOthers(this.#context.host.clock, this.flights, others, {
        eid: lookup.eid,
        smrInvoked: batch.solicited,
        known: (known, by) => this.#settle(alone, by, known),
        unknown: () => this.#settle(alone, target, about(lookup)),
      });
    }
    const lookups = answered.filter((each) => !denied.includes(each));
    const rest = denied.length > 0 ? records.filter((each) => !meansUnregistered(each)) : records;
    if (rest.length > 0) this.#settle({ ...batch, lookups }, target, rest);
  }

  #settle(batch: Batch, by: Target, records: readonly Mapping[]): void {
    const { lookups, solicited, nonLisp } = batch;
    const { cache } = this.#context;
    const source = addressOf(by);
    if (by instanceof Resolver) {
      importAnswer(cache, {
        asked: lookups.map(({ eid }) => eid),
        records,
        source,
        solicited,
        nonLisp,
      });
    } else importMessage(cache, records, { origin: Origin.peer, source, current: true });
    this.#finish(batch, records);
  }

  #finish({ number, lookups }: Batch, records: readonly Mapping[]): void {
    for (const lookup of lookups) {
      lookup.open = false;
      lookup.retries = 0;
      // An answer to a request from before an SMR will do for now, and the request is repeated.
      if (number > lookup.afterQuery) lookup.wanted = false;
      else lookup.need = Need.reply;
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
  #targetFor(lookup: Lookup): Target | undefined {
    const resolvers = this.#resolvers;
    const peerWillDo = lookup.need === Need.entry && !resolvers.anyUp &&
      (resolvers.all.length === 0 || lookup.retries % 2 === 0);
    const peer = peerWillDo ? this.#peers.choose(lookup.retries) : undefined;
    return peer ?? resolvers.choose(lookup.retries);
  }

  #flush(): void {
    const { host, settings } = this.#context;
    const rate = { perSecond: settings.requestsPerSecond, burst: BURST };
    let batch: { target: Target; lookups: Lookup[]; room: number } | undefined;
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
      const verdict = target instanceof Resolver ? this.#throttle.judge(target) : "send";
      if (verdict === "wait") break;
      if (verdict === "skip") {
        if (!this.#throttle.skip(lookup)) {
          host.stats.drops.table_full++;
          this.#lookups.delete(lookup.eid);
        }
        taken++;
        continue;
      }
      const size = 2 + eidSize(lookup.eid);
      const alone = lookup.retries > 0 || lookup.need === Need.news ||
        target instanceof Resolver &&
          (!target.takesManyRecords || this.flights.subscriber?.subscribesAt(target) === true);
      const fits = batch?.target === target && !alone && batch.room >= size &&
        batch.lookups.length < MAX_RECORDS;
      if (!fits) {
        if (!this.#bucket.take(rate)) break;
        if (batch) this.#send(batch.target, batch.lookups);
        const room = messageRoom(host, addressOf(target)) - ECM_OVERHEAD - REQUEST_HEADER;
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

  #send(target: Target, lookups: readonly Lookup[]): void {
    const smrInvoked = lookups[0].need === Need.news;
    const solicited = smrInvoked && !this.#context.cache.servesStale;
    const batch = { number: ++this.#queries, lookups, solicited };
    for (const lookup of lookups) lookup.open = true;
    if (target instanceof Resolver) this.#throttle.sent(target, lookups.length);
    const eids = lookups.map(({ eid }) => eid);
    this.flights.send({
      target,
      eids,
      smrInvoked,
      sourceEid: smrInvoked ? lookups[0].sourceEid : undefined,
      answered: (records, keyed) => {
        this.keyed.take(eids, records, keyed);
        this.#answered(batch, target, records);
        // The map-cache has nothing from such an answer, but an xTR has.
        const served = keyed.length === 0
          ? []
          : lookups.filter(({ open, eid }) =>
            open && !records.some((each) => overlaps(each.eid, eid)) &&
            this.keyed.around(eid).length > 0
          );
        this.#finish({ ...batch, lookups: served }, []);
        for (const { eid } of served) this.keyed.answered(eid);
      },
      ended: () => lookups.forEach((lookup) => this.#again(lookup)),
    });
  }

  /** A second has passed since the lookup's last request. */
  #again(lookup: Lookup): void {
    if (!this.#isDue(lookup)) this.#lookups.delete(lookup.eid);
    else if (!lookup.open || ++lookup.retries <= MAX_RETRIES) this.#enqueue(lookup);
    else {
      this.#paused.set(lookup, this.#context.host.clock.now() + RETRY_PAUSE);
      this.#waker.ensure(REQUEST_TIMEOUT);
    }
  }
}
