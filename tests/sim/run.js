/**
 * deno task simulate [safety | delivery | storm | options] [COUNT [FIRST_SEED]] runs one simulation,
 * or the first two. "explain SEED [FROM TO]" prints a delivery seed, "explain-storm" and
 * "explain-options" one of those, and "scale" the cost of peers. "store KIND SEED WHAT" adds
 * a seed that has failed to those that the tests run.
 */

import { compare } from "./delivery/compare.js";
import { explain } from "./delivery/explain.js";
import { storePlan } from "./delivery/stored-plans.js";
import { reportScale } from "./scale.js";
import { simulate } from "./scenario.js";

const SIMULATIONS = {
  safety: simulate,
  delivery: compare,
  storm: (seed) => compare(seed, "storm"),
  options: (seed) => compare(seed, "options"),
};

function runSeeds(name, count = 10_000, first = 1) {
  const startedAt = performance.now();
  const total = { failed: 0 };
  for (let seed = first; seed < first + count; seed++) {
    try {
      const { agents: _, ...tally } = SIMULATIONS[name](seed);
      for (const [key, value] of Object.entries(tally)) total[key] = (total[key] ?? 0) + value;
    } catch (error) {
      console.log(`${name} seed ${seed}: ${error.rule ? error.message : error.stack}`);
      total.failed++;
    }
    if ((seed - first + 1) % 1000 === 0) console.log(`${seed - first + 1} seeds`);
  }
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  console.log(name, { seeds: count, seconds, ...total });
  if (total.failed > 0) Deno.exitCode = 1;
}

const [word, ...rest] = Deno.args;
if (word === "scale") reportScale();
else if (word === "store") storePlan(rest[0], Number(rest[1]), rest.slice(2).join(" "));
else if (word?.startsWith("explain")) explain(word.split("-")[1], ...rest.map(Number));
else if (word in SIMULATIONS) runSeeds(word, ...rest.map(Number));
else for (const name of ["safety", "delivery"]) runSeeds(name, ...Deno.args.map(Number));
