/** Packets and bytes to and from each far end of a tunnel, in a bounded table. */

import type { Clock } from "../../../host/clock.ts";
import type { Address, AddressKey } from "../../../wire/address.ts";

/** The offset of a direction's packets in a row. Its bytes follow. */
export const Way = { sent: 0, received: 2 } as const;
const LAST_AT = 4;
const ROW = 5;

/** The row of all addresses that have none of their own, or have lost it. */
const REST = 0;

/** In a full table, a row that has been idle this long goes to a new address. */
const IDLE_TIME = 60_000;

const LIKELY_ROWS = 4096;

export interface Amount {
  readonly packets: number;
  readonly bytes: number;
}

export interface Tally {
  /** Undefined for all the others together. */
  readonly address: Address | undefined;
  readonly sent: Amount;
  readonly received: Amount;
  readonly lastAt: number;
}

export interface Bounds {
  readonly rows: number;
  /** So many of the first addresses never lose their row, and so can be labels of a metric. */
  readonly lasting: number;
}

export class TrafficByAddress {
  readonly #clock: Clock;
  readonly #bounds: Bounds;
  readonly #rows = new Map<AddressKey, number>();
  readonly #addresses: (Address | undefined)[] = [undefined];
  readonly #values: Float64Array;
  #cursor = 0;
  /** By the hash of an address, the row that it probably has. It is quicker than the map. */
  readonly #likelyRows = new Uint16Array(LIKELY_ROWS);

  constructor(clock: Clock, bounds: Bounds) {
    this.#clock = clock;
    this.#bounds = bounds;
    this.#values = new Float64Array((bounds.rows + 1) * ROW);
  }

  count(address: Address, way: number, bytes: number): void {
    let row = this.#likelyRows[address.hash & LIKELY_ROWS - 1];
    if (this.#addresses[row] !== address) row = this.#find(address);
    const values = this.#values;
    const at = row * ROW;
    values[at + way]++;
    values[at + way + 1] += bytes;
    values[at + LAST_AT] = this.#clock.now();
  }

  of(address: Address): Tally | undefined {
    const row = this.#rows.get(address.key);
    return row === undefined ? undefined : this.#tallyAt(row);
  }

  /** Together they hold every packet. */
  *all(): Generator<Tally, void> {
    for (let row = REST; row < this.#addresses.length; row++) yield this.#tallyAt(row);
  }

  /** Like `all`, with only the lasting addresses apart, so that none of these numbers ever falls. */
  lasting(): Tally[] {
    const apart = Math.min(this.#addresses.length - 1, this.#bounds.lasting);
    const rest = this.#values.slice(0, ROW);
    for (let row = apart + 1; row < this.#addresses.length; row++) this.#addTo(rest, row);
    const own = Array.from({ length: apart }, (_, index) => this.#tallyAt(index + 1));
    return [...own, tallyOf(undefined, rest, 0)];
  }

  #tallyAt(row: number): Tally {
    return tallyOf(this.#addresses[row], this.#values, row * ROW);
  }

  #find(address: Address): number {
    const row = this.#rows.get(address.key) ?? this.#admit(address);
    // Equal addresses need not be one object.
    if (row !== REST) this.#addresses[row] = address;
    return this.#likelyRows[address.hash & LIKELY_ROWS - 1] = row;
  }

  #admit(address: Address): number {
    const { rows, lasting } = this.#bounds;
    let row = this.#addresses.length;
    if (row > rows) {
      this.#cursor = (this.#cursor + 1) % (rows - lasting);
      row = 1 + lasting + this.#cursor;
      if (this.#clock.now() - this.#values[row * ROW + LAST_AT] < IDLE_TIME) return REST;
      this.#addTo(this.#values, row);
      this.#values.fill(0, row * ROW, (row + 1) * ROW);
      this.#rows.delete(this.#addresses[row]!.key);
    }
    this.#rows.set(address.key, row);
    return row;
  }

  /** Adds `row` to the row at the start of `sums`. */
  #addTo(sums: Float64Array, row: number): void {
    const at = row * ROW;
    for (let i = 0; i < LAST_AT; i++) sums[i] += this.#values[at + i];
    sums[LAST_AT] = Math.max(sums[LAST_AT], this.#values[at + LAST_AT]);
  }
}

function tallyOf(address: Address | undefined, values: Float64Array, at: number): Tally {
  const amount = (way: number): Amount => (
    { packets: values[at + way], bytes: values[at + way + 1] }
  );
  const lastAt = values[at + LAST_AT];
  return { address, sent: amount(Way.sent), received: amount(Way.received), lastAt };
}
