/**
 * The scheduler of Map-Requests. Whoever needs a mapping calls `want` with a reason from reasons.ts.
 *
 * There is one query for each EID, however many want it. A query waits in the queue of its reason's
 * priority. The three queues share the rate by weight, so that none starves. Within a queue the hosts
 * that have caused the queries take turns, and in a full table the busiest host loses one. So a host
 * that scans delays nobody else.
 *
 * Queries that leave together share a Map-Request if the resolver takes several records. As RFC 9301
 * section 5.3 demands, an EID is asked for once a second at most, with a pause after ten retries.
 * Each retry goes to the next resolver. A reply is applied to the map-cache, and only then are the
 * query's waiters called.
 */

import { coalesced, Timer } from "../../host/clock.ts";
import { FairQueue } from "../../host/fair-queue.ts";
import { messageRoom } from "../../host/host.ts";
import { TokenBucket } from "../../host/token-bucket.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { meansUnregistered, REGISTRATION_GRACE, withShortTtl } from "../../table/short-ttl.ts";
import { type Eid, eidSize } from "../../wire/afi.ts";
import { ECM_OVERHEAD } from "../../wire/ecm.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type Mapping, MAX_RECORDS } from "../../wire/record.ts";
import { parsePrefix } from "../../wire/text.ts";
import type { Context } from "../cache/context.ts";
import type { Effect } from "../cache/events.ts";
import { Mark, Origin, State } from "../cache/states.ts";
import type { PeerList } from "../peers/peer-list.ts";
import { NO_HOST, type Priority, type Reason, type ReasonRule, REASONS } from "../reasons.ts";
import { addressOf, RequestInFlight, type Target } from "./in-flight.ts";
import { Query, RANKS, stronger, type Waiter } from "./query.ts";
import type { ResolverSet } from "./resolver-set.ts";
import { REQUEST_TIMEOUT, Resolver } from "./resolver.ts";
import { askOthers } from "./second-opinion.ts";
import type { SourceDestRecords } from "./source-dest-records.ts";

export interface QueryDetails {
  /** The `hostKey` of the host whose traffic has caused the query. */
  readonly host?: number;
  /** The request leaves no sooner than this, nor than its reason says. */
  readonly notBefore?: number;
  readonly waiter?: Waiter;
  /** For an SMR-invoked request. */
  readonly sourceEid?: Eid;
}

/** The queries of one Map-Request. */
interface Batch {
  /** Counts the requests. */
  readonly number: number;
  readonly queries: readonly Query[];
  readonly solicited: boolean;
  /** See `Arrival.nonLisp`. */
  readonly nonLisp?: boolean;
}

/** A Map-Request that is being filled. */
interface Draft {
  readonly target: Target;
  readonly reason: Reason;
  readonly queries: Query[];
  /** The bytes that are left for further records. */
  room: number;
}

// RFC 9301 section 5.3.
const MAX_RETRIES = 10;
const RETRY_PAUSE = 30_000;

/** A query that nobody has wanted for this long is given up. */
const QUERY_TIMEOUT = 3500;
/** Whose turn it is, among the queues that are not empty. */
const TURNS: readonly Priority[] = ["high", "high", "high", "high", "normal", "normal", "low"];
/** Requests that are sent back to back. More could overflow a resolver's socket buffer. */
const BURST = 128;
/** The pause, in milliseconds, when the rate allows no further request. */
const PACE = 5;
/** Background queries, and those that wait for their earliest time, each. */
const MAX_BACKGROUND = 65_536;
/** Work that can wait pauses while this many of its queries are queued, or four times as many are open. */
const MAX_BACKLOG = 4096;
/** A host with more queries than this is the first to be held back from a silent resolver. */
const BUSY_HOST = 64;
/** ETRs that notice a Map-Server's restart have mostly registered again this long after it. */
const REREGISTRATION_WAIT = 1500;
const MAX_WAITERS = 8;
/** A Map-Request without a source EID, before its ITR-RLOCs and its records. */
const REQUEST_HEADER = 14;
const NO_DETAILS: QueryDetails = {};

export class Scheduler {
  /** A backup resolver has answered while the first was silent. The ITR clears this when the first returns. */
  backupAnswered = false;

  readonly #context: Context;
  readonly #resolvers: ResolverSet;
  readonly #peers: PeerList;
  readonly #sourceDest: SourceDestRecords;
  readonly #queries = new PrefixMap<Query>();
  readonly #queues: Record<Priority, FairQueue<Query>> = {
    high: new FairQueue(),
    normal: new FairQueue(),
    low: new FairQueue(),
  };
  /** The queries that count against `limits.lookups`, by host. */
  readonly #wanted = new FairQueue<Query>();
  readonly #background = new Set<Query>();
  /** The EIDs that wait for their earliest time. */
  readonly #deferred = new PrefixMap<{ readonly eid: Prefix; readonly dueAt: number }>();
  /** The queries that a silent resolver was spared. They wait as if their requests were lost. */
  readonly #skipped: Query[] = [];
  readonly #bucket: TokenBucket;
  readonly #flushSoon: () => void;
  readonly #pacer: Timer;
  readonly #skipTimer: Timer;
  #turn = 0;
  #requests = 0;
  #backgroundChanges = 0;
  #learnedAt = 0;
  /** When a resolver last answered again after a silence. */
  #returnedAt = -Infinity;
  #stopped = false;

  constructor(
    context: Context,
    resolvers: ResolverSet,
    peers: PeerList,
    sourceDest: SourceDestRecords,
  ) {
    const { clock } = context.host;
    this.#context = context;
    this.#resolvers = resolvers;
    this.#peers = peers;
    this.#sourceDest = sourceDest;
    this.#bucket = new TokenBucket(clock);
    this.#flushSoon = coalesced(clock, () => this.#flush());
    this.#pacer = new Timer(clock, () => this.#flush());
    this.#skipTimer = new Timer(clock, () => this.#retrySkipped());
  }

  /** A successor asks anew, since the replies to our requests mean nothing to it. */
  readonly checkpoint: Checkpoint<"errands"> = {
    name: "errands",
    revision: () => this.#backgroundChanges + this.#deferred.revision,
    save: () => {
      const open = this.#queries.values().filter(({ background }) => background);
      return [...new Set([...open, ...this.#deferred.values()].map(({ eid }) => `${eid}`))];
    },
    restore: (eids) => {
      const { cache } = this.#context;
      for (const eid of eids.map((each) => parsePrefix(each))) {
        const slot = cache.table.match(eid);
        const solicited = slot !== NONE && cache.stateOf(slot) === State.solicited;
        this.want(eid, solicited ? "smr" : "hand-over");
      }
    },
  };

  get size(): number {
    return this.#queries.size;
  }

  /** Whether work that can wait should: that for the traffic of `host`, or else the agent's own. */
  isBacklogged(host: number = NO_HOST): boolean {
    const { normal, low } = this.#queues;
    return normal.sizeOf(host) + low.sizeOf(host) >= MAX_BACKLOG ||
      this.#wanted.sizeOf(host) >= this.#context.settings.maxLookups / 2 ||
      host === NO_HOST && this.#background.size >= 4 * MAX_BACKLOG;
  }

  stop(): void {
    this.#stopped = true;
    this.#pacer.stop();
    this.#skipTimer.stop();
  }

  /** `eid` is not kept. */
  want(eid: Prefix, reason: Reason, details: QueryDetails = NO_DETAILS): void {
    const { lasts, delay = 0, minAge }: ReasonRule = REASONS[reason];
    if (lasts === "background" && this.#resolvers.all.length === 0) return;
    const now = this.#context.host.clock.now();
    const notBefore = Math.max(
      details.notBefore ?? 0,
      now + delay,
      minAge ? this.#confirmedAt(eid) + minAge : 0,
    );
    if (notBefore > now) this.#defer(eid.masked(), reason, details, notBefore);
    else this.#add(eid, reason, details);
  }

  /** The SMRs that came during the outage have lapsed, and the background queries go on. */
  outageEnded(): void {
    const until = this.#context.host.clock.now() + REGISTRATION_GRACE;
    for (const query of this.#queries.values()) query.smrInvoked = false;
    for (const query of this.#background) {
      query.backgroundUntil = until;
      if (query.state === "suspended") this.#enqueue(query);
    }
  }

  /** The resolver may have restarted. If it `wasDown`, the tries that went to it do not count. */
  resolverReturned(wasDown: boolean): void {
    this.#returnedAt = this.#context.host.clock.now();
    if (!wasDown) return;
    for (const query of this.#queries.values()) {
      query.retries = 0;
      if (query.state === "paused") this.#enqueue(query);
    }
    this.#retrySkipped();
  }

  learned({ records, now }: Effect<"learned">): void {
    const { table } = this.#queries;
    this.#learnedAt = now;
    if (table.size === 0 || records.mayCover?.(table) === false) return;
    for (const { eid } of records) if (table.hasAnyIn(eid)) this.wakeWaiters(now, eid);
  }

  /** Lets the waiters inside `within`, or all of them, look at the map-cache again. */
  wakeWaiters(now: number, within?: Prefix): void {
    for (const { waiters } of this.#queries.values(within)) {
      if (waiters.length > 0) waiters.unshift(...waiters.splice(0).filter((each) => !each(now)));
    }
  }

  /** When the entry for `eid` was learned, if it is confirmed. */
  #confirmedAt(eid: Prefix): number {
    const { cache } = this.#context;
    const slot = cache.table.match(eid.firstHost());
    return slot !== NONE && cache.standingOf(slot) === "confirmed"
      ? cache.learnedAt(slot)
      : -Infinity;
  }

  /** Of two times for one EID, the earlier one counts. */
  #defer(eid: Prefix, reason: Reason, details: QueryDetails, dueAt: number): void {
    const { clock, stats } = this.#context.host;
    const known = this.#deferred.get(eid);
    if (known && known.dueAt <= dueAt) return;
    if (!known && this.#deferred.size >= MAX_BACKGROUND) return void stats.drops.table_full++;
    const [wantedAt, deferred] = [clock.now(), { eid, dueAt }];
    this.#deferred.set(eid, deferred);
    clock.after(dueAt - wantedAt, () => {
      if (this.#deferred.get(eid) !== deferred) return;
      this.#deferred.delete(eid);
      // An answer to another query will do.
      if (this.#confirmedAt(eid) <= wantedAt) this.#add(eid, reason, details);
    });
  }

  #add(eid: Prefix, reason: Reason, { host = NO_HOST, waiter, sourceEid }: QueryDetails): void {
    const { clock, stats } = this.#context.host;
    const { lasts, smr, priority }: ReasonRule = REASONS[reason];
    const now = clock.now();
    const known = this.#queries.get(eid);
    const fits = lasts === "background"
      ? known?.background || this.#background.size < MAX_BACKGROUND
      : known?.inTable || this.#makeRoom(host);
    if (!fits) return void stats.drops.table_full++;

    const query = known ?? new Query(eid.masked());
    if (!known) this.#queries.set(query.eid, query);
    if (lasts === "background") {
      if (!query.background || smr) query.backgroundUntil = now + REGISTRATION_GRACE;
      query.background = stronger(query.background, reason);
      this.#background.add(query);
      this.#backgroundChanges++;
    } else {
      query.wantedFor = stronger(now <= query.wantedUntil ? query.wantedFor : undefined, reason);
      query.wantedUntil = now + QUERY_TIMEOUT;
      query.inTable ??= this.#wanted.add(query.host = host, query);
    }
    if (smr) Object.assign(query, { smrInvoked: true, sourceEid, afterRequest: this.#requests });
    if (waiter && !query.waiters.includes(waiter) && query.waiters.push(waiter) > MAX_WAITERS) {
      query.waiters.shift();
    }
    const overtakes = query.state === "queued" && RANKS[priority] > RANKS[query.priority];
    const resumes = query.state === "suspended" && lasts !== "background";
    if (!known || overtakes || resumes) this.#enqueue(query);
  }

  /** In a full table, the host with the most queries gives up its oldest one. */
  #makeRoom(host: number): boolean {
    if (this.#wanted.size < this.#context.settings.maxLookups) return true;
    const victim = this.#wanted.victimFor(host);
    if (!victim) return false;
    this.#context.host.stats.drops.table_full++;
    if (victim.background) this.#endDemand(victim);
    else this.#end(victim);
    return true;
  }

  #enqueue(query: Query): void {
    const { wantedFor, background } = query;
    const [wanted, later] = [wantedFor, background].map((each) =>
      each ? REASONS[each].priority : "low"
    );
    this.#dequeue(query);
    query.state = "queued";
    query.priority = RANKS[wanted] > RANKS[later] ? wanted : later;
    query.inQueue = this.#queues[query.priority].add(query.host, query);
    if (!this.#pacer.running || query.priority === "high") this.#flushSoon();
  }

  #dequeue(query: Query): void {
    if (query.inQueue) this.#queues[query.priority].delete(query.inQueue);
    query.inQueue = undefined;
  }

  #endDemand(query: Query): void {
    if (query.inTable) this.#wanted.delete(query.inTable);
    query.inTable = query.wantedFor = undefined;
  }

  #endBackground(query: Query): void {
    if (this.#background.delete(query)) this.#backgroundChanges++;
    query.background = undefined;
  }

  #end(query: Query): void {
    this.#dequeue(query);
    this.#endDemand(query);
    this.#endBackground(query);
    query.state = "ended";
    this.#queries.delete(query.eid);
  }

  /** The reason for its next request. Without one, the query ends, or waits out an outage. */
  #review(query: Query): Reason | undefined {
    const { host, cache } = this.#context;
    const { outage } = this.#resolvers;
    const reason = query.reasonAt(host.clock.now(), outage);
    const rule: ReasonRule | undefined = reason && REASONS[reason];
    const served = rule?.anyEntry && query.waiters.length === 0 && cache.peek(query.eid) !== NONE;
    if (reason && !served) return reason;
    if (outage && query.background) {
      this.#dequeue(query);
      this.#endDemand(query);
      query.state = "suspended";
    } else this.#end(query);
    return undefined;
  }

  /** The query whose turn it is. */
  #next(): Query | undefined {
    for (let left = TURNS.length; left > 0; left--) {
      const { first } = this.#queues[TURNS[this.#turn]];
      if (first) return first;
      this.#turn = (this.#turn + 1) % TURNS.length;
    }
    return undefined;
  }

  /** While no resolver answers, every other try goes to a peer, if a peer's answer will do. */
  #targetFor({ retries }: Query, { anyEntry }: ReasonRule): Target | undefined {
    const resolvers = this.#resolvers;
    const peerWillDo = anyEntry && !resolvers.anyUp &&
      (resolvers.all.length === 0 || retries % 2 === 0);
    return (peerWillDo ? this.#peers.choose(retries) : undefined) ?? resolvers.choose(retries);
  }

  /** Sends what is queued, as far as the rate allows. */
  #flush(): void {
    const { host, settings } = this.#context;
    const rate = { perSecond: settings.requestsPerSecond, burst: BURST };
    let draft: Draft | undefined;
    let query: Query | undefined;
    while (!this.#stopped && (query = this.#next())) {
      const reason = this.#review(query);
      if (!reason) continue;
      const target = this.#targetFor(query, REASONS[reason]);
      if (!target) {
        host.stats.drops.no_resolver++;
        this.#end(query);
        continue;
      }
      const resolver = target instanceof Resolver ? target : undefined;
      const busy = query.host === NO_HOST || this.#wanted.sizeOf(query.host) > BUSY_HOST;
      const verdict = resolver?.admit(busy ? "busy" : "quiet");
      if (verdict === "wait") break;
      if (verdict === "skip") {
        this.#skip(query, reason);
        continue;
      }
      const size = 2 + eidSize(query.eid);
      const alone = query.retries > 0 || query.smrInvoked || resolver?.takesManyRecords === false;
      if (
        alone || draft?.target !== target || draft.room < size ||
        draft.queries.length === MAX_RECORDS
      ) {
        if (!this.#bucket.take(rate)) break;
        if (draft) this.#send(draft);
        draft = { target, reason, queries: [], room: alone ? 0 : this.#roomFor(target) };
      }
      draft.queries.push(query);
      draft.room -= size;
      resolver?.asked();
      this.#dequeue(query);
      query.state = "sent";
      this.#turn = (this.#turn + 1) % TURNS.length;
    }
    if (draft) this.#send(draft);
    if (query) this.#pacer.ensure(PACE);
  }

  /** The bytes for the records of one Map-Request. */
  #roomFor(target: Target): number {
    const { host } = this.#context;
    const itrRlocs = host.rlocs.reduce((sum, { family }) => sum + (family === 4 ? 6 : 18), 0);
    return messageRoom(host, addressOf(target)) - ECM_OVERHEAD - REQUEST_HEADER - itrRlocs;
  }

  /** For misses, there is as much room here as for their packets. */
  #skip(query: Query, reason: Reason): void {
    const { host, settings } = this.#context;
    if (reason === "miss" && !query.background && this.#skipped.length >= settings.hold.packets) {
      host.stats.drops.table_full++;
      return this.#end(query);
    }
    this.#dequeue(query);
    query.state = "sent";
    this.#skipped.push(query);
    this.#skipTimer.ensure(REQUEST_TIMEOUT);
  }

  #retrySkipped(): void {
    for (const query of this.#skipped.splice(0)) this.#retry(query);
  }

  /** The time of the query's last request is up. */
  #retry(query: Query): void {
    if (query.state === "ended" || !this.#review(query)) return;
    if (query.state === "answered" || ++query.retries <= MAX_RETRIES) return this.#enqueue(query);
    query.state = "paused";
    this.#context.host.clock.after(RETRY_PAUSE, () => {
      if (query.state !== "paused") return;
      query.retries = 0;
      this.#enqueue(query);
    });
  }

  #send({ target, reason, queries }: Draft): void {
    const [{ smrInvoked, sourceEid }] = queries;
    const solicited = smrInvoked && !this.#resolvers.outage;
    const batch = { number: ++this.#requests, queries, solicited };
    const eids = queries.map(({ eid }) => eid);
    new RequestInFlight(this.#context, {
      target,
      reason,
      eids,
      smrInvoked,
      sourceEid: smrInvoked ? sourceEid : undefined,
      answered: (records, sourceDest) => {
        this.#sourceDest.take(eids, records, sourceDest);
        this.#answered(batch, target, records);
        if (sourceDest.length > 0) this.#answeredBySource(batch, records);
      },
      ended: () => queries.forEach((query) => this.#retry(query)),
    });
  }

  /** The map-cache has nothing from an answer with only source/destination records, but an xTR has. */
  #answeredBySource(batch: Batch, records: readonly Mapping[]): void {
    const queries = batch.queries.filter(({ state, eid }) =>
      state !== "answered" && !records.some((each) => each.eid.overlaps(eid)) &&
      this.#sourceDest.around(eid).length > 0
    );
    this.#finish({ ...batch, queries }, []);
    for (const { eid } of queries) this.#sourceDest.events.answered(eid);
  }

  #answered(batch: Batch, target: Target, reply: readonly Mapping[]): void {
    const [first] = this.#resolvers.all;
    const fromBackup = target instanceof Resolver && target !== first;
    // The first resolver lives, and may only have waited for an ETR that the backup does not know.
    const overruled = fromBackup && first?.state === "up";
    const records = overruled ? reply.map(withShortTtl) : reply;
    if (overruled) batch = { ...batch, nonLisp: !reply.some(meansUnregistered) };
    else this.backupAnswered ||= fromBackup;

    const about = ({ eid }: Query): Mapping[] => records.filter((each) => each.eid.overlaps(eid));
    const answered = batch.queries.filter(({ eid }) =>
      records.some((each) => each.eid.overlaps(eid))
    );
    const others = target instanceof Resolver ? this.#resolvers.othersThan(target) : [];
    // Just after a resolver's return, "not registered" counts as no answer, and the query is retried.
    // A cached mapping need not wait for that, since its withdrawal check decides.
    const tooEarly = this.#context.host.clock.now() - this.#returnedAt < REREGISTRATION_WAIT;
    const getsCheck = ({ eid }: Query): boolean => !batch.solicited && this.#hasMapping(eid);
    const denied = answered.filter((each) =>
      (others.length > 0 || tooEarly && !getsCheck(each)) && about(each).every(meansUnregistered)
    );
    for (const query of others.length > 0 ? denied : []) {
      const alone = { ...batch, queries: [query] };
      askOthers(this.#context, others, {
        eid: query.eid,
        smrInvoked: batch.solicited,
        known: (known, by) => this.#apply(alone, by, known),
        unknown: () => this.#apply(alone, target, about(query)),
      });
    }
    const queries = answered.filter((each) => !denied.includes(each));
    const rest = records.filter((record) =>
      denied.length === 0 || !meansUnregistered(record) ||
      queries.some((query) => query.eid.overlaps(record.eid) && getsCheck(query))
    );
    if (rest.length > 0) this.#apply({ ...batch, queries }, target, rest);
  }

  /** Whether `eid` lies in a cached mapping that no SMR has named. */
  #hasMapping(eid: Prefix): boolean {
    const { cache } = this.#context;
    const slot = cache.peek(eid);
    return slot !== NONE && cache.isPositive(slot) && !cache.hasMark(slot, Mark.placeholder) &&
      cache.stateOf(slot) !== State.solicited;
  }

  #apply(batch: Batch, by: Target, records: readonly Mapping[]): void {
    const { queries, solicited, nonLisp } = batch;
    const source = addressOf(by);
    this.#context.cacheOwner.apply(
      by instanceof Resolver
        ? {
          kind: "answer",
          asked: queries.map(({ eid }) => eid),
          records,
          source,
          solicited,
          nonLisp,
        }
        : { kind: "records", records, arrival: { origin: Origin.peer, source, current: true } },
    );
    this.#finish(batch, records);
  }

  #finish({ number, queries }: Batch, records: readonly Mapping[]): void {
    for (const query of queries) {
      if (query.state === "sent") query.state = "answered";
      query.retries = 0;
      // An answer to a request from before an SMR will do for now, and the request is repeated.
      if (number > query.afterRequest) {
        query.smrInvoked = false;
        query.wantedFor = undefined;
        this.#endBackground(query);
      }
      if (query.state === "suspended" && !query.background) this.#end(query);
      for (const waiter of query.waiters.splice(0)) waiter(this.#learnedAt, records);
    }
  }
}
