import assert from "node:assert/strict";
import { LinkFlaps } from "../../../../src/io/sockets/uplinks/link-flaps.ts";

/** Whether a link flaps, at looks a second apart that find these counts of changes. */
function verdicts(...counts) {
  let time = 0;
  const flaps = new LinkFlaps({ now: () => time += 1000 });
  return counts.map((carrierChanges) => +flaps.among([{ index: 7, carrierChanges }]).has(7));
}

Deno.test("a link flaps from its second loss in a run, until it has been quiet", () => {
  assert.deepEqual(verdicts(40, 41, 42, 43, 44, 44, 44), [0, 0, 0, 1, 1, 1, 0]);
  assert.deepEqual(verdicts(40, 60, 60, 60), [0, 1, 1, 0]);
  assert.deepEqual(verdicts(40, 42, 42, 42, 44, 44, 44, 46), [0, 0, 0, 0, 0, 0, 0, 0]);
});
