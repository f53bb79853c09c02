import assert from "node:assert/strict";
import { range } from "../support/messages.js";
import { compare } from "./delivery/compare.js";

Deno.test("in 200 simulated domains, packets arrive as they would without agents, and all falls silent", () => {
  const tallies = range(200, (index) => {
    try {
      return compare(index + 1);
    } catch (cause) {
      throw new Error(`see it with: deno task simulate explain ${index + 1}`, { cause });
    }
  });
  const total = (name) => tallies.reduce((sum, tally) => sum + tally[name], 0);
  assert.ok(total("secondsCutPlain") > 10_000, "the events cut few flows");
  assert.ok(total("secondsExcused") < total("secondsCompared") / 10, "much is excused");
});

Deno.test("so they do in 60 domains whose agents subscribe and refill", () => {
  for (const seed of range(60, (index) => index + 1)) {
    assert.doesNotThrow(
      () => compare(seed, "options"),
      `see it with: deno task simulate explain-options ${seed}`,
    );
  }
});
