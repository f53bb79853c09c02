/**
 * Refills the map-cache of an xTR that has lost it. docs/map-cache.md gives the rules.
 *
 * Many routers drop the packet that makes them ask. So the agent counts which mappings each xTR
 * uses (usage.ts), and notices when an xTR asks for a mapping that it should hold (loss.ts). The
 * replies to that xTR are then filled up with the mappings that it used before, the most used
 * first. What the xTR holds without having asked is polled for changes (poller.ts).
 */

import { counted } from "../../../host/counts.ts";
import { randomNonce } from "../../../host/host.ts";
import { type Job, Jobs } from "../../../host/jobs.ts";
import type { ReplyPath } from "../../../host/replier.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import { NONE } from "../../../table/columns.ts";
import { withShortTtl } from "../../../table/short-ttl.ts";
import { type Address, isAmong } from "../../../wire/address.ts";
import { flag } from "../../../wire/bytes.ts";
import { encodeMapReply } from "../../../wire/map-reply.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import {
  bestMatch,
  isMapping,
  lifetimeOf,
  type Mapping,
  type MappingRecord,
  MAX_RECORDS,
  MINUTE,
  sizeOf,
} from "../../../wire/record.ts";
import type { Context } from "../../cache/context.ts";
import { Mark, State } from "../../cache/states.ts";
import type { SourceDestRecords } from "../../resolving/source-dest-records.ts";
import { asRefresh, confirmedAnswer, shortAnswer } from "../xtr-answers.ts";
import { type Lane, Loss, type Sign } from "./loss.ts";
import { Poller, type PollerParts } from "./poller.ts";
import { Given, MAX_USED, Usage } from "./usage.ts";

/** One xTR, as this process has seen it. */
export interface Client {
  readonly usage: Usage;
  readonly loss: Loss;
  readonly poller: Poller;
  readonly chain: TokenBucket;
  chaining: boolean;
  /** The Map-Requests that it sent without an SMR, and its packets. */
  requests: number;
  packets: number;
}

/** Further messages. More would overflow the socket buffer in which the xTR's answers wait too. */
const CHAIN_RATE = { perSecond: 25, burst: 24 };
const CHAIN_PACE = 3;

/** The xTR drops packets until it has its replies, so the log waits this long. */
const LOG_DELAY = 50;

/** Mappings that are looked at for one message. */
const MAX_LOOKS = 1024;

const EXPIRY_INTERVAL = 60_000;
/** By then a predecessor's rows have been loaded. */
const FIRST_EXPIRY = 2000;

/** A loss is logged no more often than this. */
const LOG_INTERVAL = 10_000;

export interface RefillerParts extends PollerParts {
  readonly sourceDest: SourceDestRecords;
}

export class Refiller {
  xtrs: Client[] = [];

  readonly #context: Context;
  readonly #parts: RefillerParts;
  readonly #jobs: Jobs;
  #running = false;

  constructor(context: Context, parts: RefillerParts) {
    this.#context = context;
    this.#parts = parts;
    this.#jobs = new Jobs(context.host.clock);
  }

  start(): void {
    this.#running = true;
    this.#jobs.every(EXPIRY_INTERVAL, () => this.#removeUnused(), FIRST_EXPIRY);
  }

  stop(): void {
    this.#running = false;
    this.#jobs.stop();
    for (const { poller } of this.xtrs) poller.stop();
  }

  of(xtr: Address): Client {
    const { xtrs } = this;
    for (let i = 0; i < xtrs.length; i++) if (xtrs[i].usage.xtr.equals(xtr)) return xtrs[i];
    const usage = new Usage(xtr);
    const poller = new Poller(this.#context, this.#parts, usage);
    const chain = new TokenBucket(this.#context.host.clock);
    xtrs.push({
      usage,
      loss: new Loss(usage),
      poller,
      chain,
      chaining: false,
      requests: 0,
      packets: 0,
    });
    return xtrs.at(-1)!;
  }

  /** `xtr` has sent a packet this way. */
  carried(xtr: Address, destination: Prefix): void {
    const client = this.of(xtr);
    client.packets++;
    if (this.#context.settings.refill) client.usage.carried(destination);
  }

  /** `xtr` is about to be told `answer`, for `eid`. Returns what its request says of its cache. */
  answering(xtr: Address, eid: Prefix, answer: readonly Mapping[], smrInvoked: boolean): Sign {
    const { cache, settings } = this.#context;
    const client = this.of(xtr);
    if (!smrInvoked) client.requests++;
    if (!settings.refill) return "nothing";
    const { usage, loss } = client;
    const now = cache.now();
    if (usage.table.size === 0) this.#seed(usage);
    const before = usage.table.match(eid);
    const sign = smrInvoked ? "nothing" : loss.read(before, now);
    const repeats = before !== NONE && usage.was(before, Given.again) && now < usage.until(before);
    // To follow an SMR is not to use the mapping.
    const unasked = smrInvoked && before !== NONE && usage.was(before, Given.unasked);
    if (sign === "lost") this.#begin(client, now);
    const host = eid.firstHost();
    const best = bestMatch(answer, host);
    const slot = cache.peek(host);
    const known = best && slot !== NONE && !cache.hasMark(slot, Mark.placeholder);
    // Unless this is only a part of what it had, the answer takes the place of that.
    const isPart = known && before !== NONE && best.eid.length > usage.table.lengthOf(before);
    if (before !== NONE && !isPart) usage.gave(before, now, now, 0);
    if (known && !smrInvoked) usage.asked(best.eid, now);
    const unconfirmed = known && cache.standingOf(slot) !== "confirmed";
    const again = sign === "lost" || sign === "nothing" && repeats;
    const given = flag(unconfirmed, Given.briefly) | flag(again, Given.again) |
      flag(unasked, Given.unasked);
    this.#gave(usage, answer, given);
    return sign;
  }

  /**
   * Sends `answers`, filled up. Some routers read only that first message for a nonce. Further ones
   * follow from the second sign on, since one may be a false alarm.
   */
  reply(
    path: ReplyPath,
    answers: readonly MappingRecord[][],
    sign: Sign,
    unfinished: boolean,
  ): void {
    const { cache, replier } = this.#context;
    const client = this.of(path.to);
    client.loss.review(cache.now());
    const extras = this.#fill(client, "first", answers.flat());
    const chains = sign === "lacking" && !client.chaining && !unfinished && this.#mayChain(client);
    replier.send(path, extras.length > 0 ? [...answers, extras] : answers, unfinished || chains);
    if (chains) this.#chain(client, path);
  }

  #mayChain({ loss, chain }: Client): boolean {
    return loss.next("chain", this.#context.cache.now()) !== NONE && chain.take(CHAIN_RATE);
  }

  /** One message at a time, so that neither packets nor the xTR's next request wait for them all. */
  #chain(client: Client, path: ReplyPath): void {
    const { host } = this.#context;
    client.chaining = true;
    host.clock.after(CHAIN_PACE, () => {
      const records = this.#fill(client, "chain", []);
      const more = client.chaining = this.#running && this.#mayChain(client);
      // The message may be empty, and is sent all the same, since the last message has announced it.
      host.send(
        encodeMapReply({ nonce: path.nonce, records, more }),
        path.to,
        path.port,
        path.service,
      );
      if (more) this.#chain(client, path);
    });
  }

  /** An xTR does not ask for what it holds, so at first that stands for what it uses. */
  #seed(usage: Usage): void {
    const { advertised } = this.#parts.advertiser.of(usage.xtr);
    const now = this.#context.cache.now();
    for (const row of advertised.table.slots().take(MAX_USED)) {
      if (advertised.until(row) <= now) continue;
      // The file of answers does not say when they were given.
      const since = Math.max(advertised.since(row), now - MINUTE);
      usage.gave(
        usage.asked(advertised.table.prefixOf(row), now),
        since,
        advertised.until(row),
        0,
      );
    }
  }

  #begin({ usage, loss }: Client, now: number): void {
    const { host } = this.#context;
    host.stats.counters.refills++;
    if (now - loss.at >= LOG_INTERVAL) {
      const what = `the ${counted(usage.table.size, "mapping")} that it has used`;
      const message = `xTR ${usage.xtr} asks for a mapping that it had; refilling ${what}`;
      host.clock.after(LOG_DELAY, () => host.log("refill", message));
    }
    loss.begin(now);
  }

  #gave(usage: Usage, records: readonly Mapping[], given: number): void {
    const now = this.#context.cache.now();
    for (const record of records) {
      const slot = usage.table.find(record.eid);
      if (slot !== NONE) usage.gave(slot, now, now + lifetimeOf(record), given);
    }
  }

  /** The records that fit beside `present`. A prefix and its more-specifics share one message. */
  #fill({ usage, loss, poller }: Client, lane: Lane, present: readonly MappingRecord[]): Mapping[] {
    const { host, cache, replier } = this.#context;
    const now = cache.now();
    const whole = replier.roomFor(usage.xtr);
    const keys = new Set(present.filter(isMapping).map(({ eid }) => eid.key));
    const wrapped = present.find(isMapping)?.eid.wrapped === true;
    const records: Mapping[] = [];
    let room = whole - sizeOf(present);
    for (
      let looks = 0, slot;
      looks < MAX_LOOKS && (slot = loss.next(lane, now)) !== NONE;
      looks++
    ) {
      const eid = Object.assign(usage.table.prefixOf(slot), { wrapped });
      const found = this.#answerFor(eid, whole / 2, loss.at);
      const fresh = found?.answer.filter((record) => !keys.has(record.eid.key)) ?? [];
      room -= sizeOf(fresh);
      if (room < 0 || present.length + records.length + fresh.length > MAX_RECORDS) break;
      loss.pass(lane);
      if (!found) continue;
      const given = Given.unasked | (lane === "chain" ? Given.chained : 0) |
        (found.confirmed ? 0 : Given.briefly);
      usage.gave(slot, now, now + lifetimeOf(found.answer.at(-1)!), given);
      this.#gave(usage, fresh, given);
      for (const record of fresh) keys.add(record.eid.key);
      records.push(...fresh);
    }
    this.#parts.advertiser.offer(usage.xtr, records);
    poller.wake();
    host.stats.counters.refill_records_sent += records.length;
    return records;
  }

  /** What is missing or in doubt is asked for, so that a later reply or an SMR can put it right. */
  #answerFor(
    eid: Prefix,
    room: number,
    lostAt: number,
  ): { answer: Mapping[]; confirmed: boolean } | undefined {
    const { cache, settings } = this.#context;
    const { scheduler, advertiser } = this.#parts;
    const slot = cache.peek(eid.firstHost());
    if (slot === NONE) return void scheduler.want(eid, "refill");
    // Such entries only stand in for a mapping, or for the agent's own database.
    if (cache.hasMark(slot, Mark.placeholder) || cache.stateOf(slot) === State.disputed) {
      return undefined;
    }
    if (!cache.isPositive(slot) && settings.database.match(eid)) return undefined;
    const confirmed = confirmedAnswer(cache, eid, room, cache.now());
    const answer = confirmed ?? shortAnswer(cache, eid, room);
    // The xTR gets source/destination records only by asking, and must not do without them.
    if (!answer || this.#parts.sourceDest.around(answer.at(-1)!.eid).length > 0) return undefined;
    if (cache.usesOf(slot) === 0) this.#context.cacheOwner.use(slot);
    // A plain xTR would have got today's answer.
    if (!confirmed || cache.stateOf(slot) !== State.followed && cache.learnedAt(slot) < lostAt) {
      scheduler.want(eid, "refill");
    }
    return {
      answer: advertiser.full ? answer.map(withShortTtl) : answer,
      confirmed: cache.standingOf(slot) === "confirmed",
    };
  }

  /**
   * lispers.net ignores SMRs, and would keep a refilled mapping that it might otherwise have asked
   * for after the change. It takes a Map-Reply that it has not asked for, which others drop.
   */
  smrSent(xtr: Address, eid: Prefix, tries: number): void {
    const { host, cache, replier, settings } = this.#context;
    if (!settings.refill) return;
    const { scheduler, advertiser } = this.#parts;
    const slot = cache.peek(eid.firstHost());
    if (slot === NONE || cache.standingOf(slot) !== "confirmed") {
      return scheduler.want(eid, "advertised");
    }
    if (tries === 0) return;
    const room = replier.roomFor(xtr) / 2;
    const answer = confirmedAnswer(cache, eid, room, cache.now()) ?? shortAnswer(cache, eid, room)!;
    const row = advertiser.of(xtr).advertised.table.find(eid) !== NONE;
    const path = { to: xtr, port: host.controlPort, nonce: randomNonce(host) };
    replier.send(path, [asRefresh(answer, row ? eid : undefined)]);
    advertiser.offer(xtr, answer);
  }

  /** Forgets the xTRs that a reload has removed, too. */
  *#removeUnused(): Job {
    const { cache, settings } = this.#context;
    this.xtrs = this.xtrs.filter(({ usage, poller }) =>
      isAmong(settings.xtrs, usage.xtr) || void poller.stop()
    );
    for (const { usage, poller } of this.xtrs) {
      yield* usage.removeUnused(cache.now());
      if (usage.table.size > 0) poller.wake();
    }
  }
}
