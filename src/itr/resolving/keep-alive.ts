/** Finds out that a resolver has died while nothing is asked of it. */

import { type Clock, Timer } from "../../host/clock.ts";

/** The silence before the first question, and before later ones. */
const FIRST_REST = 5000;
const REST = 15_000;

/** One lost datagram must not take a resolver out of use. */
const TRIES = 3;
const PATIENCE = 1000;

export interface Watched {
  /** When it last showed that it lives. */
  aliveAt(): number;
  /** Somebody else is finding out just now, or knows it to be down. */
  inDoubt(): boolean;
  ask(): void;
  died(): void;
}

export class KeepAlive {
  readonly #clock: Clock;
  readonly #watched: Watched;
  readonly #timer: Timer;
  #tries = 0;

  constructor(clock: Clock, watched: Watched) {
    this.#clock = clock;
    this.#watched = watched;
    this.#timer = new Timer(clock, () => this.#review());
    this.#timer.start(FIRST_REST);
  }

  stop(): void {
    this.#timer.stop();
  }

  #review(): void {
    const watched = this.#watched;
    const rest = watched.aliveAt() + REST - this.#clock.now();
    if (rest < 1 && !watched.inDoubt()) {
      if (this.#tries++ < TRIES) watched.ask();
      else watched.died();
    } else this.#tries = 0;
    this.#timer.start(Math.max(rest, PATIENCE));
  }
}
