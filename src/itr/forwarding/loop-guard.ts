/** Notices a packet that comes back, as through a ring of Proxy-ETRs or RTRs, by its bytes and its TTL. */

import type { Packet } from "../../host/data-plane.ts";
import { int32At, mix } from "../../wire/address.ts";
import { familyAt, headerLength, ttlAt } from "../../wire/ip.ts";

/** The table is direct-mapped: a collision costs one more lap, never a packet. */
const SLOTS = 4096;
const HASHED_BYTES = 64;

/** What tells a lap from the same bytes by another path: the fewest hops, and the longest time. */
export interface Lap {
  readonly hops: number;
  readonly time: number;
}

/** A ring of two is refused outright. Each agent of a ring may hold the packet for a few seconds. */
const RING: Lap = { hops: 3, time: 30_000 };

export class LoopGuard {
  readonly #hashes = new Int32Array(SLOTS);
  readonly #ttls = new Uint8Array(SLOTS);
  readonly #times = new Float64Array(SLOTS);

  readonly #lap: Lap;

  constructor(lap: Lap = RING) {
    this.#lap = lap;
  }

  /** Notes a packet on its way out, and returns whether it has been here before. */
  returns({ bytes, ip, length, flow, instance }: Packet, now: number): boolean {
    const payload = ip + headerLength(bytes, ip);
    const end = Math.min(ip + length, payload + HASHED_BYTES);
    let hash = mix(
      mix(flow, instance),
      familyAt(bytes, ip) === 4 ? int32At(bytes, ip + 2) : length,
    );
    for (let at = payload; at + 4 <= end; at += 4) hash = mix(hash, int32At(bytes, at));
    const slot = hash & SLOTS - 1;
    const ttl = ttlAt(bytes, ip);
    const seen = this.#hashes[slot] === hash && now - this.#times[slot] < this.#lap.time;
    if (seen && this.#ttls[slot] - ttl >= this.#lap.hops) return true;
    this.#hashes[slot] = hash;
    this.#ttls[slot] = ttl;
    this.#times[slot] = now;
    return false;
  }
}
