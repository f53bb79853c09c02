import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { range } from "../support/messages.js";
import { compare } from "./delivery/compare.js";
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

/** Turns that few seeds take. A change to the plan of a seed calls for new numbers. */
const RARE = [
  [500, "a site that was mistyped is right again"],
  [840, "an unused more-specific returns with its ETR while the Map-Server is down"],
  [1728, "a twin that is still listed does not speak for one that has gone"],
  [1796, "a sidecar has forgotten what its xTR holds, and the Map-Server solicits it"],
  [2801, "a resolver that knew nothing of a site goes down"],
  [2989, "an xTR answers our SMR a second late, while the Map-Server refills"],
  [3502, "a Proxy-ETR's default does not speak against a registered prefix"],
  [7443, "a more-specific moves to and fro inside a prefix that the xTR holds too"],
  [8385, "a covering prefix registers again before its more-specific"],
  [8890, "a peer hands back a mapping from before its host left LISP"],
  [9293, "a default took a mapping's place in parts, and its ETR returns"],
];

for (const [seed, what] of RARE) {
  Deno.test(`packets arrive when ${what}`, () => assert.doesNotThrow(() => compare(seed)));
}

Deno.test("an idle mapping that was confirmed before a crash is still defended after the next copy", () => {
  assert.doesNotThrow(() => compare(195, true));
});

Deno.test("a sidecar whose xTR holds mappings inside a negative entry falls silent", () => {
  for (const seed of [865, 1428]) assert.doesNotThrow(() => compare(seed, "storm"));
});

Deno.test("an agent sends about 10 messages a second for each peer", () => {
  const row = measure(8);
  assert.ok(row["all ready"]);
  assert.ok(Math.abs(row["messages/s sent by each"] - 7 * 10.5) < 3);
});

/** For each rule, a change to the real source that breaks it. */
const BREAKS = [
  ["redirect", "itr/forwarding/decision.ts", 'source !== "peer" && ', ""],
  ["overlap", "table/answer.ts", "if (!view.table.hasMoreSpecifics(slot)) return", "return"],
  [
    "lifetime",
    "itr/cache/map-cache.ts",
    "Math.floor((this.expiries[slot] - now)",
    "Math.ceil((this.expiries[slot] - now)",
  ],
  ["trust", "itr/peers/discovery.ts", "if (!genuine) {", "if (false) {"],
  [
    "convergence",
    "etr/server-link.ts",
    "if (!offered || this.#session ||",
    "if (!offered || this.#failures > 0 || this.#session ||",
  ],
  [
    "delivery",
    "itr/cache/withdrawal-checks.ts",
    "if (hopeless) return false;",
    "return false;",
  ],
  ["delivery", "itr/cache/revalidation.ts", "this.#resolver.resolve(eid, Need.reply);", ""],
  ["delivery", "itr/sidecar/pending-smrs.ts", "this.#lines[0].add(owed);", ""],
  ["silence", "itr/cache/aging.ts", "cache.hasMark(slot, Mark.used) && ", ""],
];

for (const [rule, file, before, after] of BREAKS) {
  Deno.test(`the simulation notices when the ${rule} rule is broken in ${file}`, async () => {
    const copy = Deno.makeTempDirSync();
    try {
      for (const folder of ["src", "tests/sim", "tests/support"]) {
        cpSync(`${import.meta.dirname}/../../${folder}`, `${copy}/${folder}`, { recursive: true });
      }
      const source = Deno.readTextFileSync(`${copy}/src/${file}`);
      assert.ok(source.includes(before), `${file} has changed; update this test`);
      Deno.writeTextFileSync(`${copy}/src/${file}`, source.replace(before, after));
      const { simulate } = await import(`file://${copy}/tests/sim/scenario.js`);
      const { compare } = await import(`file://${copy}/tests/sim/delivery/compare.js`);
      const run = ["delivery", "silence"].includes(rule) ? compare : simulate;
      assert.throws(() => range(100, (index) => run(index + 1)), { rule });
    } finally {
      Deno.removeSync(copy, { recursive: true });
    }
  });
}
