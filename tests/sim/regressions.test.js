/** Every seed that has led to a fix. The plans are stored, so a change to the generator empties none. */

import { comparePlan } from "./delivery/compare.js";
import { storedPlans } from "./delivery/stored-plans.js";

for (const { kind, seed, what, plan } of storedPlans()) {
  Deno.test(`${kind} seed ${seed}: ${what}`, () => void comparePlan(plan));
}
