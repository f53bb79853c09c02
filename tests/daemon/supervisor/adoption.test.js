/** A daemon outlives its supervisor, and the next supervisor adopts it. */

import assert from "node:assert/strict";
import { eventually, Lab } from "../../support/lab.js";
import { DESTINATIONS, isAlive, warmSidecar } from "../../support/supervised.js";

for (const signal of ["SIGKILL", "SIGQUIT"]) {
  Deno.test(`after ${signal} to the supervisor the daemon goes on, and the next supervisor takes over`, async () => {
    await using lab = new Lab();
    lab.raisePriority();
    const { a, lostAcross } = await warmSidecar(lab);
    const { pid, supervisor: { spare } } = await a.covered();
    lab.defer(() => isAlive(pid) && Deno.kill(pid, "SIGKILL"));
    const lost = await lostAcross(a, DESTINATIONS, async () => {
      a.process.signal(signal);
      await a.until(({ supervisor }) => supervisor.pid === null);
      await eventually(() => !isAlive(spare));
      assert.match((await a.cli("restart")).stderr, /start "itr-agent supervise" again/);
      assert.match((await lab.cli("doctor", "-c", a.file)).stdout, /problem +supervisor/);
      const before = a.process;
      await a.start();
      await a.replace("SIGTERM");
      assert.equal(/ERROR +the supervisor has gone/.test(before.stderr), signal === "SIGKILL");
    });
    assert.deepEqual([lost, isAlive(pid)], [0, false]);
  });
}

Deno.test("a supervisor that finds a daemon keeps it, even if the config has been broken since", async () => {
  await using lab = new Lab();
  const { a, deliver } = await warmSidecar(lab);
  const { pid } = await a.covered();
  lab.defer(() => isAlive(pid) && Deno.kill(pid, "SIGKILL"));
  a.process.signal("SIGKILL");
  a.configure({ colour: 1 });
  a.spawn();
  assert.match(
    (await a.until(({ supervisor }) => supervisor.restart_problem)).supervisor.restart_problem,
    /colour/,
  );
  await a.replace("SIGKILL");
  await deliver(a, DESTINATIONS);
});
