import assert from "node:assert/strict";
import { range } from "../support/messages.js";
import { measure } from "./scale.js";
import { simulate } from "./scenario.js";

Deno.test("200 simulated domains of 2 to 50 agents keep every rule, and converge", () => {
  const tallies = range(200, (index) => {
    try {
      return simulate(index + 1);
    } catch (cause) {
      throw new Error(`repeat it with: deno task simulate safety 1 ${index + 1}`, { cause });
    }
  });
  const sizes = tallies.map(({ agents }) => agents);
  assert.deepEqual([Math.min(...sizes), Math.max(...sizes)], [2, 50]);
  for (const name of ["forwarded", "redirected", "answered", "crashes"]) {
    assert.ok(
      tallies.reduce((sum, tally) => sum + tally[name], 0) > 1000,
      `the rules saw few ${name}`,
    );
  }
});

Deno.test("an agent sends about 10 messages a second for each peer", () => {
  const row = measure(8);
  assert.ok(row["all ready"]);
  assert.ok(Math.abs(row["messages/s sent by each"] - 7 * 10.5) < 3);
});
