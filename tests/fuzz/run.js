/** deno task fuzz [COUNT [SEED]] */

import { fuzz } from "./fuzz.js";

const [count = 1_000_000, seed = 1] = Deno.args.map(Number);
console.log({ ...fuzz(count, seed), seconds: Math.round(performance.now() / 1000) });
