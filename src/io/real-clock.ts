/** Real time. A task that throws is reported, and the process lives on. */

import { setImmediate } from "node:timers";
import type { Cancel, Clock } from "../host/clock.ts";

/** A JavaScript timer fires at once beyond this. */
const MAX_DELAY = 2 ** 31 - 1;

export class RealClock implements Clock {
  /** No timer fires any more. */
  halted = false;

  readonly #onError: (error: unknown) => void;
  #queue: (() => void)[] = [];
  /** The time of the batch in hand. V8 boxes it once, where it would box each new reading. */
  #frozen: number | undefined;

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError;
  }

  /** Whether a `soon` task is waiting. */
  get busy(): boolean {
    return this.#queue.length > 0;
  }

  now(): number {
    return this.#frozen ?? performance.now();
  }

  /** Reads the time once for a whole batch of packets or slice of a job, until `thaw`. */
  freeze(): void {
    this.#frozen = performance.now();
  }

  thaw(): void {
    this.#frozen = undefined;
  }

  after(delay: number, task: () => void): Cancel {
    let timer: ReturnType<typeof setTimeout>;
    const wait = (left: number): void => {
      const next = left > MAX_DELAY
        ? () => wait(left - MAX_DELAY)
        : () => this.halted || this.guard(task);
      timer = setTimeout(next, Math.ceil(Math.max(0, Math.min(left, MAX_DELAY))));
    };
    wait(delay);
    return () => clearTimeout(timer);
  }

  soon(task: () => void): void {
    if (this.#queue.push(task) === 1) setImmediate(this.#drain);
  }

  guard(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.#onError(error);
    }
  }

  readonly #drain = (): void => {
    const tasks = this.#queue;
    this.#queue = [];
    for (const task of tasks) {
      this.freeze();
      this.guard(task);
    }
    this.thaw();
  };
}

export function sleep(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
