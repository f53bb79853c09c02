/**
 * Packets and bytes that have left by each entry of the map-cache, in a fixed 464 KiB. The entries
 * fall into groups of a few rows, each a Space-Saving sketch (Metwally, Agrawal and El Abbadi, 2005):
 * an entry without a row takes the lightest. A cache that has never held more entries than there are
 * rows is counted exactly. In a larger one, an entry's bytes fall short by an eighth of its group's
 * at most, and each count states its own bound.
 */

import { NONE } from "../../../table/columns.ts";
import type { Amount } from "./by-address.ts";

/** The rows of a group lie this far apart, so that a small cache touches little memory. */
const GROUPS = 2048;
const WAYS = 8;
export const PREFIX_ROWS = GROUPS * WAYS;

export interface Estimate extends Amount {
  /** So many more bytes may have gone while the entry had no row. With 0, the count is exact. */
  readonly uncounted: number;
}

export class TrafficByPrefix {
  /** One more than the entry's slot, and 0 in a free row. */
  readonly #owners = new Int32Array(PREFIX_ROWS);
  /** The bytes with the uncounted ones. */
  readonly #weights = new Float64Array(PREFIX_ROWS);
  readonly #uncounted = new Float64Array(PREFIX_ROWS);
  readonly #packets = new Float64Array(PREFIX_ROWS);
  /** By group: the most bytes that an entry without a row can have had. */
  readonly #floors = new Float64Array(GROUPS);

  count(slot: number, bytes: number): void {
    let row = this.#rowOf(slot);
    if (row === NONE) row = this.#admit(slot);
    this.#packets[row]++;
    this.#weights[row] += bytes;
  }

  of(slot: number): Estimate {
    const row = this.#rowOf(slot);
    if (row === NONE) return { packets: 0, bytes: 0, uncounted: this.#floors[slot % GROUPS] };
    const uncounted = this.#uncounted[row];
    return { packets: this.#packets[row], bytes: this.#weights[row] - uncounted, uncounted };
  }

  /** The entries that have a row. It stays valid while they change. */
  *slots(): Generator<number, void> {
    for (const owner of this.#owners) if (owner !== 0) yield owner - 1;
  }

  /** The entry in `slot` has left the FIB. */
  forget(slot: number): void {
    const row = this.#rowOf(slot);
    if (row !== NONE) this.#owners[row] = this.#weights[row] = 0;
  }

  clear(): void {
    for (const column of [this.#owners, this.#weights, this.#floors]) column.fill(0);
  }

  #rowOf(slot: number): number {
    const owners = this.#owners;
    for (let row = slot & GROUPS - 1; row < PREFIX_ROWS; row += GROUPS) {
      if (owners[row] === slot + 1) return row;
    }
    return NONE;
  }

  #admit(slot: number): number {
    const weights = this.#weights;
    const group = slot & GROUPS - 1;
    let lightest = group;
    for (let row = group + GROUPS; row < PREFIX_ROWS; row += GROUPS) {
      if (weights[row] < weights[lightest]) lightest = row;
    }

    if (weights[lightest] > this.#floors[group]) this.#floors[group] = weights[lightest];
    this.#owners[lightest] = slot + 1;
    this.#packets[lightest] = 0;
    weights[lightest] = this.#uncounted[lightest] = this.#floors[group];
    return lightest;
  }
}
