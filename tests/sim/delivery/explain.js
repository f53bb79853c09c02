/** Prints a seed: its plan, and when each flow was cut in each run. */

import { withCheapMacs } from "../scenario.js";
import { planOf, PREFIXES } from "./plan.js";
import { Fate, Play, STEP } from "./play.js";

export function explain(seed) {
  const plan = planOf(seed);
  const { events, flows, prefixes, ...cast } = plan;
  const runs = withCheapMacs(() => [false, true].map((agents) => new Play(plan, agents).run()));
  const line = (value) => Deno.inspect(value, { breakLength: Infinity, compact: true, depth: 3 });
  for (const [name, value] of Object.entries(cast)) console.log(name, line(value));
  prefixes.forEach((each, index) => console.log(index, PREFIXES[index][0], line(each)));
  for (const event of events) console.log(line(event));
  flows.forEach((flow, index) => {
    const [plain, ours] = runs.map((run) => gaps(run.flows[index].fates));
    console.log(`flow ${index} ${line(flow)} plain: ${plain}; agents: ${ours}`);
  });
}

function gaps(fates) {
  return [...fates.join("").matchAll(new RegExp(`${Fate.lost}+`, "g"))]
    .map(({ index, 0: { length } }) => `${index * STEP / 1000}+${length * STEP / 1000}`).join(" ");
}
