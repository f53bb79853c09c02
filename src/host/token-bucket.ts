/** Rate limits. */

import type { Address, AddressKey } from "../wire/address.ts";
import { BoundedMap } from "./bounded-map.ts";
import type { Clock } from "./clock.ts";

export interface Rate {
  readonly perSecond: number;
  readonly burst: number;
}

/** Starts full. The rate comes with each call, so that a reload takes effect at once. */
export class TokenBucket {
  readonly #clock: Clock;
  #tokens = Infinity;
  #filledAt = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  take(rate: Rate): boolean {
    const now = this.#clock.now();
    const earned = (now - this.#filledAt) * rate.perSecond / 1000;
    this.#tokens = Math.min(rate.burst, this.#tokens + earned);
    this.#filledAt = now;
    if (this.#tokens < 1) return false;
    this.#tokens--;
    return true;
  }
}

const MAX_BUCKETS = 16_384;

/** One bucket for each of the 16,384 addresses that appeared last. */
export class AddressBuckets {
  readonly #clock: Clock;
  readonly #buckets = new BoundedMap<AddressKey, TokenBucket>(MAX_BUCKETS);

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  take(address: Address, rate: Rate): boolean {
    let bucket = this.#buckets.get(address.key);
    if (!bucket) this.#buckets.set(address.key, bucket = new TokenBucket(this.#clock));
    return bucket.take(rate);
  }
}
