/**
 * Reads a table out while it keeps changing. A record comes only after all its more-specifics, so
 * the receiver may use any half-finished copy. Otherwise the most used come first.
 */

import type { Prefix } from "../wire/prefix.ts";
import type { Mapping } from "../wire/record.ts";
import type { MappingView } from "./answer.ts";
import { NONE, withRow } from "./columns.ts";

/** Which entries to export. Their more-specifics always come with them. */
export interface Selection {
  readonly within: Prefix;
  readonly accepts?: (slot: number) => boolean;
  /** Also export what covers `within`, if it has no more-specific elsewhere. */
  readonly covering?: boolean;
}

/** Yields records, each valid until the next, and undefined after a share of work that found none. */
export type RecordSource = Generator<Mapping | undefined, void>;

/** One pass for each of these use counts, then one for the rest. */
const USE_TIERS = [4096, 256, 16, 1];

/** Slots that a pass looks at between two yields: as much work as one record is. */
const SCAN_STEP = 64;

/** How often a subtree that changes during its export is read again before its root is left out. */
const MAX_REREADS = 4;

/** Costs one bit per entry of the table. Must be closed. */
export class TableExport {
  readonly #view: MappingView;
  readonly #isKnown: ((slot: number) => boolean) | undefined;
  #sent = new Int32Array(0);
  /** The covering entries whose more-specifics are being read. */
  readonly #open: { readonly prefix: Prefix; changed: boolean }[] = [];

  readonly #onWrite = (slot: number): void => {
    if (slot >>> 5 < this.#sent.length) this.#sent[slot >>> 5] &= ~(1 << slot);
    for (const parent of this.#open) {
      parent.changed ||= parent.prefix.covers(this.#view.table.prefixOf(slot));
    }
  };

  /** An entry that `isKnown` to the receiver counts as sent. */
  constructor(view: MappingView, isKnown?: (slot: number) => boolean) {
    this.#view = view;
    this.#isKnown = isKnown;
    view.table.watchers.add(this.#onWrite);
  }

  close(): void {
    this.#view.table.watchers.delete(this.#onWrite);
  }

  /** The selected entries, or the whole table. */
  *select(selections?: readonly Selection[]): RecordSource {
    const { table } = this.#view;
    let mostUses = this.#view.usesOf ? Infinity : 0;
    for (const tier of USE_TIERS) {
      if (mostUses >= tier) mostUses = yield* this.#used(tier, selections);
    }
    for (const selection of selections ?? table.spaces().map((within): Selection => ({ within }))) {
      const cursor = table.cursor(selection.within);
      for (let slot = cursor.next(); slot !== NONE; slot = cursor.next()) {
        if (this.#wasSent(slot) || selection.accepts?.(slot) === false) yield;
        else if (table.hasMoreSpecifics(slot)) yield* this.entry(slot);
        else yield this.#take(slot);
      }
      if (selection.covering) yield* this.#covering(selection.within);
    }
  }

  /** One entry, after its more-specifics. Returns whether the receiver now has all of them. */
  *entry(slot: number): Generator<Mapping | undefined, boolean> {
    const { table } = this.#view;
    if (this.#wasSent(slot)) return true;
    if (table.hasMoreSpecifics(slot)) {
      const prefix = table.prefixOf(slot);
      if (!(yield* this.#moreSpecifics(prefix)) || table.find(prefix) !== slot) return false;
    }
    const record = this.#take(slot);
    yield record;
    return record !== undefined;
  }

  *#moreSpecifics(prefix: Prefix): Generator<Mapping | undefined, boolean> {
    const { table } = this.#view;
    const parent = { prefix, changed: true };
    this.#open.push(parent);
    let whole = false;
    for (let reads = 0; parent.changed && reads <= MAX_REREADS; reads++) {
      parent.changed = false;
      whole = true;
      for (const child of table.slots(prefix)) {
        if (table.lengthOf(child) === prefix.length) break;
        if (this.#wasSent(child)) yield;
        else if (!(yield* this.entry(child))) {
          whole = false;
          break;
        }
      }
    }
    this.#open.pop();
    return whole && !parent.changed;
  }

  /** Returns the highest count of uses below `tier`. */
  *#used(tier: number, selections?: readonly Selection[]): Generator<Mapping | undefined, number> {
    const view = this.#view;
    const isSelected = (slot: number): boolean => {
      const prefix = view.table.prefixOf(slot);
      return selections!.some(({ within, accepts }) =>
        within.covers(prefix) && accepts?.(slot) !== false
      );
    };
    let most = 0;
    for (let slot = 0; slot < view.table.slotLimit; slot++) {
      const uses = view.usesOf!(slot);
      if (uses < tier) most = Math.max(most, uses);
      else if (view.table.has(slot) && !this.#wasSent(slot)) {
        if (!selections || isSelected(slot)) yield* this.entry(slot);
      }
      if (slot % SCAN_STEP === 0) yield;
    }
    return most;
  }

  *#covering(within: Prefix): RecordSource {
    const { table } = this.#view;
    const slot = table.match(within);
    if (slot === NONE || table.lengthOf(slot) === within.length) return;
    const prefix = table.prefixOf(slot);
    for (const child of table.slots(prefix)) {
      if (child === slot) yield* this.entry(slot);
      else if (this.#wasSent(child)) yield;
      else return;
    }
  }

  #wasSent(slot: number): boolean {
    return slot >>> 5 < this.#sent.length && (this.#sent[slot >>> 5] & 1 << slot) !== 0 ||
      this.#isKnown?.(slot) === true;
  }

  #take(slot: number): Mapping | undefined {
    const record = this.#view.recordAt(slot);
    if (record) {
      if (slot >>> 5 >= this.#sent.length) this.#sent = withRow(this.#sent, slot >>> 5);
      this.#sent[slot >>> 5] |= 1 << slot;
    }
    return record;
  }
}
