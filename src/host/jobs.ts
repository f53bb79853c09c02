/**
 * Runs long jobs in slices, so that packets never wait for one.
 *
 * A job is a generator. It yields after about a millisecond of work, and goes on once the waiting
 * packets have had their turn. The tables that it reads may change at each `yield`.
 */

import type { Clock } from "./clock.ts";

/** A job yields this to rest for `duration` milliseconds before its next slice. */
export class Pause {
  readonly duration: number;

  constructor(duration: number) {
    this.duration = duration;
  }
}

export type Job<T = void> = Iterator<unknown, T> & Iterable<unknown, T>;

/** Cheap steps in one slice, such as reading a row of a table. */
export const STEPS_PER_SLICE = 2048;

export class Jobs {
  /** The jobs that have begun and not ended. */
  size = 0;
  readonly #clock: Clock;
  #stopped = false;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** The first slice runs at once, so a short job is over when this returns. */
  run<T>(job: Job<T>, done?: (result: T) => void, failed?: (error: unknown) => void): void {
    const slice = (): void => {
      if (this.#stopped) return;
      let step;
      try {
        step = job.next();
      } catch (error) {
        this.size--;
        if (failed) return failed(error);
        throw error;
      }
      if (step.done) {
        this.size--;
        done?.(step.value);
      } else if (step.value instanceof Pause) this.#clock.after(step.value.duration, slice);
      else this.#clock.soon(slice);
    };
    this.size++;
    slice();
  }

  /** Runs a job from `make` after `first`, and another one `interval` after each has ended. */
  every(interval: number, make: () => Job, first: number = interval): void {
    const again = (): void => this.every(interval, make);
    const failed = (error: unknown): void => {
      again();
      throw error;
    };
    this.#clock.after(first, () => this.#stopped || this.run(make(), again, failed));
  }

  /** No slice of any job runs after this. */
  stop(): void {
    this.#stopped = true;
  }
}

/** Runs one job, for a caller that awaits its result. */
export function inSlices<T>(clock: Clock, job: Job<T>): Promise<T> {
  return new Promise((resolve, reject) => new Jobs(clock).run(job, resolve, reject));
}

/** A job that visits each of `items`. */
export function* forEachOf<T>(items: Iterable<T>, visit: (item: T) => void): Job {
  let steps = 0;
  for (const item of items) {
    visit(item);
    if (++steps % STEPS_PER_SLICE === 0) yield;
  }
}
