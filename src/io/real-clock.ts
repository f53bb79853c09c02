/** Real time. A task that throws is reported, and the process lives on. */

import { setImmediate } from "node:timers";
import type { Cancel, Clock } from "../host/clock.ts";

/** A JavaScript timer fires at once beyond this. */
const MAX_DELAY = 2 ** 31 - 1;

/** Milliseconds that long jobs, or TCP connections, may take before packets have their next turn. */
export const SHARE = 1;

export class RealClock implements Clock {
  /** No timer fires any more. */
  halted = false;
  /** Called between the slices of long jobs, to serve the packets that wait. */
  readonly breaks: Set<() => void> = new Set();

  readonly #onError: (error: unknown) => void;
  readonly #queue: (() => void)[] = [];
  #scheduled = false;
  /** The time of the current batch. V8 boxes this number once, and would box each new reading. */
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
    this.#queue.push(task);
    if (!this.#scheduled) setImmediate(this.#drain);
    this.#scheduled = true;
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
    // The poller's thread may have to wait for a core before it can report packets, so ask
    // directly.
    for (const each of this.breaks) each();
    let done = 0;
    this.freeze();
    for (const end = this.now() + SHARE; done < tasks.length && this.now() < end; this.freeze()) {
      this.guard(tasks[done++]);
    }
    this.thaw();
    tasks.splice(0, done);
    this.#scheduled = tasks.length > 0;
    if (this.#scheduled) setImmediate(this.#drain);
  };
}

export function sleep(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
