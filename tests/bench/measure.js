/** What the benchmarks share. */

import { eventually } from "../support/lab.js";

const RUNS = 3;

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >>> 1];
}

/** The results of `task`, run `count` times in turn. */
export async function repeat(task, count = RUNS) {
  const results = [];
  while (results.length < count) results.push(await task());
  return results;
}

/** `measure` of each of `subjects`, by name. They take turns, so that all meet the same noise. */
export async function inTurns(subjects, measure, count = RUNS) {
  const results = Object.fromEntries(Object.keys(subjects).map((name) => [name, []]));
  for (let run = 0; run < count; run++) {
    for (const [name, subject] of Object.entries(subjects)) {
      results[name].push(await measure(subject));
    }
  }
  return results;
}

/** Such as "4.31 (4.20 to 4.55)". */
export function spread(values, digits = 0) {
  const text = (value) =>
    value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return `${text(median(values))} (${text(Math.min(...values))} to ${text(Math.max(...values))})`;
}

export function report(work, peer, ours, verdict = "") {
  console.log(`| ${work} | ${peer} | ${ours} | ${verdict} |`);
}

export const verdict = (target, met) => `target ${target}: ${met ? "met" : "MISSED"}`;

/** The ratio of two medians against its target. Without the peer, nothing. */
export function ratio(ours, peer, target) {
  if (!peer) return "";
  const value = median(ours) / median(peer);
  return `${value.toFixed(value < 2 ? 2 : 1)} times; ${verdict(target, value >= target)}`;
}

/** When a daemon has logged `words`, by its own clock. It waits for that without taking a core. */
export async function loggedAt(daemon, words, from = 0) {
  const line = await eventually(
    () => daemon.log.slice(from).split("\n").find((each) => each.includes(words)),
    300_000,
    50,
  );
  return Date.parse(line.split(" ")[0]);
}

/** Processor seconds that a `Process` has used. */
export function cpuSeconds({ child }) {
  const fields = Deno.readTextFileSync(`/proc/${child.pid}/stat`).split(") ")[1].split(" ");
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

export function peakMegabytes({ child }) {
  return Number(/VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync(`/proc/${child.pid}/status`))[1]) *
    1024 / 1e6;
}

/** The words that run one of the scripts here. */
export const script = (
  name,
  ...args
) => [Deno.execPath(), "run", "-A", `${import.meta.dirname}/${name}`, ...args.map(String)];
