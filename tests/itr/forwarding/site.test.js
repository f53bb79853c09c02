/** Packets from a router's own devices. tests/daemon/host has the same on a real kernel. */

import assert from "node:assert/strict";
import { Protocol, protocolAt } from "../../../src/wire/ip.ts";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { A, Domain, ETR, SERVER } from "../../support/domain.js";
import { entry, innerPacket } from "../../support/messages.js";

const PROXY = "192.0.2.30";
const HOST = "198.51.100.1";
const tenant = (id) => ({ instances: [{ id, interfaces: ["eth1"] }] });

function router(domain, more) {
  const resolvers = [{ address: SERVER, bulk: false }];
  const a = domain.agent(A, { peers: false, xtr: undefined, tun: {}, resolvers, ...more });
  const tunnelled = domain.world.record(({ port }) => port === DATA_PORT);
  const send = (to, id) => {
    const packet = innerPacket(to, { source: HOST });
    a.agent.itr.forwarder.fromSite(packet, 0, packet.length, false, id);
  };
  return { a, send, tunnelled };
}

Deno.test("the packets of one frame go one way, and each is counted", () => {
  const domain = new Domain([entry("10.0.0.0/24", ETR), entry("10.0.1.0/24", PROXY)]);
  const { a, send, tunnelled } = router(domain, { database: [entry("198.51.100.0/24", A)] });
  const frame = (to) =>
    [false, true, true].forEach((follows) => {
      const packet = innerPacket(to, { source: HOST });
      a.agent.itr.forwarder.fromSite(packet, 0, packet.length, follows);
    });
  send("10.0.0.1");
  domain.world.run(100);
  // After a hit come a frame that has to wait, and one that is not for a tunnel.
  for (const to of ["10.0.0.1", "10.0.1.1", "10.0.0.1", "198.51.100.2"]) frame(to);
  domain.world.run(100);
  const count = (address) => tunnelled.filter(({ to }) => `${to}` === address).length;
  assert.deepEqual([count(ETR), count(PROXY), a.counters.hits, a.drops.not_routable], [7, 3, 6, 3]);
});

for (const id of [0, 7]) {
  Deno.test(`a tenant in instance ${id} goes neither natively nor to a Proxy-ETR, in an outage too`, () => {
    const domain = new Domain([entry(`[${id}]10.0.0.0/24`, ETR)]);
    const { a, send, tunnelled } = router(domain, {
      tun: { ...tenant(id), native_in_outage: true },
      database: [entry(`[${id}]198.51.100.0/24`, A)],
      proxy_etrs: [PROXY],
    });
    for (const to of ["10.0.0.1", "203.0.113.1"]) send(to, id);
    // The shared device has no way into a tenant's instance.
    if (id === 0) send("10.0.0.1");
    domain.world.run(100);
    domain.server.kill();
    for (let second = 0; second < 8; second++) {
      send("10.0.1.1", id);
      domain.world.run(1000);
    }
    assert.deepEqual(tunnelled.map(({ to }) => `${to}`).filter((to) => to !== ETR), []);
    assert.equal(domain.etr.packets.length, 1);
    const natives = a.delivered.filter((packet) => protocolAt(packet, 0) !== Protocol.icmp);
    assert.deepEqual(natives, []);
    assert.ok(a.drops.negative_mapping > 0);
  });
}

Deno.test("a held packet is delivered once a reload has brought its destination into the site", () => {
  const domain = new Domain();
  const database = [entry("198.51.100.0/24", A)];
  const { a, send } = router(domain, { database });
  domain.server.kill();
  send("203.0.113.1");
  a.reload({ database: [...database, entry("203.0.113.0/24", A)] });
  domain.world.run(5000);
  assert.deepEqual([a.delivered.length, a.counters.delivered], [1, 1]);
});

Deno.test("a router registers at once when its resolver returns, however long the outage", () => {
  const domain = new Domain();
  const server = { sites: [{ name: "site", key: "key", prefixes: ["198.51.100.0/24"] }] };
  domain.server.reload({ server });
  const map_servers = [{ address: SERVER, key: "key" }];
  const { send } = router(domain, { database: [entry("198.51.100.0/24", A)], map_servers });
  domain.world.run(1000);
  domain.server.kill();
  domain.world.every(500, () => void send("203.0.113.1"));
  domain.world.run(70_000);
  domain.server.start();
  domain.world.run(2000);
  assert.equal(domain.server.agent.server.registry.rows, 1);
});
