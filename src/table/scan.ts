/** A pass over all entries of a table, as a job. */

import { type Job, type Pause, STEPS_PER_SLICE } from "../host/jobs.ts";
import type { PrefixTable } from "./prefix-table.ts";

/**
 * Visits the slots in the order of their numbers, which is far quicker than that of the trie. After
 * each `share` of the slots it yields, and rests for `pause`. A visit may return a pause too, and is
 * then repeated after that.
 */
export function* scan(
  table: Pick<PrefixTable, "has" | "slotLimit">,
  visit: (slot: number) => Pause | void,
  share: number = STEPS_PER_SLICE,
  pause?: Pause,
): Job {
  for (let slot = 0, end = share; slot < table.slotLimit;) {
    if (slot === end) {
      end += share;
      yield pause;
    }
    const wait = table.has(slot) ? visit(slot) : undefined;
    if (wait) yield wait;
    else slot++;
  }
}
