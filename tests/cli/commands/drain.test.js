import assert from "node:assert/strict";
import { Lab } from "../../support/lab.js";
import { DESTINATIONS, warmSidecar } from "../../support/supervised.js";

Deno.test("drain fails readiness, says what still comes, outlasts a crash, and can be undone", async () => {
  await using lab = new Lab();
  const { a, lostAcross } = await warmSidecar(lab, { metrics: { listen: `${lab.a}:9342` } });
  const readiness = async () =>
    (await fetch(`http://${lab.a}:9342/readyz`, { headers: { connection: "close" } })).text();
  let busy;
  assert.equal(
    await lostAcross(a, DESTINATIONS, async () => busy = await a.cli("drain", "--timeout", "0.5")),
    0,
  );
  assert.equal(busy.code, 1);
  assert.match(busy.stderr, new RegExp(`packets to pass on +${lab.xtr} `));
  await a.replace("SIGKILL");
  assert.equal(await readiness(), "drained\n");
  assert.match((await a.cli("status")).stdout, /^state +drained/);
  const quiet = await a.cli("drain", "--json");
  assert.deepEqual([quiet.code, JSON.parse(quiet.stdout)], [0, {
    drained: true,
    quiet: true,
    sources: [],
  }]);
  assert.equal((await a.cli("drain", "--undo")).code, 0);
  await a.replace("SIGTERM");
  assert.equal(await readiness(), "ready\n");
});
