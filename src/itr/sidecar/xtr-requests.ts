/**
 * Answers an xTR's Map-Requests. A confirmed entry is given at once and checked behind the answer;
 * any other is confirmed first, if a resolver is quick enough.
 */

import { Timer } from "../../host/clock.ts";
import { ownAddress } from "../../host/host.ts";
import type { Asked, ReplyPath } from "../../host/replier.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { answerFrom } from "../../table/answer.ts";
import { NONE } from "../../table/columns.ts";
import { hasShortTtl, SHORT_TTL, withShortTtl } from "../../table/short-ttl.ts";
import { decodeMapRequest, encodeMapRequest } from "../../wire/map-request.ts";
import { Prefix } from "../../wire/prefix.ts";
import { type Mapping, type MappingRecord, recordSize, sizeOf } from "../../wire/record.ts";
import { destinationIn } from "../../wire/source-dest.ts";
import { parseAddress } from "../../wire/text.ts";
import type { Context } from "../cache/context.ts";
import { Mark, State } from "../cache/states.ts";
import { hostKey, type Reason } from "../reasons.ts";
import type { Sign } from "./refill/loss.ts";
import type { Refiller, RefillerParts } from "./refill/refiller.ts";
import {
  answerIn,
  asNonLisp,
  asRefresh,
  confirmedAnswer,
  exceptionsIn,
  shortAnswer,
  throughAgent,
  withCovering,
} from "./xtr-answers.ts";

/** A request, and how many of its EIDs are still to be answered. */
interface Exchange {
  readonly asked: Asked;
  readonly path: ReplyPath;
  open: number;
}

interface Waiting {
  readonly exchange: Exchange;
  readonly eid: Prefix;
  readonly deadline: number;
  done: boolean;
}

/** How long an xTR waits for an entry to be confirmed. */
const CONFIRM_TIMEOUT = 100;
const MAX_WAITING = 65_536;

/** An xTR that asks again within this time repeats itself. */
const REPEAT_TIME = 1000;

export interface RequestParts extends RefillerParts {
  readonly refiller: Refiller;
}

export class XtrRequests {
  readonly #context: Context;
  readonly #parts: RequestParts;
  /** Oldest first, until their deadline. */
  readonly #waiting = new Set<Waiting>();
  readonly #timer: Timer;

  constructor(context: Context, parts: RequestParts) {
    this.#context = context;
    this.#parts = parts;
    this.#timer = new Timer(context.host.clock, () => this.#answerOverdue());
  }

  /** The requests that wait for an answer. An xTR would ask again only after a second. */
  readonly checkpoint: Checkpoint<"xtr-requests"> = {
    name: "xtr-requests",
    plannedOnly: true,
    save: () =>
      Array.from(this.#waiting, ({ exchange: { asked, path }, eid }) => ({
        request: encodeMapRequest({ ...asked.request, eids: [eid], notify: undefined }).toBase64(),
        to: `${path.to}`,
        port: path.port,
        service: path.service?.toString(),
      })),
    restore: (saved) => {
      for (const { port, ...each } of saved) {
        const request = decodeMapRequest(Uint8Array.fromBase64(each.request));
        const { rlocs, serviceAddresses } = this.#context.host;
        const service = [...rlocs, ...serviceAddresses].find((own) => `${own}` === each.service);
        const path = { to: parseAddress(each.to), port, service, nonce: request.nonce };
        this.answer({ request, from: path.to, replyPort: port }, path, request.eids as Prefix[]);
      }
    },
  };

  stop(): void {
    this.#timer.stop();
  }

  answer(asked: Asked, path: ReplyPath, eids: readonly Prefix[]): void {
    const { cache, cacheOwner } = this.#context;
    const { advertiser } = this.#parts;
    const exchange = { asked, path, open: eids.length };
    const room = this.#roomFor(exchange);
    const ready: [Prefix, Mapping[]][] = [];
    for (const eid of eids) {
      if (cacheOwner.holdsDown(eid)) {
        cacheOwner.apply({ kind: "used", destination: eid, slot: NONE });
      }
      // What follows our own SMR needs no second trip to the mapping system.
      const echo = asked.request.smrInvoked && advertiser.of(path.to).smrs.echoes(eid);
      if (asked.request.smrInvoked && !echo) {
        this.#await(exchange, eid, "xtr-smr");
        cacheOwner.apply({ kind: "xtr-solicited", eid });
        continue;
      }
      const confirmed = confirmedAnswer(cache, eid, room, cache.now());
      if (confirmed && !echo) this.#checkBehind(exchange, eid);
      const slot = cache.peek(eid.firstHost());
      const settled = echo && slot !== NONE && cache.standingOf(slot) === "confirmed";
      const answer = confirmed ?? (settled ? shortAnswer(cache, eid, room) : undefined) ??
        (this.#canWait ? undefined : this.#fallback(eid, room));
      if (answer) ready.push([eid, answer]);
      else this.#await(exchange, eid, cache.peek(eid) === NONE ? "xtr-miss" : "xtr-unconfirmed");
    }
    this.#send(exchange, ready);
  }

  /** The xTR asks upstream for these. The agent must have them, for when that is silent. */
  anticipate(eids: readonly Prefix[]): void {
    const { cache } = this.#context;
    for (const eid of eids) {
      const slot = cache.peek(eid.firstHost());
      if (slot !== NONE) this.#context.cacheOwner.use(slot);
      if (slot === NONE || cache.stateOf(slot) !== State.followed) {
        this.#parts.scheduler.want(eid, "xtr-answered");
      }
    }
  }

  /** A refresh may repeat one of its records. */
  #roomFor({ asked, path }: Exchange): number {
    return this.#context.replier.roomFor(path.to) / (asked.request.smrInvoked ? 2 : 1);
  }

  get #canWait(): boolean {
    return this.#parts.resolvers.anyUp && this.#waiting.size < MAX_WAITING;
  }

  /** A plain xTR would have got today's answer, so this one must not be left with an older one. */
  #checkBehind({ path }: Exchange, eid: Prefix): void {
    const { cache } = this.#context;
    const { advertised } = this.#parts.advertiser.of(path.to);
    const held = advertised.table.match(eid);
    if (held !== NONE && cache.now() - advertised.since(held) < REPEAT_TIME) return;
    const slot = cache.table.match(eid.firstHost());
    if (cache.stateOf(slot) === State.followed || this.#parts.resolvers.publishes(eid)) {
      return;
    }
    this.#parts.scheduler.want(eid, "xtr-answered");
  }

  /** What there is without the mapping system. It will be checked as soon as it can be. */
  #fallback(eid: Prefix, room: number): Mapping[] | undefined {
    const answer = shortAnswer(this.#context.cache, eid, room) ?? this.#ownAnswer(eid, room) ??
      (this.#parts.sourceDest.around(eid).length > 0 ? [] : undefined);
    if (answer) this.#parts.scheduler.want(eid, "advertised");
    return answer;
  }

  /** The database is asked last, since a host of the site may be registered elsewhere. */
  #ownAnswer(eid: Prefix, room: number): Mapping[] | undefined {
    const { database } = this.#context.settings;
    const recordAt = (slot: number): Mapping => {
      const record = database.at(slot)!;
      return { ...record, eid: record.eid.masked(), ttl: SHORT_TTL };
    };
    return database.match(eid) && answerFrom({ table: database.table, recordAt }, eid, room);
  }

  #await(exchange: Exchange, eid: Prefix, reason: Reason): void {
    const { host, cache } = this.#context;
    const room = this.#roomFor(exchange);
    const waiting = { exchange, eid, deadline: host.clock.now() + CONFIRM_TIMEOUT, done: false };
    if (reason !== "xtr-smr" && this.#canWait) {
      this.#waiting.add(waiting);
      this.#timer.ensure(CONFIRM_TIMEOUT);
    }
    const waiter = (now: number, reply?: readonly Mapping[]): boolean => {
      if (waiting.done) return true;
      if (reason === "xtr-smr" && !reply) return false;
      let answer = confirmedAnswer(cache, eid, room, now);
      if (!answer && reply && this.#parts.resolvers.anyUp) {
        answer = shortAnswer(cache, eid, room) ?? answerIn(reply, eid);
      } else if (!answer && (reply || !this.#waiting.has(waiting))) {
        answer = this.#fallback(eid, room) ?? (reply && answerIn(reply, eid));
      }
      return this.#finish(waiting, answer);
    };
    const { sourceEid } = exchange.asked.request;
    const asker = sourceEid instanceof Prefix ? sourceEid : Prefix.of(exchange.path.to);
    this.#parts.scheduler.want(eid, reason, { host: hostKey(asker), waiter, sourceEid });
  }

  #answerOverdue(): void {
    const { host } = this.#context;
    const now = host.clock.now();
    for (const waiting of this.#waiting) {
      if (waiting.deadline > now) return this.#timer.start(Math.ceil(waiting.deadline - now));
      this.#waiting.delete(waiting);
      this.#finish(
        waiting,
        this.#fallback(waiting.eid, this.#roomFor(waiting.exchange)),
      );
    }
  }

  #finish(waiting: Waiting, answer: Mapping[] | undefined): boolean {
    if (!answer) return false;
    waiting.done = true;
    this.#waiting.delete(waiting);
    this.#send(waiting.exchange, [[waiting.eid, answer]]);
    return true;
  }

  /** The records with a source/destination key that belong to `answer`, as far as they fit. */
  #sourceDestFor(exchange: Exchange, eid: Prefix, answer: readonly Mapping[]): MappingRecord[] {
    const last = answer.at(-1);
    const briefly = last ? hasShortTtl(last) : !this.#parts.resolvers.anyUp;
    const sourceDest = this.#parts.sourceDest.around(last?.eid ?? eid, briefly);
    if (sourceDest.length === 0) return sourceDest;
    let room = this.#roomFor(exchange) - sizeOf(answer);
    const fitting = sourceDest.filter((record) => (room -= recordSize(record)) >= 0);
    // An SMR for the destination must find it among what the xTR holds.
    const held = last ? [] : fitting.map((record) => ({ ...record, eid: destinationIn(record) }));
    this.#parts.advertiser.answered(exchange.path.to, eid, held, exchange.asked.request.sourceEid);
    return fitting;
  }

  #send(exchange: Exchange, ready: readonly [Prefix, Mapping[]][]): void {
    const { host, cache, replier } = this.#context;
    const { advertiser } = this.#parts;
    const { path, asked: { request } } = exchange;
    let sign: Sign = "nothing";
    const answers = ready.map(([eid, answer]) => {
      if (answer.every(({ locators }) => locators.count === 0)) {
        answer = this.#ownAnswer(eid, this.#roomFor(exchange)) ?? answer;
      }
      const sourceDest = this.#sourceDestFor(exchange, eid, answer);
      if (answer.length === 0) return sourceDest;
      // Open Overlay Router always names a source EID.
      const { advertised, smrs } = advertiser.of(path.to);
      const refreshes = request.smrInvoked && request.sourceEid instanceof Prefix &&
        advertised.table.find(eid) !== NONE;
      const unread = refreshes
        ? exceptionsIn(answer, eid).filter((each) => advertised.mayLack(each.eid))
        : [];
      if (request.smrInvoked) {
        answer = asRefresh(answer, refreshes ? eid : undefined, unread.length > 0);
      }
      const solicited = smrs.causeOf(eid);
      if (refreshes && solicited) {
        const widest = solicited.covers(eid) ? solicited : eid;
        answer = withCovering(cache, advertised, answer, widest, replier.roomFor(path.to));
      }
      if (advertiser.full) {
        answer = answer.map(withShortTtl);
      }
      const slot = cache.peek(eid.firstHost());
      if (slot !== NONE && !cache.isPositive(slot) && !cache.isUnregistered(slot)) {
        answer = asNonLisp(answer);
      }
      // The xTR forwards by this entry from now on. Only what it asks without an SMR speaks of traffic.
      if (slot !== NONE && (!request.smrInvoked || cache.usesOf(slot) === 0)) {
        this.#context.cacheOwner.use(slot);
      }
      if (slot !== NONE && cache.hasMark(slot, Mark.placeholder) && cache.isPositive(slot)) {
        advertiser.watchPlaceholder(eid);
      }
      const smrInvoked = request.smrInvoked === true || solicited !== undefined;
      const shown = this.#parts.refiller.answering(path.to, eid, answer, smrInvoked);
      if (sign === "nothing") sign = shown;
      advertiser.answered(path.to, eid, answer, request.sourceEid, request.smrInvoked);
      for (const each of unread) advertised.markUnread(each.eid);
      if (refreshes) answer = throughAgent(answer, ownAddress(host, path.to, path.service));
      return sourceDest.length > 0 ? [...answer, ...sourceDest] : answer;
    }).filter((answer) => answer.length > 0);
    exchange.open -= ready.length;
    if (answers.length > 0 && exchange.open === 0) host.stats.counters.map_requests_answered++;
    if (sign === "nothing") replier.send(path, answers, exchange.open > 0);
    else this.#parts.refiller.reply(path, answers, sign, exchange.open > 0);
  }
}
