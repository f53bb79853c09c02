/** Today's command line, between an install and its restart. */

import assert from "node:assert/strict";
import { Lab } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { NEEDS_RELEASE, startOld } from "../support/upgrade.js";

Deno.test(
  "the last release's daemon can be watched, reloaded and drained",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const old = await startOld(lab, { rloc: lab.a, server: {} });
    const cli = (...words) => lab.cli(...words, "-c", old.file);
    old.configure({ server: { mappings: [entry("10.1.0.0/24", lab.etr)] } });
    assert.match((await cli("reload")).stdout, /^Reloaded .*: 1 change/);
    assert.equal((await cli("drain")).code, 0);

    const [text, json, doctor, ...refused] = await Promise.all(
      [["status"], ["status", "--json"], ["doctor", "--json"], ["registrations"], [
        "cache",
        "clear",
      ]]
        .map((words) => cli(...words)),
    );
    assert.deepEqual([text.code, json.code, JSON.parse(json.stdout).drained], [0, 0, true]);
    assert.match(text.stdout, /^warning +drain: [^]*^note +daemon \d+ still runs release 0\.1\.0/m);
    assert.deepEqual(JSON.parse(doctor.stdout).map(({ check, result }) => `${result} ${check}`), [
      "problem drain",
      "note daemon",
    ]);
    for (const { code, stdout, stderr } of refused) {
      assert.deepEqual([code, stdout], [1, ""]);
      assert.match(stderr, /still runs release 0\.1\.0.*"itr-agent restart"/);
    }
  },
);
