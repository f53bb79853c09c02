/** Both ends of the unsolicited Map-Reply that follows a redirected packet (ITR failure draft). */

import { answerFrom } from "../../table/answer.ts";
import { type Address, hashWords, mix } from "../../wire/address.ts";
import { MAX_NONCE } from "../../wire/data-header.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import { Prefix } from "../../wire/prefix.ts";
import { isMapping } from "../../wire/record.ts";
import type { Context } from "../cache/context.ts";
import { Origin } from "../cache/states.ts";

/** Both tables are direct-mapped: a collision costs one reply, never a packet. */
const SLOTS = 16_384;

/** How long a nonce is put on packets, and how much longer its echo is taken. */
const NONCE_REUSE = 1000;
const NONCE_LIFETIME = 3000;

/** The least time between two unsolicited Map-Replies to one peer for one mapping. */
const REPLY_INTERVAL = 1000;

/** Instance, family and four address words. */
const DESTINATION_WORDS = 6;

export class Redirects {
  readonly #context: Context;
  readonly #nonceByDestination = new Int32Array(SLOTS);
  // By the low bits of the nonce:
  readonly #nonces = new Int32Array(SLOTS);
  readonly #issuedAt = new Float64Array(SLOTS);
  readonly #destinations = new Int32Array(SLOTS * DESTINATION_WORDS);
  readonly #peers: (Address | undefined)[] = [];
  // By peer and mapping:
  readonly #repliedFor = new Int32Array(SLOTS);
  readonly #quietUntil = new Float64Array(SLOTS);
  readonly #scratch = new Prefix(0, 4, 32);

  constructor(context: Context) {
    this.#context = context;
  }

  /** The nonce for a packet to `destination` that is redirected to `peer`. */
  nonceFor(destination: Prefix, peer: Address): number {
    const { host } = this.#context;
    const now = host.clock.now();
    const index = mix(hashOf(destination), peer.hash) & SLOTS - 1;
    const last = this.#nonceByDestination[index];
    if (this.#destinationOf(last, peer, now - NONCE_REUSE)?.equals(destination)) return last;

    const nonce = this.#nonceByDestination[index] = host.random() & MAX_NONCE;
    const slot = nonce & SLOTS - 1;
    if (this.#peers.length === 0) this.#peers.length = SLOTS;
    this.#nonces[slot] = nonce;
    this.#issuedAt[slot] = now;
    this.#peers[slot] = peer;
    const words = this.#destinations;
    const at = slot * DESTINATION_WORDS;
    words[at] = destination.instance;
    words[at + 1] = destination.family;
    words[at + 2] = destination.w0;
    words[at + 3] = destination.w1;
    words[at + 4] = destination.w2;
    words[at + 5] = destination.w3;
    return nonce;
  }

  /**
   * Whether `reply` echoes the nonce of a packet that went to `from`. These nonces are not among the
   * agent's pending requests, since a packet that is redirected must not allocate.
   */
  takeReply(reply: MapReply, from: Address): boolean {
    const { host, cacheOwner } = this.#context;
    const oldest = host.clock.now() - NONCE_LIFETIME;
    const destination = reply.nonce <= MAX_NONCE &&
      this.#destinationOf(Number(reply.nonce), from, oldest);
    if (!destination) return false;
    const mappings = reply.records.filter(isMapping);
    const covering = mappings.filter(({ eid }) => eid.covers(destination));
    const records = mappings.filter(({ eid }) => covering.some((each) => each.eid.covers(eid)));
    host.stats.drops.unrelated_record += reply.records.length - records.length;
    if (records.length > 0) {
      host.stats.counters.unsolicited_replies_received++;
      const arrival = { origin: Origin.peer, source: from, current: true };
      cacheOwner.apply({ kind: "records", records, arrival });
    }
    return true;
  }

  /** Tells `peer` the mapping in `slot`, by which its packet for `destination` was relayed. */
  inform(peer: Address, nonce: number, destination: Prefix, slot: number): void {
    const { host, cache, replier } = this.#context;
    const now = host.clock.now();
    // With more-specifics, the answer can depend on the destination.
    const tag = mix(cache.table.hasMoreSpecifics(slot) ? hashOf(destination) : slot, peer.hash);
    const index = tag & SLOTS - 1;
    if (this.#repliedFor[index] === tag && now < this.#quietUntil[index]) return;
    this.#repliedFor[index] = tag;
    this.#quietUntil[index] = now + REPLY_INTERVAL;
    const answer = answerFrom(cache, destination, replier.roomFor(peer));
    if (!answer) return;
    replier.send({ to: peer, port: host.controlPort, nonce: BigInt(nonce) }, [answer]);
    host.stats.counters.unsolicited_replies_sent++;
  }

  /** Valid until the next call. */
  #destinationOf(nonce: number, peer: Address, oldest: number): Prefix | undefined {
    const slot = nonce & SLOTS - 1;
    const matches = this.#nonces[slot] === nonce && this.#issuedAt[slot] > oldest &&
      this.#peers[slot]?.equals(peer);
    if (!matches) return undefined;
    const words = this.#destinations;
    const at = slot * DESTINATION_WORDS;
    const prefix = this.#scratch;
    prefix.instance = words[at];
    prefix.family = words[at + 1] === 4 ? 4 : 6;
    prefix.length = prefix.family === 4 ? 32 : 128;
    prefix.w0 = words[at + 2];
    prefix.w1 = words[at + 3];
    prefix.w2 = words[at + 4];
    prefix.w3 = words[at + 5];
    return prefix;
  }
}

function hashOf({ instance, w0, w1, w2, w3 }: Prefix): number {
  return mix(hashWords(w0, w1, w2, w3), instance);
}
