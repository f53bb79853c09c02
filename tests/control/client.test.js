import assert from "node:assert/strict";
import { ITR_AGENT, Lab } from "../support/lab.js";

Deno.test("where the service would answer, the advice is to start the service", async () => {
  await using lab = new Lab();
  const ask = async (socket) =>
    (await lab.run([...ITR_AGENT, "status", "--socket", lab.path(socket)], {
      env: { RUNTIME_DIRECTORY: lab.folder },
    })).stderr;
  assert.match(await ask("agent.sock"), /not running.*"systemctl start itr-agent"/);
  assert.doesNotMatch(await ask("other.sock"), /systemctl/);
});
