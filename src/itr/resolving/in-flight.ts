/**
 * A Map-Request of the scheduler that awaits its reply. A reply may come in several datagrams, in any
 * order, and may hold records that nobody asked for, so its records are collected and sorted here.
 */

import { liveRlocs, ownAddress } from "../../host/host.ts";
import type { PendingRequest } from "../../host/pending-requests.ts";
import type { Address } from "../../wire/address.ts";
import type { Eid } from "../../wire/afi.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { isRefusal } from "../../wire/pubsub.ts";
import { isMapping, type Mapping, type MappingRecord } from "../../wire/record.ts";
import { destinationIn, sourceDestOf } from "../../wire/source-dest.ts";
import type { Context } from "../cache/context.ts";
import type { Peer } from "../peers/peer-list.ts";
import type { Check, Reason } from "../reasons.ts";
import { sendMapRequest } from "./map-request.ts";
import { REQUEST_TIMEOUT, Resolver } from "./resolver.ts";
import { mappingsIn } from "./source-dest-records.ts";

export type Target = Resolver | Peer;

export interface Question {
  readonly target: Target;
  readonly reason: Reason | Check;
  readonly eids: readonly Prefix[];
  readonly smrInvoked: boolean;
  readonly sourceEid?: Eid;
  /** May be called again, for records that come late or in a further datagram. */
  answered(records: readonly Mapping[], sourceDest: readonly MappingRecord[]): void;
  /** The request's time is up, whether or not it was answered. */
  ended?(): void;
}

/** Records that may wait for the rest of their reply. */
const MAX_BUFFERED = 4096;
/** How long they wait, in milliseconds. */
const REASSEMBLY_TIME = 75;

export class RequestInFlight implements PendingRequest {
  readonly question: Question;
  /** An ETR may answer for a resolver, but nobody for a peer. */
  readonly from: Address | undefined;
  /** The request has the N bit of RFC 9437, and no answer yet. */
  subscribes: boolean;
  readonly #context: Context;
  readonly #nonce: bigint;
  readonly #sentAt: number;
  /** The sequence number from `Resolver.requestSent`. */
  readonly #sequence: number;
  /** "answered" once a reply without the M bit has come. Others may still follow, out of order. */
  #state: "open" | "answered" | "timed out" | "replaced" = "open";
  #buffered: MappingRecord[] = [];
  /** The prefixes of the records that answered an EID. Their more-specifics are welcome. */
  readonly #answers: Prefix[] = [];

  /** Sends the request. It subscribes if its resolver takes subscriptions, unless it is `plain`. */
  constructor(context: Context, question: Question, plain = false) {
    const { host, settings: { identity } } = this.#context = context;
    const { target, eids, smrInvoked, sourceEid } = this.question = question;
    const resolver = target instanceof Resolver ? target : undefined;
    const to = resolver?.settings ?? { address: addressOf(target), port: host.controlPort };
    const draw = plain || eids.length > 1 ? undefined : resolver?.subscriptions?.noncesFor(eids[0]);
    this.subscribes = draw !== undefined;
    this.from = resolver ? undefined : to.address;
    this.#sentAt = host.clock.now();
    const own = ownAddress(host, to.address);
    const itrRlocs = [own, ...liveRlocs(host).filter((rloc) => !rloc.equals(own))];
    const fields = {
      itrRlocs,
      eids,
      smrInvoked,
      sourceEid,
      ...draw && { notify: [true], identity },
    };
    this.#nonce = sendMapRequest(context, to, fields, this, draw);
    host.stats.counters.map_requests_sent++;
    this.#sequence = resolver?.requestSent() ?? 0;
    host.clock.after(resolver?.timeout ?? REQUEST_TIMEOUT, () => this.#end());
  }

  get reason(): Reason | Check {
    return this.question.reason;
  }

  answered(reply: MapReply): void {
    const { clock, stats: { counters, drops } } = this.#context.host;
    const { target } = this.question;
    if (target instanceof Resolver) target.heard(clock.now() - this.#sentAt);
    counters.map_replies_received++;
    if (this.subscribes) counters.subscriptions_declined++;
    // A refusal is an order to drop only if a plain request gets it too.
    if (this.subscribes && reply.records.some(isRefusal)) return this.askPlainly();
    this.subscribes = false;

    const sourceDest = reply.records.filter(({ eid }) => sourceDestOf(eid));
    const usable = [...mappingsIn(reply.records), ...sourceDest];
    const kept = usable.slice(0, MAX_BUFFERED - this.#buffered.length);
    const unusable = reply.records.length - sourceDest.length -
      reply.records.filter(isMapping).length;
    drops.unrelated_record += unusable + usable.length - kept.length;
    const first = this.#buffered.length === 0;
    this.#buffered.push(...kept);
    if (!reply.more) this.#become("answered");
    if (this.#state === "answered") this.#deliver();
    // More-specifics may be in the datagram that is still to come.
    else if (first) {
      clock.after(REASSEMBLY_TIME, () => this.#state === "answered" || this.#deliver());
    }
  }

  /** The answer to the subscription is of no use, so the question goes out again without one. */
  askPlainly(): void {
    this.#context.pending.delete(this.#nonce);
    // A request that has timed out has been repeated already.
    if (this.#state === "open") new RequestInFlight(this.#context, this.question, true);
    this.#become("replaced");
  }

  #become(state: "answered" | "timed out" | "replaced"): void {
    const { target } = this.question;
    if (target instanceof Resolver) target.requestEnded(this.#sequence);
    this.#state = state;
  }

  /** Hands on the records that have to do with the question. The others stay. */
  #deliver(): void {
    const buffered = this.#buffered;
    const eids = buffered.map(destinationIn);
    const direct = eids.map((eid) => this.question.eids.some((asked) => asked.overlaps(eid)));
    eids.forEach((eid, index) => {
      if (direct[index] && this.#answers.length < MAX_BUFFERED) this.#answers.push(eid);
    });
    const related: MappingRecord[] = [];
    this.#buffered = [];
    buffered.forEach((record, index) => {
      const welcome = direct[index] || this.#answers.some((answer) => answer.covers(eids[index]));
      (welcome ? related : this.#buffered).push(record);
    });
    this.question.answered(related.filter(isMapping), related.filter((each) => !isMapping(each)));
  }

  #end(): void {
    const { target, ended } = this.question;
    if (this.#state === "replaced") return;
    this.#context.host.stats.drops.unrelated_record += this.#buffered.splice(0).length;
    if (this.#state === "open") {
      this.#become("timed out");
      if (target instanceof Resolver) target.unanswered(this.#sentAt);
    }
    ended?.();
  }
}

export function addressOf(target: Target): Address {
  return target instanceof Resolver ? target.settings.address : target.address;
}
