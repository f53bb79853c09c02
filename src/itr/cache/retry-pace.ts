/** How often to ask again while traffic keeps meeting a fault. It has no timer, so it ends with the traffic. */

import { Backoff } from "../../host/backoff.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import { MINUTE } from "../../wire/record.ts";

/**
 * The longest wait in the first 3 minutes of the fault, and later. Packets that are probably being lost
 * may be no more than 2 s behind a plain xTR, which might ask at any moment.
 */
const CEILINGS = {
  urgent: [1500, 8000],
  relaxed: [8000, MINUTE],
} as const;

export type Urgency = keyof typeof CEILINGS;

const FIRST_WAIT = 1000;
/** After this long without a packet, the next packet starts anew. */
const QUIET = 30_000;

export class RetryPace {
  readonly #backoff = new Backoff(FIRST_WAIT, MINUTE);
  #since = 0;
  #wantedAt = -Infinity;
  #askedAt = 0;
  #wait = 0;

  /** The next packet may ask at once. */
  reset(): void {
    this.#wantedAt = -Infinity;
  }

  /** Nothing has been asked since the fault began. */
  get isNew(): boolean {
    return this.#wait === 0;
  }

  /** Notes that an answer is wanted, and returns whether it is time to ask. */
  isDue(now: number, urgency: Urgency): boolean {
    if (now - this.#wantedAt > QUIET) {
      this.#backoff.reset();
      [this.#since, this.#wait] = [now, 0];
    }
    this.#wantedAt = now;
    const ceiling = CEILINGS[urgency][now - this.#since < REGISTRATION_GRACE ? 0 : 1];
    return now - this.#askedAt >= Math.min(this.#wait, ceiling);
  }

  /** Whether it would be time to ask if the fault were urgent, in its first 3 minutes. */
  wouldBeDue(now: number): boolean {
    return now - this.#since < REGISTRATION_GRACE && now - this.#askedAt >= CEILINGS.urgent[0];
  }

  asked(now: number): void {
    this.#askedAt = now;
    this.#wait = this.#backoff.next();
  }
}
