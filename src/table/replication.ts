/** Keeps a table alike in two processes: the two ends, and the tracking of changed rows. */

import type { Reader, Writer } from "../wire/bytes.ts";
import { NONE, withRow } from "./columns.ts";
import type { TableReader } from "./prefix-table.ts";

/** A table as its sender sees it. Times are written as they are on the sender's clock. */
export interface Primary {
  readonly name: string;
  readonly table: TableReader;
  write(writer: Writer, slot: number): void;
}

/** A table as its receiver sees it. */
export interface Replica {
  /** Stores a row, with `shift` added to its times. Returns its slot, or `NONE` if it is not kept. */
  read(reader: Reader, shift: number): number;
  /** The sender no longer has what is in `slot`. */
  remove(slot: number): void;
  /** Every row that the sender had has arrived. */
  caughtUp?(): void;
  /** No more rows will come. Unless the hand-over is `planned`, the sender has died. */
  settle?(planned: boolean): void;
}

/** The slots of a table that have changed since they were taken: at first, all. Must be closed. */
export class ChangedSlots {
  size = 0;
  readonly #table: TableReader;
  readonly #wake: () => void;
  #bits = new Int32Array(0);
  #words = 0;
  #cursor = 0;

  /** `wake` is called when there is a change after there was none. */
  constructor(table: TableReader, wake: () => void) {
    this.#table = table;
    this.#wake = wake;
    for (let slot = 0; slot < table.slotLimit; slot++) this.#add(slot);
    table.observers.add(this.#add);
  }

  close(): void {
    this.#table.observers.delete(this.#add);
  }

  /**
   * Returns the next changed slot. The slots take turns, so one that keeps changing delays no
   * other.
   */
  take(): number {
    if (this.size === 0) return NONE;
    while (this.#bits[this.#cursor >>> 5] >>> (this.#cursor & 31) === 0) {
      this.#cursor = ((this.#cursor >>> 5) + 1) % this.#words << 5;
    }
    const above = this.#bits[this.#cursor >>> 5] >>> (this.#cursor & 31);
    const slot = this.#cursor + 31 - Math.clz32(above & -above);
    this.#bits[slot >>> 5] &= ~(1 << slot);
    this.#cursor = (slot + 1) % (this.#words << 5);
    this.size--;
    return slot;
  }

  readonly #add = (slot: number): void => {
    const word = slot >>> 5;
    if (word >= this.#words) {
      this.#bits = withRow(this.#bits, word);
      this.#words = word + 1;
    }
    if (this.#bits[word] & 1 << slot) return;
    this.#bits[word] |= 1 << slot;
    if (this.size++ === 0) this.#wake();
  };
}

/**
 * Which of our slots stands for which of the sender's. Rows name the sender's slot, so that it need
 * not remember the prefixes that it has removed.
 */
export class SlotMap {
  // Both arrays store the slot plus one, so that 0 means none.
  #ours = new Int32Array(0);
  #theirs = new Int32Array(0);

  /**
   * Maps the sender's slot `theirs` to `ours`, which may be `NONE`. Returns the slot of ours that
   * it stood for before, if that must now be removed.
   */
  assign(theirs: number, ours: number): number {
    this.#ours = withRow(this.#ours, theirs);
    const before = this.#ours[theirs] - 1;
    const left = before !== NONE && before !== ours && this.#theirs[before] === theirs + 1;
    if (left) this.#theirs[before] = 0;
    this.#ours[theirs] = ours + 1;
    if (ours !== NONE) {
      this.#theirs = withRow(this.#theirs, ours);
      this.#theirs[ours] = theirs + 1;
    }
    return left ? before : NONE;
  }
}
