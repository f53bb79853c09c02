/** The plans of the seeds that have failed, one to a line. */

import { planOf } from "./plan.js";

const FILE = new URL("../../fixtures/failed-seeds.jsonl", import.meta.url);

export const storedPlans = () =>
  Deno.readTextFileSync(FILE).trim().split("\n").map((line) => JSON.parse(line));

export function storePlan(kind, seed, what) {
  const line = JSON.stringify({ kind, seed, what, plan: planOf(seed, kind) });
  Deno.writeTextFileSync(FILE, `${line}\n`, { append: true });
}
