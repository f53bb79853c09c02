/** Sends Map-Replies for every role: rate-limited, and split to the MTU with the M bit. */

import { type Address, isUnicast } from "../wire/address.ts";
import { addressesIn } from "../wire/lcaf.ts";
import { encodeMapReply, MAP_REPLY_HEADER } from "../wire/map-reply.ts";
import type { MapRequest } from "../wire/map-request.ts";
import { type MappingRecord, MAX_RECORDS, recordSize } from "../wire/record.ts";
import { canReach, type Host, messageRoom } from "./host.ts";
import { AddressBuckets, type Rate } from "./token-bucket.ts";

/** A Map-Request, with how it arrived. */
export interface Asked {
  readonly request: MapRequest;
  readonly from: Address;
  readonly replyPort: number;
  /** The address that it came to, unless that is the only RLOC of its family. */
  readonly service?: Address;
  /** The whole ECM, if it came in one. Valid only during the call. */
  readonly ecm?: Uint8Array;
  /** It has a source/destination key, of which `request` has only the destination. */
  readonly keyed?: boolean;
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
}

export class Replier {
  rate: Rate;
  readonly #host: Host;
  readonly #buckets: AddressBuckets;

  constructor(host: Host, rate: Rate) {
    this.#host = host;
    this.rate = rate;
    this.#buckets = new AddressBuckets(host.clock);
  }

  /**
   * Chooses among the ITR-RLOCs, the sender's own first, and takes a token for it. Returns
   * undefined, and counts the drop, when none will do or the rate is exceeded.
   */
  pathFor(asked: Asked, allowed?: (rloc: Address) => boolean): ReplyPath | undefined {
    const { request, from } = asked;
    let to: Address | undefined;
    for (const field of request.itrRlocs) {
      for (const rloc of addressesIn(field)) {
        if (!isUnicast(rloc) || !canReach(this.#host, rloc)) continue;
        if ((!to || rloc.equals(from)) && allowed?.(rloc) !== false) to = rloc;
      }
    }
    if (!to && allowed?.(from)) to = from;
    if (!to || asked.replyPort === 0) this.#host.stats.drops.malformed_message++;
    else if (this.admit(to)) {
      const { replyPort: port, service } = asked;
      return { to, port, service, nonce: request.nonce, probe: request.probe };
    }
    return undefined;
  }

  /** Takes a token for `to`, or counts the drop. */
  admit(to: Address): boolean {
    if (this.#buckets.take(to, this.rate)) return true;
    this.#host.stats.drops.rate_limited++;
    return false;
  }

  /** The bytes available to the records of one Map-Reply. */
  roomFor(to: Address): number {
    return messageRoom(this.#host, to) - MAP_REPLY_HEADER;
  }

  /**
   * Sends one answer per EID asked. An answer is never split, as it may hold overlapping records.
   * `unfinished` says that another call will follow for this nonce.
   */
  send(path: ReplyPath, answers: readonly (readonly MappingRecord[])[], unfinished = false): void {
    const room = this.roomFor(path.to);
    let records: MappingRecord[] = [];
    let used = 0;
    const emit = (more: boolean): void => {
      const { nonce, probe, echoNonce } = path;
      const reply = encodeMapReply({ nonce, records, probe, echoNonce, more });
      this.#host.send(reply, path.to, path.port, path.service);
    };
    const seen = answers.length > 1 ? new Set<string>() : undefined;
    for (const answer of answers) {
      // Two EIDs in one prefix have the same answer.
      if (seen && seen.size === seen.add(`${answer.at(-1)!.eid}`).size) continue;
      let size = 0;
      for (const record of answer) size += recordSize(record);
      if (used > 0 && (used + size > room || records.length + answer.length > MAX_RECORDS)) {
        emit(true);
        records = [];
        used = 0;
      }
      for (const record of answer) records.push(record);
      used += size;
    }
    if (used > 0) emit(unfinished);
  }
}
