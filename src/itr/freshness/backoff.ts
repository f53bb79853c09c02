/** How often to ask again while traffic waits. It has no timer, so it ends with the traffic. */

import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import { MINUTE } from "../../wire/record.ts";

const FIRST_WAIT = 1000;

/**
 * The longest wait while the trouble is young, and later. Packets that are probably being lost may
 * be no more than 2 s behind a plain xTR, which might ask at any moment.
 */
const CEILINGS = {
  urgent: [1500, 8000],
  relaxed: [8000, MINUTE],
} as const;

export type Pace = keyof typeof CEILINGS;

/** After this long without a packet, the next one finds a new trouble. */
const QUIET = 30_000;

export class Backoff {
  #since = 0;
  #wantedAt = -Infinity;
  #askedAt = 0;
  #wait = 0;

  reset(): void {
    this.#wantedAt = -Infinity;
  }

  /** It has not been asked about in this trouble. */
  get isNew(): boolean {
    return this.#wait === 0;
  }

  /** Notes that an answer is wanted, and returns whether it is time to ask. */
  isDue(now: number, pace: Pace): boolean {
    if (now - this.#wantedAt > QUIET) {
      this.#since = now;
      this.#wait = 0;
    }
    this.#wantedAt = now;
    const ceiling = CEILINGS[pace][now - this.#since < REGISTRATION_GRACE ? 0 : 1];
    this.#wait = Math.min(this.#wait, ceiling);
    return now - this.#askedAt >= this.#wait;
  }

  /** Whether it would be time to ask if the trouble were urgent, and that is still young. */
  isEager(now: number): boolean {
    return now - this.#since < REGISTRATION_GRACE && now - this.#askedAt >= CEILINGS.urgent[0];
  }

  asked(now: number): void {
    this.#askedAt = now;
    this.#wait = Math.max(FIRST_WAIT, 2 * this.#wait);
  }
}
