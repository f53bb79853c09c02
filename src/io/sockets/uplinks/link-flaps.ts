/** Finds the links whose carrier comes and goes. */

import type { Clock } from "../../../host/clock.ts";
import type { Link } from "../../linux/netlink/links.ts";

/** A run of carrier changes ends after this long without one. */
const QUIET = 1500;

/** One loss of the carrier and its return do not count as flapping. */
const TOLERATED = 2;

interface Run {
  /** The link's count of carrier changes before the run, and after the run's latest change. */
  readonly first: number;
  readonly last: number;
  readonly at: number;
}

export class LinkFlaps {
  readonly #clock: Clock;
  /** By index, for the links that the machine has. */
  #runs = new Map<number, Run>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Takes in the links as they are now, and returns the indexes of those that flap. */
  among(links: readonly Link[]): Set<number> {
    const now = this.#clock.now();
    this.#runs = new Map(links.map(({ index, carrierChanges: count }) => {
      const run = this.#runs.get(index) ?? { first: count, last: count, at: now };
      const first = now - run.at < QUIET ? run.first : run.last;
      return [index, { first, last: count, at: count === run.last ? run.at : now }];
    }));
    const flaps = ([, { first, last }]: [number, Run]): boolean => last - first > TOLERATED;
    return new Set(this.#runs.entries().filter(flaps).map(([index]) => index));
  }
}
