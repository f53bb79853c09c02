/**
 * Tells a move from a refresh. Without the merge bit the ETR that claimed a prefix last has it, but
 * one that has lost it may go on refreshing, in the very bytes with which it would claim it again.
 */

import { NONE } from "../table/columns.ts";
import type { Registry } from "./registry.ts";
import type { Pin } from "./terms.ts";

/** A Map-Register this near to its ETR's rhythm is periodic. */
const [EARLY, LATE] = [0.7, 1.4];

/** A holder that has been silent for this many of its periods is no obstacle. */
const PERIODS_UNTIL_OVERDUE = 2.5;

/** RFC 9301 section 8.2 has a registration time out after three periods. */
const PERIODS_PER_TIMEOUT = 3;

/** Whether a registration that says just what `row` says claims the prefix anew. */
export function isClaim(
  registry: Registry,
  row: number,
  pin: Pin | undefined,
  now: number,
  timeout: number,
): boolean {
  const before = registry.pinOf(row);
  // A session never repeats itself, and a new one begins with a datagram that was judged already.
  if (before) return !before.inherited && !before.succeeded;
  if (pin) return false;
  const silence = (of: number): number =>
    (now - registry.heardAt(of)) / (registry.periodOf(of) || timeout / PERIODS_PER_TIMEOUT);
  const holder = registry.answering(registry.slotOf(row))[0] ?? NONE;
  const overdue = !registry.pinOf(holder) && silence(holder) > PERIODS_UNTIL_OVERDUE;
  return overdue || silence(row) < EARLY || silence(row) > LATE;
}
