/** How often to ask again while traffic waits. Only packets move it on, so it ends with them. */

import { REGISTRATION_GRACE } from "../../table/standing.ts";
import { MINUTE } from "../../wire/record.ts";

const FIRST_WAIT = 1000;

/**
 * The longest wait while the trouble is young, and later. Packets that are probably being lost may
 * be no more than 2 s behind a plain xTR, which might ask at any moment.
 */
const CEILINGS = { urgent: [1500, 8000], relaxed: [8000, MINUTE] } as const;

export type Urgency = keyof typeof CEILINGS;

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

  /** Whether to ask now. If so, the caller must. */
  take(now: number, urgency: Urgency): boolean {
    if (now - this.#wantedAt > QUIET) {
      this.#since = now;
      this.#wait = 0;
    }
    this.#wantedAt = now;
    const ceiling = CEILINGS[urgency][now - this.#since < REGISTRATION_GRACE ? 0 : 1];
    const wait = Math.min(this.#wait, ceiling);
    if (now - this.#askedAt < wait) return false;
    this.#askedAt = now;
    this.#wait = Math.max(FIRST_WAIT, 2 * wait);
    return true;
  }
}
