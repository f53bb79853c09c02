/** Finds the largest packet that a tunnel carries, by tries of several sizes at once (RFC 8899). */

import { SMALLEST_TUNNEL_PROBE } from "../../../wire/data-header.ts";

/** Sizes between the bounds in one try. As the bounds meet, they repeat, which outweighs loss. */
const STEPS = 7;

/** So many tries in a row must get nothing larger through. */
const CONFIRMATIONS = 3;

const NOTHING = SMALLEST_TUNNEL_PROBE - 1;

export class SizeSearch {
  /** The largest size that has arrived, and the next larger one that did not in the last try. */
  #low = NOTHING;
  #high = Infinity;
  #fruitless = 0;

  /** The sizes of the next try, the largest first. `full` is what the tunnel should carry. */
  sizes(full: number): number[] {
    const low = Math.min(this.#low, full - 1);
    const span = Math.min(this.#high, full) - low;
    const steps = Array.from({ length: STEPS }, (_, i) => (STEPS - i) / (STEPS + 1));
    // The smallest tells the far end that its data port is open.
    const between = steps.map((step) => low + Math.ceil(span * step));
    return [full, ...between, low + 1, SMALLEST_TUNNEL_PROBE];
  }

  /** Takes the largest of `sizes` that arrived, or 0. Returns the result, once there is one. */
  take(sizes: readonly number[], arrived: number): number | undefined {
    if (arrived === sizes[0]) return Infinity;
    this.#fruitless = arrived > this.#low ? 0 : this.#fruitless + 1;
    this.#low = Math.max(this.#low, arrived);
    this.#high = Math.min(...sizes.filter((size) => size > this.#low));
    if (this.#fruitless < CONFIRMATIONS) return undefined;
    return this.#low === NOTHING ? 0 : this.#low;
  }
}
