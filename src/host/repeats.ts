/** Tells the first of a run of like events from its repeats, so that a run is logged once. */

import { BoundedMap } from "./bounded-map.ts";
import type { Clock } from "./clock.ts";

/** A run ends after this long without a repeat. */
const QUIET = 60_000;
const MAX_RUNS = 256;

export class Repeats {
  readonly #clock: Clock;
  readonly #lastAt = new BoundedMap<unknown, number>(MAX_RUNS);

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  isNews(cause: unknown): boolean {
    const [before, now] = [this.#lastAt.get(cause) ?? -Infinity, this.#clock.now()];
    this.#lastAt.set(cause, now);
    return now - before >= QUIET;
  }
}
