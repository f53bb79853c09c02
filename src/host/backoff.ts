/** Exponential back-off: the waits between the tries of something that keeps failing. */

export class Backoff {
  /** The waits that have been handed out since the last `reset`. */
  failures = 0;
  readonly #first: number;
  readonly #longest: number;

  constructor(first: number, longest: number) {
    this.#first = first;
    this.#longest = longest;
  }

  /** Counts a failure, and returns the wait before the next try. It doubles each time. */
  next(): number {
    return Math.min(this.#first * 2 ** this.failures++, this.#longest);
  }

  reset(): void {
    this.failures = 0;
  }
}
