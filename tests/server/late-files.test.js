/** A Map-Server that can read its files only after its clients have spoken. */

import assert from "node:assert/strict";
import { subscriptionRows } from "../../src/control/subscriptions.ts";
import { openFile } from "../../src/table/state-file.ts";
import { ETR, OTHER_ETR } from "../support/domain.js";
import { Fabric, subnets } from "../support/fabric.js";
import { record, summary } from "../support/messages.js";
import { PUBLISHES, ScriptedSubscriber } from "../support/pubsub.js";
import { MappingSystem } from "../support/registration.js";

/** Starts `server` again without the file `name`, and returns what loads that file. */
function restartWithout(server, name) {
  const file = () => server.agent.files.find((each) => each.name === name);
  const bytes = file().encode(0).reduce((all, piece) => Uint8Array.of(...all, ...piece));
  server.save();
  delete server.kill().disk[name];
  server.start();
  return () => Array.from(file().restore(openFile(file().format, bytes), 0));
}

Deno.test("registrations from a late file fill the gaps, and replace nothing", () => {
  const system = new MappingSystem();
  const [moved, silent] = ["10.1.0.0/24", "10.1.1.0/24"];
  system.register([record(moved, ETR), record(silent, ETR)]);
  const load = restartWithout(system.server, "registrations.snapshot");
  system.register([record(moved, OTHER_ETR)]);
  load();
  const { registry } = system.server.agent.server;
  assert.deepEqual(
    Array.from(registry.table.slots(), (slot) => summary(registry.recordAt(slot))),
    [`${moved} ${OTHER_ETR}`, `${silent} ${ETR}`],
  );
});

Deno.test("subscriptions from a late file hear of changes, and replace nothing", () => {
  const fabric = new Fabric(PUBLISHES, { state_dir: "state" });
  const [first, second] = subnets(2);
  const old = fabric.router(ETR, [first, second]);
  const xtr = new ScriptedSubscriber(fabric, fabric.xtr);
  for (const host of ["10.1.0.1", "10.1.1.1"]) xtr.subscribe(host, 100n);
  const load = restartWithout(fabric.server, "subscriptions.snapshot");
  xtr.hears(5000);
  xtr.subscribe("10.1.0.1", 50_000n);
  old.holds([first]);
  fabric.router(OTHER_ETR, [second]);
  xtr.hears(5000);
  const [renewed] = subscriptionRows(fabric.server.agent);
  load();
  assert.deepEqual([...subscriptionRows(fabric.server.agent)][0], renewed);
  assert.match(`${xtr.hears(5000)}`, new RegExp(`^\\d+: ${second} ${OTHER_ETR} for 1440$`));
});
