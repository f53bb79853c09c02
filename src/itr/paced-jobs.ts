/** Runs passes over large tables no faster than the Map-Requests that they cause are answered. */

import type { Host } from "../host/host.ts";
import { type Job, Jobs, Pause } from "../host/jobs.ts";

/** Further passes end after their first slice, and are counted as `table_full`. */
const MAX_JOBS = 1024;
const BACKLOG_PAUSE = new Pause(100);

export class PacedJobs {
  readonly #host: Host;
  readonly #jobs: Jobs;
  readonly #isBacklogged: () => boolean;
  readonly #wrap: (slice: () => void) => void;

  /** Each slice runs inside `wrap`. */
  constructor(
    host: Host,
    isBacklogged: () => boolean,
    wrap = (slice: () => void): void => slice(),
  ) {
    this.#host = host;
    this.#jobs = new Jobs(host.clock);
    this.#isBacklogged = isBacklogged;
    this.#wrap = wrap;
  }

  /** A short pass is over when this returns. */
  run(job: Job): void {
    if (this.#step(job).done) return;
    if (this.#jobs.size < MAX_JOBS) this.#jobs.run(this.#rest(job));
    else this.#host.stats.drops.table_full++;
  }

  /** A periodic pass sets its own pace. */
  every(interval: number, make: () => Job): void {
    this.#jobs.every(interval, () => this.wrapped(make()));
  }

  /** `job`, for a caller that runs it by itself. */
  *wrapped<Y, T>(job: Iterator<Y, T>): Generator<Y, T> {
    try {
      for (let step = this.#step(job);; step = this.#step(job)) {
        if (step.done) return step.value;
        yield step.value;
      }
    } finally {
      job.return?.();
    }
  }

  stop(): void {
    this.#jobs.stop();
  }

  #step<Y, T>(job: Iterator<Y, T>): IteratorResult<Y, T> {
    let step!: IteratorResult<Y, T>;
    this.#wrap(() => step = job.next());
    return step;
  }

  *#rest(job: Job): Job {
    do {
      yield;
      while (this.#isBacklogged()) yield BACKLOG_PAUSE;
    } while (!this.#step(job).done);
  }
}
