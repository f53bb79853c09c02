/** Reloads under a supervisor: what the spare, and a daemon after a crash, run on. */

import assert from "node:assert/strict";
import { appendMappings } from "../../bench/tables.js";
import { eventually, Lab } from "../../support/lab.js";
import { range } from "../../support/messages.js";
import { warmSidecar } from "../../support/supervised.js";

Deno.test("a spare is not called ready while it reads the config of a reload", async () => {
  await using lab = new Lab();
  const server = await lab.daemon({ rloc: lab.server, server: {} }, { supervised: true });
  const { supervisor: { spare } } = await server.covered();
  appendMappings(server.file, 100_000, () => lab.etr);
  server.process.signal("SIGHUP");
  await server.until(({ supervisor }) => supervisor.spare === null);
  assert.equal((await server.covered()).supervisor.spare, spare);
});

Deno.test("a reload that the daemon does not live to do is done by its successor", async () => {
  await using lab = new Lab();
  const { a } = await warmSidecar(lab);
  a.configure({ xtr: { addresses: [lab.b] } });
  const { pid } = await a.covered();
  Deno.kill(pid, "SIGSTOP");
  a.process.signal("SIGHUP");
  await eventually(() => a.log.includes("has taken over"));
  await a.until(({ xtr }) => xtr.addresses[0] === lab.b, 3000);
});

Deno.test("SIGHUP is passed on, and a crash brings back the running config, not the file", async () => {
  await using lab = new Lab();
  const { a } = await warmSidecar(lab);
  await a.reload({ xtr: { addresses: [lab.xtr, lab.b] }, data_port: 5000 });
  Deno.writeTextFileSync(a.file, "half an edit");
  for (const _ of range(2)) {
    const { xtr, restart_needed } = await a.replace("SIGKILL");
    assert.deepEqual([xtr.addresses, restart_needed], [[lab.xtr, lab.b], ["data_port"]]);
  }
});
