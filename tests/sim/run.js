/** deno task simulate [COUNT [FIRST_SEED]], or: deno task simulate scale */

import { reportScale } from "./scale.js";
import { simulate } from "./scenario.js";

if (Deno.args[0] === "scale") reportScale();
else {
  const [count = 10_000, first = 1] = Deno.args.map(Number);
  const total = { failed: 0, forwarded: 0, redirected: 0, answered: 0, crashes: 0 };
  for (let seed = first; seed < first + count; seed++) {
    try {
      const { agents: _, ...tally } = simulate(seed);
      for (const [name, value] of Object.entries(tally)) total[name] += value;
    } catch (error) {
      console.log(`seed ${seed}: ${error.rule ? error.message : error.stack}`);
      total.failed++;
    }
    if ((seed - first + 1) % 1000 === 0) console.log(`${seed - first + 1} seeds`);
  }
  console.log({ seeds: count, seconds: Math.round(performance.now() / 1000), ...total });
  Deno.exit(total.failed > 0 ? 1 : 0);
}
