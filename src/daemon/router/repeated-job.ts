/**
 * Work that a round repeats, and that may be too long for one: a pass over a kernel table. A short
 * pass ends within the round. A long one goes on between packets, and rests the longer for it.
 */

import { type Clock, Timer } from "../../host/clock.ts";
import type { Job } from "../../host/jobs.ts";
import { processorTime } from "../../io/linux/processes.ts";
import { SystemError } from "../../io/system-error.ts";

export interface JobContext {
  readonly clock: Clock;
  /** False once the kernel's state is another daemon's, which ends a pass. */
  isActive(): boolean;
  /** Asks for a round. */
  poke(): void;
}

/** The work done at a time. Work is in milliseconds of processor time, which a busy host does not inflate. */
const SLICE = 1;

/** After a pass with less work than this, the next one follows a change at once, and in one piece. */
const SHORT = 4;

/** The rest after a pass, as a multiple of its work: after a change, and with none. */
const REST = { stale: 4, routine: 100 } as const;

/** Milliseconds for which a change may wait. */
const LONGEST_REST = 1000;

export class RepeatedJob {
  /** Set it when the result of the last pass may be out of date. */
  stale = true;
  readonly #context: JobContext;
  readonly #rested: Timer;
  #job: Job | undefined;
  #work = 0;
  #endedAt = 0;

  constructor(context: JobContext) {
    this.#context = context;
    this.#rested = new Timer(context.clock, () => context.poke());
  }

  get running(): boolean {
    return this.#job !== undefined;
  }

  /** Starts a pass, if one is due. With `atOnce`, it does so in any case, and finishes it. */
  run(make: () => Job, atOnce = false): void {
    const isShort = this.#work < SHORT;
    const afterChange = isShort ? 0 : Math.min(LONGEST_REST, REST.stale * this.#work);
    const pause = this.stale ? afterChange : REST.routine * this.#work;
    const rest = this.#endedAt + pause - performance.now();
    if (atOnce) this.stop();
    else if (this.running) return;
    else if (rest > 0) return void (this.stale && this.#rested.ensure(rest));
    [this.stale, this.#work] = [false, 0];
    const job = this.#job = make();
    this.#slice(job, atOnce ? Infinity : isShort ? SHORT : SLICE);
  }

  stop(): void {
    this.#rested.stop();
    this.#job?.return?.();
    this.stale ||= this.running;
    this.#job = undefined;
  }

  #slice(job: Job, duration: number): void {
    const start = processorTime();
    let done = true;
    try {
      do done = job.next().done!; while (!done && processorTime() - start < duration);
    } catch (error) {
      done = this.stale = true;
      if (!(error instanceof SystemError)) throw error;
    } finally {
      this.#endedAt = performance.now();
      this.#work += processorTime() - start;
      if (done) this.#job = undefined;
    }
    if (!done) this.#context.clock.soon(() => this.#goOn(job));
  }

  #goOn(job: Job): void {
    if (job !== this.#job) return;
    if (!this.#context.isActive()) return this.stop();
    this.#slice(job, SLICE);
    if (!this.running) this.#context.poke();
  }
}
