/**
 * Clears a part of the map-cache on the operator's word. That says nothing about whether the entries
 * were right, so followers hear nothing of it, and subscriptions stay.
 */

import type { Job } from "../../host/jobs.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import { addressWidth } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { HoldDown } from "./hold-down.ts";
import type { Internals } from "./internals.ts";

export interface Cleared {
  /** Entries inside what was named. */
  cleared: number;
  /** The entries that went because they covered those, and would have taken their packets. */
  readonly covering: Prefix[];
  /** An xTR holds some of it, which is asked for again. */
  advertised: boolean;
}

const SLICE = 1024;
/** Beyond this many prefixes, a whole address family counts as cleared. */
const MAX_REMEMBERED = 4096;

export class Clearing {
  readonly #internals: Internals;
  readonly #holdDown: HoldDown;
  readonly #cleared = new PrefixTable();

  constructor(internals: Internals, holdDown: HoldDown) {
    this.#internals = internals;
    this.#holdDown = holdDown;
  }

  /**
   * Whether `prefix` is inside something that was cleared, or covers that. A snapshot that is loaded
   * again, after a step of the clock, must not bring it back.
   */
  overlaps(prefix: Prefix): boolean {
    const cleared = this.#cleared;
    return cleared.size > 0 && (cleared.match(prefix) !== NONE || cleared.hasAnyIn(prefix));
  }

  /**
   * Removes the entries inside each of `scope`; an address stands for the entry that matches it. The
   * map-cache is right at the end of each slice.
   */
  *clear(scope: readonly Prefix[]): Job<Cleared> {
    const { cache, around } = this.#internals;
    const { table } = cache;
    const result: Cleared = { cleared: 0, covering: [], advertised: false };
    for (const named of scope) {
      const match = named.length === addressWidth(named.family) ? table.match(named) : NONE;
      const within = match === NONE ? named : table.prefixOf(match);
      this.#cleared.insert(this.#cleared.size < MAX_REMEMBERED ? named : named.masked(0));
      let steps = 0;
      for (const slot of match === NONE ? table.slots(named) : [match]) {
        for (let lost = slot; lost !== NONE; lost = table.parentOf(lost)) {
          if (table.lengthOf(lost) >= within.length) result.cleared++;
          else result.covering.push(table.prefixOf(lost));
        }
        cache.remove(slot, "cleared");
        if (++steps % SLICE === 0) yield;
      }
      this.#holdDown.clear(within);
      // The xTRs' packets do not come this way, so nothing else would ask for what they hold.
      cache.emit({ kind: "changes-missed", reason: "cleared", within });
      result.advertised ||= around.xtrs().holdsInside(within);
    }
    return result;
  }
}
