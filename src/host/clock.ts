/** Time, as protocol code sees it. The daemon hands in real time, the simulation virtual time. */

export type Cancel = () => void;

export interface Clock {
  /** Monotonic milliseconds. */
  now(): number;
  /** Calls `task` once after `delay` milliseconds. */
  after(delay: number, task: () => void): Cancel;
  /** Calls `task` once waiting packets have had their turn. Long jobs use it between slices. */
  soon(task: () => void): void;
}

/** A timer that can be set again and again. */
export class Timer {
  readonly #clock: Clock;
  readonly #task: () => void;
  #cancel: Cancel | undefined;

  constructor(clock: Clock, task: () => void) {
    this.#clock = clock;
    this.#task = task;
  }

  get running(): boolean {
    return this.#cancel !== undefined;
  }

  /** Starts the timer, replacing an earlier deadline. */
  start(delay: number): void {
    this.#cancel?.();
    this.#cancel = this.#clock.after(delay, () => {
      this.#cancel = undefined;
      this.#task();
    });
  }

  /** Starts the timer unless it is running. */
  ensure(delay: number): void {
    if (!this.running) this.start(delay);
  }

  stop(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}

/** A function that schedules `task` with `soon`, once however often it is called meanwhile. */
export function coalesced(clock: Clock, task: () => void): () => void {
  let scheduled = false;
  const run = (): void => {
    scheduled = false;
    task();
  };
  return () => {
    if (!scheduled) clock.soon(run);
    scheduled = true;
  };
}
