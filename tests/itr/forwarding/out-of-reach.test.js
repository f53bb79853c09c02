/** A mapping whose locators only a Proxy-ETR can reach (RFC 6832 section 6). */

import assert from "node:assert/strict";
import { cacheDetail } from "../../../src/control/itr-queries.ts";
import { A, B, ETR, SERVER } from "../../support/domain.js";
import { Fabric, PROXY_ETR } from "../../support/fabric.js";
import { L, lcaf, named, path, S, wrapped } from "../../support/lcaf.js";
import { dataPacket, eid, entry } from "../../support/messages.js";

const [PREFIX, HOST, V6] = ["10.1.0.0/24", "10.1.0.1", "2001:db8:ffff::1"];

function fabricWith(locators) {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, [], { database: [wrapped(PREFIX, locators)] });
  return fabric;
}

const forwarding = ({ agent }) => cacheDetail(agent, eid(HOST)).forwarding;

Deno.test("a sidecar and a router send to the Proxy-ETR what they cannot reach, and ask once", () => {
  for (
    const locators of [
      V6,
      named(V6),
      lcaf(200, "abcd"),
      path([V6, S], ETR),
      [V6, { address: ETR, priority: 255 }],
    ]
  ) {
    const fabric = fabricWith(locators);
    const router = fabric.router(B, ["198.51.100.0/24"], { proxy_etrs: [PROXY_ETR] });
    for (const agent of [fabric.sidecar(A, { peers: false }), router]) {
      const requests = fabric.requestsTo(SERVER);
      assert.deepEqual(fabric.traffic(agent, HOST, 10_000), { [PROXY_ETR]: 50 });
      assert.equal(requests.length, 1);
      const { action, to, reason } = forwarding(agent);
      assert.deepEqual([action, to], ["proxy-etr", [PROXY_ETR]]);
      assert.match(reason, /no locator has an address family and a form/);
    }
  }
});

Deno.test("so it does at once if a strict hop turns out to have no mapping", () => {
  const fabric = fabricWith(path(["203.0.113.1", L | S], ETR));
  assert.deepEqual(fabric.traffic(fabric.sidecar(A), HOST, 200), { [PROXY_ETR]: 1 });
});

Deno.test("so does an agent that has only IPv6, with an IPv4 locator", () => {
  const { world } = new Fabric();
  const [server, own, xtr, proxy] = [1, 2, 3, 4].map((host) => `2001:db8:ffff::${host}`);
  world.agent({ rloc: server, server: { mappings: [entry(PREFIX, ETR)] } });
  const agent = world.agent({
    rloc: own,
    xtr: { addresses: [xtr] },
    resolvers: [{ address: server, bulk: false }],
    proxy_etrs: [proxy],
  });
  const { packets } = world.station(proxy);
  world.station(xtr).tunnel(agent, dataPacket(HOST));
  world.run(100);
  assert.equal(packets.length, 1);
});

Deno.test("so does a peer, with a redirected packet", () => {
  const fabric = fabricWith(V6);
  const b = fabric.sidecar(B);
  fabric.traffic(b, HOST, 1000);
  fabric.server.kill();
  const a = fabric.sidecar(A, { bulk: { fetch: false } });
  fabric.world.run(1000);
  assert.deepEqual(fabric.traffic(a, HOST, 1000), { [PROXY_ETR]: 5 });
  assert.deepEqual([a.counters.redirected, b.counters.relayed], [1, 1]);
});

Deno.test("a locator that nobody may use, or one that can be reached, is no case for it", () => {
  for (
    const [locators, to] of [
      [{ address: V6, priority: 255 }, "lost"],
      [{ address: V6, reachable: false }, "lost"],
      [{ address: lcaf(200), priority: 255 }, "lost"],
      [A, "lost"],
      [named(A), "lost"],
      [[V6, { address: ETR, priority: 254 }], ETR],
    ]
  ) {
    const fabric = fabricWith(locators);
    const a = fabric.sidecar(A);
    assert.deepEqual(fabric.traffic(a, HOST, 1000), { [to]: 5 });
    assert.equal(forwarding(a).reason, undefined);
  }
});

Deno.test("without a Proxy-ETR the packets are dropped, and the query says what would help", () => {
  const fabric = fabricWith(V6);
  const router = fabric.router(A, ["198.51.100.0/24"]);
  assert.deepEqual(fabric.traffic(router, HOST, 1000), { lost: 5 });
  assert.equal(router.drops.no_locator, 5);
  assert.match(forwarding(router).reason, /proxy_etrs is empty/);
});

Deno.test("such a packet never goes back to its Proxy-ETR, nor twice round a ring", () => {
  const fabric = fabricWith(V6);
  const a = fabric.sidecar(A, { peers: false, proxy_etrs: [B] });
  const b = fabric.sidecar(B, { peers: false, proxy_etrs: [A], xtr: { addresses: [A] } });
  fabric.traffic(a, HOST, 1000);
  assert.equal(b.drops.proxy_loop, 5);
  for (const ttl of [64, 60]) fabric.send(a, HOST, { id: 99, ttl });
  fabric.world.run(10);
  assert.equal(a.drops.proxy_loop, 1);
});
