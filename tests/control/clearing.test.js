import assert from "node:assert/strict";
import { clearPart } from "../../src/control/clearing.ts";
import { loadSnapshot } from "../support/cache.js";
import { A, Domain, ETR, OTHER_ETR, SERVER } from "../support/domain.js";
import { eid, entry } from "../support/messages.js";

const MAPPINGS = [entry("10.0.0.0/24", ETR), entry("10.0.1.0/24", ETR)];

Deno.test("a clearing waits for the snapshot, takes its part and spares the rest", async () => {
  const domain = new Domain(MAPPINGS);
  const a = domain.warm(domain.agent(A, { peers: false, state_dir: "/state" }), 2);
  const snapshot = a.stop().disk["map-cache.snapshot"];
  a.disk = {};
  const { agent } = a.start();
  const { promise: loaded, resolve } = Promise.withResolvers();
  const result = clearPart({ agent, loaded }, [eid("10.0.0.0/24")]);
  await new Promise((later) => setTimeout(later));
  resolve(loadSnapshot(agent.cacheOwner, snapshot, 0));
  assert.equal((await result)[0].cleared, 1);
  assert.deepEqual(a.cached, ["10.0.1.0/24"]);
});

Deno.test("a subscribed mapping that was cleared is learned again, and follows its changes", async () => {
  const domain = new Domain(MAPPINGS);
  const subscribers = [{ addresses: [A], key: "key" }];
  domain.server.reload({ server: { mappings: MAPPINGS, subscribers } });
  const resolvers = [{ address: SERVER, bulk: false, subscribe: true, key: "key" }];
  const a = domain.agent(A, { peers: false, resolvers });
  const other = domain.world.station(OTHER_ETR);
  const send = (to) => (domain.send(a, to), domain.world.run(2000));
  for (const to of ["10.0.0.1", "10.0.1.1"]) send(to);
  await clearPart({ agent: a.agent }, [eid("10.0.0.0/24")]);
  send("10.0.0.1");
  const mappings = [entry("10.0.0.0/24", OTHER_ETR), MAPPINGS[1]];
  domain.server.reload({ server: { mappings, subscribers } });
  domain.world.run(2000);
  assert.ok(a.counters.publications_received > 0);
  send("10.0.0.1");
  assert.deepEqual([domain.etr.packets.length, other.packets.length], [3, 1]);
});
