/** Types the manual's lessons into a shell, and compares what they print. */

import assert from "node:assert/strict";
import { Lab, ROOT } from "../support/lab.js";
import { needs } from "../support/needs.js";
import { Reader } from "../support/reader.js";

const read = (name) => Deno.readTextFileSync(`${ROOT}/docs/${name}`);
const NEEDS = needs("root", "unshare", "ip", "ping");

Deno.test(
  "the tutorial leads from nothing to two sites that ping, and leaves nothing behind",
  NEEDS,
  async () => {
    await using lab = new Lab();
    const reader = new Reader(lab);
    const page = read("tutorial.md");
    assert.equal(await reader.follow(page), page.match(/^\$ /gm).length);
    assert.equal((await reader.type("ip netns list; jobs -r")).output, "");
  },
);

Deno.test("the first trial of Getting started goes as it says", NEEDS, async () => {
  await using lab = new Lab();
  const [trial] = /## Try it on one machine[^]*?\n## /.exec(read("getting-started.md"));
  assert.ok(await new Reader(lab).follow(trial) >= 2);
});
