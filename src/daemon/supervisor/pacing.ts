/** When the next daemon may start, after those before it have failed. */

/** A daemon that was active for less than this has failed to start. */
export const SHORT_LIFE = 1000;

/** After this many failures in a row, the waits double between these. */
const FREE_FAILURES = 2;
const FIRST_WAIT = 250;
const LAST_WAIT = 16_000;

/** Starting a spare would take the processor from a daemon that is working off its queue. */
export const USUAL_WAIT = 100;

export function waitAfter(failures: number): number {
  const steps = failures - FREE_FAILURES;
  return steps > 0 ? Math.min(FIRST_WAIT * 2 ** (steps - 1), LAST_WAIT) : USUAL_WAIT;
}
