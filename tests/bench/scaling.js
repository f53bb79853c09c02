/** Whether time and memory grow in step with the work, at ten times its usual size. */

import { Lab } from "../support/lab.js";
import { median, repeat, report, verdict } from "./measure.js";
import { coldAgent, recover } from "./recovery.js";
import { warmPeer } from "./tables.js";

/** Ten times the work may cost this much more, since larger tables miss the processor's cache. */
const IN_STEP = 15;

const CHANGES = {
  covering: "Withdraw a prefix that is held in so many parts",
  smr: "Take so many SMRs",
  publishing: "Publish a change to so many subscriptions",
};

async function row(work, usual, measure) {
  const [small, large] = [await measure(usual), await measure(10 * usual)].map((runs) => ({
    seconds: median(runs.map(({ seconds }) => seconds)),
    megabytes: median(runs.map(({ megabytes }) => megabytes)),
  }));
  const text = (count, { seconds, megabytes }) =>
    `${count.toLocaleString("en")}: ${seconds.toFixed(1)} s, ${Math.round(megabytes)} MB`;
  const ratios = [large.seconds / small.seconds, large.megabytes / small.megabytes];
  report(
    work,
    text(usual, small),
    text(10 * usual, large),
    `${ratios.map((each) => each.toFixed(1)).join(" and ")} times; ` +
      verdict(IN_STEP, Math.max(...ratios) <= IN_STEP),
  );
}

async function copy(count) {
  await using lab = new Lab();
  await warmPeer(lab, count);
  const agent = coldAgent(lab, count);
  return await repeat(() => recover(agent, count));
}

async function change(kind, count) {
  await using lab = new Lab();
  const words = [Deno.execPath(), "run", "-A", "--v8-flags=--expose-gc,--heap-growing-percent=50"];
  return await repeat(async () => {
    const script = `${import.meta.dirname}/mass-change.js`;
    const { code, stdout, stderr } = await lab.run([...words, script, kind, `${count}`]);
    if (code !== 0) throw new Error(stderr);
    return JSON.parse(stdout);
  });
}

export async function scaling() {
  await row("Copy so many mappings", 1_000_000, copy);
  for (const [kind, work] of Object.entries(CHANGES)) {
    await row(work, 10_000, (count) => change(kind, count));
  }
}
