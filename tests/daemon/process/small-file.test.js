/** The stored format of `addresses.json` and `clock.json`. */

import assert from "node:assert/strict";
import { addressFile } from "../../../src/daemon/process/names.ts";
import { WallClock } from "../../../src/daemon/process/wall-clock.ts";
import { Lab, ROOT } from "../../support/lab.js";

const fixture = (name) => Deno.readTextFileSync(`${ROOT}/tests/fixtures/${name}-v1.txt`);

Deno.test("addresses.json of version 1 is read and written, and a later one is passed over", async () => {
  await using lab = new Lab();
  const path = lab.path("addresses.json");
  const file = addressFile({ config: { state_dir: lab.folder } });
  const known = { "ms.example": ["192.0.2.1"] };
  await file.write(known);
  assert.equal(Deno.readTextFileSync(path), fixture("addresses"));
  assert.deepEqual(file.read(), known);
  Deno.writeTextFileSync(path, fixture("addresses").replace(":1,", ":2,"));
  assert.deepEqual(file.read(), {});
});

Deno.test("clock.json of version 1 keeps the time of nonces from going back", async () => {
  await using lab = new Lab();
  Deno.writeTextFileSync(lab.path("clock.json"), fixture("clock"));
  const clock = new WallClock(lab.folder);
  clock.start();
  assert.ok(clock.steady() > Date.UTC(2100, 0));
  await clock.save();
  const keys = (text) => Object.keys(JSON.parse(text)).filter((key) => key !== "boot").sort();
  assert.deepEqual(keys(Deno.readTextFileSync(lab.path("clock.json"))), keys(fixture("clock")));
});
