/** A supervisor that leaves just after a restart, as in an upgrade of the Debian package. */

import assert from "node:assert/strict";
import { eventually, Lab } from "../../support/lab.js";
import { entry } from "../../support/messages.js";

Deno.test("a supervisor stays until the Map-Server has replaced the old daemon's session", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([], {
    sites: [{ name: "one", key: "the site's key", prefixes: ["10.1.0.0/24"] }],
  });
  const etr = await lab.daemon({
    rloc: lab.etr,
    database: [entry("10.1.0.0/24", lab.etr)],
    map_servers: [{ address: lab.server, key: "the site's key" }],
  }, { supervised: true });
  await eventually(() => server.log.includes("is up"));
  await etr.covered();

  // So the new daemon cannot open its session before the supervisor has had the signal.
  server.process.signal("SIGSTOP");
  const [{ pid }] = await etr.query("restart");
  lab.defer(() => Deno.kill(pid, "SIGKILL"));
  etr.process.signal("SIGQUIT");
  setTimeout(() => server.process.signal("SIGCONT"), 300);
  await etr.process.child.status;
  await eventually(() => /is (renewed|down)/.test(server.log));
  assert.doesNotMatch(server.log, /is down/);
});
