/** What the benchmarks share. */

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

/** Such as "4.31 (4.20 to 4.55)". */
export function spread(values, digits = 0) {
  const text = (value) =>
    value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return `${text(median(values))} (${text(Math.min(...values))} to ${text(Math.max(...values))})`;
}

export function report(work, peer, ours, verdict = "") {
  console.log(`| ${work} | ${peer} | ${ours} | ${verdict} |`);
}

/** The ratio of two medians against its target. Without the peer, nothing. */
export function ratio(ours, peer, target) {
  const value = peer && median(ours) / median(peer);
  return peer
    ? `${value.toFixed(1)} times; target ${target}: ${value >= target ? "met" : "MISSED"}`
    : "";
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
