/**
 * Sends Map-Replies for every role: split to the MTU with the M bit, and limited in number.
 *
 * Anybody may send a Map-Request, and its ITR-RLOC and port say where the answer goes. So the answer
 * must be no way to reach this machine's other programs, nor to flood a third party. Each datagram
 * takes a token, and one request draws only so many.
 */

import { type Address, isLinkLocal, isLoopback, isUnicast } from "../wire/address.ts";
import type { Eid } from "../wire/afi.ts";
import { addressesIn } from "../wire/lcaf.ts";
import { encodeMapReply, MAP_REPLY_HEADER } from "../wire/map-reply.ts";
import type { MapRequest } from "../wire/map-request.ts";
import { Prefix } from "../wire/prefix.ts";
import { type MappingRecord, MAX_RECORDS, sizeOf } from "../wire/record.ts";
import { canReach, type Host, isOwn, messageRoom } from "./host.ts";
import { AddressBuckets, type Rate } from "./token-bucket.ts";

/** A Map-Request, with how it arrived. */
export interface Asked {
  readonly request: MapRequest;
  readonly from: Address;
  readonly replyPort: number;
  /** The local address that the request came to, unless that is the only RLOC of its family. */
  readonly service?: Address;
  /** The whole ECM, if it came in one. Valid only during the call. */
  readonly ecm?: Uint8Array;
  /** The request had a source/destination key, of which `request` has only the destination. */
  readonly sourceDest?: boolean;
  /** Our Map-Server has forwarded the request, which a program on this machine may have sent. */
  readonly viaMapServer?: boolean;
  /** The request is another agent's RLOC-probe, and the reply is to say that we answer tunnel checks. */
  readonly agent?: boolean;
}

/** Where a Map-Reply goes. */
export interface ReplyPath {
  readonly to: Address;
  readonly port: number;
  /** The address to answer from. */
  readonly service?: Address;
  readonly nonce: bigint;
  readonly probe?: boolean;
  readonly echoNonce?: boolean;
  readonly agent?: boolean;
  /** Who has asked, if the answer goes to another address. */
  readonly sender?: Address;
  /** The token for its next datagram has been taken. */
  prepaid?: boolean;
}

/** The datagrams that one Map-Request draws. A full request for ordinary mappings needs about five. */
export const MAX_DATAGRAMS = 16;

/** Linux gives a client's socket a port from here on. */
const FIRST_EPHEMERAL_PORT = 32_768;

const NOTHING: readonly never[] = [];

export class Replier {
  rate: Rate;
  readonly #host: Host;
  readonly #bySender: AddressBuckets;
  /** Limits the answers that a third party has directed to an address, apart from its own requests. */
  readonly #byThirdParty: AddressBuckets;

  constructor(host: Host, rate: Rate) {
    this.#host = host;
    this.rate = rate;
    this.#bySender = new AddressBuckets(host.clock);
    this.#byThirdParty = new AddressBuckets(host.clock);
  }

  /**
   * Chooses among the ITR-RLOCs, the sender's own first, and takes a token for it. Returns
   * undefined, and counts the drop, when none will do or the rate is exceeded.
   */
  pathFor(asked: Asked, allowed?: (rloc: Address) => boolean): ReplyPath | undefined {
    const { request, from, replyPort: port, service, agent } = asked;
    let to: Address | undefined;
    for (const field of request.itrRlocs) {
      for (const rloc of addressesIn(field)) {
        if (!this.#mayAnswerAt(rloc, asked)) continue;
        if ((!to || rloc.equals(from)) && allowed?.(rloc) !== false) to = rloc;
      }
    }
    if (!to && allowed?.(from)) to = from;
    if (!to || port === 0) return void this.#host.stats.drops.malformed_message++;
    const { nonce, probe } = request;
    const sender = to.equals(from) ? undefined : from;
    const path = { to, port, service, nonce, probe, agent, sender, prepaid: false };
    path.prepaid = this.charge(path);
    return path.prepaid ? path : undefined;
  }

  /** Whether the ITR-RLOC `rloc` may get the answer. */
  #mayAnswerAt(rloc: Address, { from, replyPort, viaMapServer }: Asked): boolean {
    const host = this.#host;
    if (!isUnicast(rloc)) return false;
    if (rloc.equals(from)) return true;
    if (!canReach(host, rloc) || isLinkLocal(rloc)) return false;
    if (!this.#isThisMachine(rloc) || this.#isThisMachine(from)) return true;
    return viaMapServer === true && !isLoopback(rloc) &&
      (replyPort === host.controlPort || replyPort >= FIRST_EPHEMERAL_PORT);
  }

  /** Takes a token for work that `sender` causes, or counts the drop. */
  admit(sender: Address): boolean {
    return this.#take(this.#bySender, sender);
  }

  /** Takes the tokens for one datagram on `path`, or counts the drop. */
  charge(path: ReplyPath): boolean {
    const { to, sender, prepaid } = path;
    path.prepaid = false;
    if (prepaid) return true;
    return this.admit(sender ?? to) && (!sender || this.#take(this.#byThirdParty, to));
  }

  /** The bytes available to the records of one Map-Reply. */
  roomFor(to: Address): number {
    return messageRoom(this.#host, to) - MAP_REPLY_HEADER;
  }

  /** Begins a reply of limited size, for a request that anybody may have sent. */
  begin(path: ReplyPath): Reply {
    return new Reply(this.#host, this, path, MAX_DATAGRAMS);
  }

  /** Sends a reply of any size, to an xTR or a peer. With `unfinished`, more follows for this nonce. */
  send(path: ReplyPath, answers: readonly (readonly MappingRecord[])[], unfinished = false): void {
    const reply = new Reply(this.#host, this, path, Infinity);
    for (const answer of answers) reply.add(answer);
    reply.finish(unfinished);
  }

  #take(buckets: AddressBuckets, address: Address): boolean {
    if (buckets.take(address, this.rate)) return true;
    this.#host.stats.drops.rate_limited++;
    return false;
  }

  #isThisMachine(address: Address): boolean {
    return isLoopback(address) || isOwn(this.#host, address) || this.#host.hasAddress(address);
  }
}

/** The datagrams that answer one Map-Request. They have each mapping once. */
export class Reply {
  /** The bytes for one answer. */
  readonly room: number;
  /** The EIDs that ETRs will answer for. */
  forwarded = 0;
  /** How many answers have been added. */
  answers = 0;

  readonly #host: Host;
  readonly #replier: Replier;
  readonly #path: ReplyPath;
  /** The best match of each answer. */
  #answered: readonly Eid[] = NOTHING;
  #records: readonly MappingRecord[] = NOTHING;
  #used = 0;
  /** Datagrams, the one that is being filled included. */
  #left: number;
  #full = false;

  constructor(host: Host, replier: Replier, path: ReplyPath, limit: number) {
    this.#host = host;
    this.#replier = replier;
    this.#path = path;
    this.#left = limit;
    this.room = replier.roomFor(path.to);
  }

  /** Whether there is room for more, and no answer so far covers `eid`. */
  wants(eid: Prefix): boolean {
    return !this.#full &&
      !this.#answered.some((each) => each instanceof Prefix && each.covers(eid));
  }

  /** An answer has its best match last. It is never split, as it may hold overlapping records. */
  add(answer: readonly MappingRecord[]): void {
    const { eid } = answer.at(-1)!;
    if (this.#full || this.#answered.some((each) => sameEid(each, eid))) return;
    const size = sizeOf(answer);
    const fits = this.#used + size <= this.room &&
      this.#records.length + answer.length <= MAX_RECORDS;
    if (!fits && this.#used > 0) {
      if (!this.#reserve()) return;
      this.#emit(true);
    }
    // Most replies have one answer, and V8's first `push` allocates room for 17 items.
    this.#answered = this.#answered === NOTHING ? [eid] : [...this.#answered, eid];
    this.#records = this.#records === NOTHING ? answer : [...this.#records, ...answer];
    this.#used += size;
    this.answers++;
  }

  /** Whether an ETR may be asked to answer for `prefix`, which counts as a datagram. */
  forward(prefix: Prefix): boolean {
    if (!this.#reserve()) return false;
    this.#full = !this.#replier.charge(this.#path);
    this.#answered = [...this.#answered, prefix];
    this.forwarded++;
    return !this.#full;
  }

  finish(unfinished: boolean = this.forwarded > 0): void {
    if (this.#used > 0) this.#emit(unfinished);
  }

  /** Reserves one more datagram for the reply, or counts the drop. */
  #reserve(): boolean {
    if (--this.#left > 0) return true;
    this.#host.stats.drops.rate_limited++;
    this.#full = true;
    return false;
  }

  #emit(more: boolean): void {
    const { to, port, service, nonce, probe, echoNonce, agent } = this.#path;
    const records = this.#records;
    this.#records = NOTHING;
    this.#used = 0;
    if (this.#replier.charge(this.#path)) {
      const bytes = encodeMapReply({ nonce, records, probe, echoNonce, agent, more });
      this.#host.send(bytes, to, port, service);
    } else this.#full = true;
  }
}

function sameEid(a: Eid, b: Eid): boolean {
  return a instanceof Prefix && b instanceof Prefix ? a.equals(b) : `${a}` === `${b}`;
}
