/** Answers a packet for an EID that is not here with an SMR, since its sender's mapping is wrong. */

import type { Packet } from "../host/data-plane.ts";
import type { Host } from "../host/host.ts";
import { solicit } from "../host/solicit.ts";
import { AddressBuckets, TokenBucket } from "../host/token-bucket.ts";
import { type Address, hashWords, isUnicast, mix } from "../wire/address.ts";
import { familyAt, sourceOffset } from "../wire/ip.ts";
import { Prefix } from "../wire/prefix.ts";

/** The sender's address may be forged, so the SMRs to any one address are limited. */
const SENDER_RATE = { perSecond: 4, burst: 8 };
const TOTAL_RATE = { perSecond: 500, burst: 500 };

/**
 * The waits between the SMRs for one sender and destination. They grow quickly, because a sender
 * that keeps coming has been given this locator again, and must find another by RLOC-probes. Each
 * SMR restarts those probes in Open Overlay Router.
 */
const WAITS = [1000, 2000, 12_000, 24_000, 48_000, 60_000];

/** A sender that has sent nothing astray for this long starts afresh. */
const FORGET_AFTER = 5000;

/** The table is direct-mapped. */
const SLOTS = 1024;

export class StrayPackets {
  readonly #host: Host;
  readonly #senders: AddressBuckets;
  readonly #total: TokenBucket;
  readonly #quietUntil = new Float64Array(SLOTS);
  readonly #seenAt = new Float64Array(SLOTS);
  readonly #keys = new Int32Array(SLOTS);
  readonly #sent = new Uint8Array(SLOTS);

  constructor(host: Host) {
    this.#host = host;
    this.#senders = new AddressBuckets(host.clock);
    this.#total = new TokenBucket(host.clock);
  }

  take({ bytes, ip, instance }: Packet, sender: Address, destination: Prefix): void {
    const host = this.#host;
    const { w0, w1, w2, w3 } = destination;
    const key = mix(hashWords(w0, w1, w2, w3), sender.hash) | 0;
    const slot = key & SLOTS - 1;
    const now = host.clock.now();
    if (this.#keys[slot] !== key || now - this.#seenAt[slot] > FORGET_AFTER) {
      this.#quietUntil[slot] = Math.min(this.#quietUntil[slot], this.#seenAt[slot] + WAITS[0]);
      [this.#keys[slot], this.#sent[slot]] = [key, 0];
    }
    this.#seenAt[slot] = now;
    if (now < this.#quietUntil[slot] || !isUnicast(destination)) return;
    if (!this.#senders.take(sender, SENDER_RATE) || !this.#total.take(TOTAL_RATE)) return;
    this.#quietUntil[slot] = now + WAITS[this.#sent[slot]];
    if (this.#sent[slot] < WAITS.length - 1) this.#sent[slot]++;
    const source = new Prefix(0, 4, 0)
      .load(instance, familyAt(bytes, ip), bytes, sourceOffset(bytes, ip));
    host.stats.counters.smrs_sent += solicit(host, sender, destination, source);
  }
}
