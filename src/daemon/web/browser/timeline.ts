/** The daemon's history on the viewer's clock. An open page keeps that of earlier daemons too. */

import type { Report } from "../report.ts";

/** What one daemon counted between two times, by the name of a counter or a drop reason. */
export interface Interval {
  readonly run: string;
  readonly from: number;
  readonly to: number;
  readonly counts: Record<string, number>;
  /** Which of those names are drop reasons. */
  readonly reasons: string[];
}

/** The milliseconds that a plot may span. */
export function windows(): number[] {
  return [1, 2, 5, 10].map((minutes) => minutes * 60_000);
}

/** No interval spans two daemons, so a restart gives a gap and never a rate. */
export function extended(known: Interval[], { run, history }: Report, now: number): Interval[] {
  const times = history.ages.map((age) => now - age * 1000);
  const series = Object.entries({ ...history.counters, ...history.drops });
  const reasons = Object.keys(history.drops);
  const fresh = times.slice(1).map((to, index) => ({
    run,
    from: times[index],
    to,
    counts: Object.fromEntries(series.map(([name, counts]) => [name, counts[index]])),
    reasons,
  }));
  const earlier = known.filter((each) => each.run !== run && each.from < times[0]);
  return [...earlier, ...fresh].filter(({ to }) => to > now - windows().at(-1)!);
}

/** The shortest span that shows all of `intervals`. */
export function windowFor(intervals: Interval[], now: number): number {
  const needed = now - (intervals[0]?.to ?? now);
  return windows().find((span) => span >= needed) ?? windows().at(-1)!;
}

export function countOf({ counts }: Interval, names: string[]): number {
  return names.reduce((sum, name) => sum + (counts[name] ?? 0), 0);
}

export function totalOf(intervals: Interval[], names: string[]): number {
  return intervals.reduce((sum, each) => sum + countOf(each, names), 0);
}
