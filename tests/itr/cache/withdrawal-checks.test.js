/** Good mappings stay. */

import assert from "node:assert/strict";
import { MINUTE, recordsToText } from "../../../src/wire/record.ts";
import { A, B, ETR, OTHER_ETR, SERVER } from "../../support/domain.js";
import {
  Fabric,
  hosts,
  PROXY_ETR,
  SECOND_SERVER,
  SITE,
  standings,
  subnets,
} from "../../support/fabric.js";
import { eid, entry, record } from "../../support/messages.js";

const HOLE = "10.1.200.1";
const both = (bulk = false) => [SERVER, SECOND_SERVER].map((address) => ({ address, bulk }));

for (const bulk of [false, true]) {
  for (const answersProbes of [true, false]) {
    const how = `${bulk ? "copied" : "resolved"}, probes ${
      answersProbes ? "answered" : "filtered"
    }`;
    Deno.test(`a restarted Map-Server's negative reply wipes no mapping: ${how}`, () => {
      const fabric = new Fabric();
      fabric.plainEtr(ETR, subnets(100)).answersProbes = answersProbes;
      const a = fabric.sidecar(A, { resolvers: [{ address: SERVER, bulk }] });
      fabric.traffic(a, hosts(100), 5000, 1000);
      fabric.server.kill().start();
      const requests = fabric.requestsTo(SERVER);
      assert.deepEqual(fabric.traffic(a, [HOLE, ...hosts(100)], 70_000, 1000), {
        [PROXY_ETR]: 70,
        [ETR]: 7000,
      });
      assert.ok(requests.length < 1500, `${requests.length} requests`);
      assert.equal(Object.values(standings(a)).filter((each) => each !== "confirmed").length, 0);
    });
  }
}

Deno.test("one negative reply costs the same however many mappings it covers", () => {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, subnets(100));
  const a = fabric.sidecar(A);
  fabric.traffic(a, hosts(100), 2000, 1000);
  fabric.server.kill().start();
  const before = a.agent.cache.revision;
  assert.equal(fabric.answer(a, HOLE), "10.1.128.0/17 for 1");
  assert.equal(a.agent.cache.revision - before, 1);
});

Deno.test("a static default or a site's aggregate does not take a live mapping's traffic", () => {
  for (const cover of ["default", "aggregate"]) {
    const fabric = new Fabric({
      mappings: cover === "default" ? [entry("0.0.0.0/0", PROXY_ETR)] : [],
    });
    fabric.plainEtr(ETR, subnets(3));
    if (cover === "aggregate") fabric.router(OTHER_ETR, [SITE]);
    const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
    fabric.traffic(a, hosts(3), 2000);
    fabric.server.kill().start();
    assert.deepEqual(fabric.traffic(a, hosts(3), 70_000), { [ETR]: 1050 }, cover);
  }
});

Deno.test("a second resolver is asked before a negative reply is believed", () => {
  const fabric = new Fabric();
  fabric.mapServer(SECOND_SERVER);
  fabric.plainEtr(ETR, subnets(5), { servers: [SERVER, SECOND_SERVER] });
  fabric.server.kill().start();
  const a = fabric.sidecar(A, { resolvers: both() });
  assert.deepEqual(fabric.traffic(a, hosts(5), 1000), { [ETR]: 25 });
  assert.equal(fabric.answer(a, HOLE), "10.1.128.0/17 for 1");
});

Deno.test("stale mappings that bridged an outage outlast the return of an empty Map-Server", () => {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, subnets(10), { ttl: 1 });
  const a = fabric.sidecar(A);
  fabric.traffic(a, hosts(10), 2000);
  fabric.server.kill();
  assert.deepEqual(fabric.traffic(a, hosts(10), 2 * MINUTE, 1000), { [ETR]: 1200 });
  assert.equal(standings(a)["10.1.0.0/24"], "stale");
  fabric.server.start();
  assert.deepEqual(fabric.traffic(a, [HOLE, ...hosts(10)], 70_000, 1000)[ETR], 700);
  assert.equal(standings(a)["10.1.0.0/24"], "confirmed");
});

Deno.test("a mapping that a negative reply covers ends by an SMR, by its ETR's death, or in time", () => {
  const endings = {
    smr: [(etr, a) => etr.solicit(a, eid("10.1.0.0/24")), 1200],
    death: [(etr) => etr.kill(), 10_000],
    time: [() => {}, 5 * MINUTE],
  };
  for (const [name, [end, wait]] of Object.entries(endings)) {
    const fabric = new Fabric();
    const etr = fabric.plainEtr(ETR, subnets(1), { ttl: 2 });
    const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
    fabric.traffic(a, hosts(1), 1000);
    etr.servers = [];
    fabric.server.kill().start();
    assert.deepEqual(fabric.traffic(a, hosts(1), 10_000), { [ETR]: 50 }, name);
    end(etr, a);
    fabric.traffic(a, hosts(1), wait);
    assert.deepEqual(fabric.traffic(a, hosts(1), 1000), { [PROXY_ETR]: 5 }, name);
  }
});

Deno.test("traffic that waits on a negative reply flows within 2 s of the registration", () => {
  for (const wait of [400, 7000, 50_000, 150_000]) {
    const fabric = new Fabric();
    const a = fabric.sidecar(A);
    const xtr = fabric.plainXtr(a);
    const requests = fabric.requestsTo(SERVER);
    fabric.traffic(xtr, hosts(20), wait);
    assert.ok(requests.length <= 22 + wait / 1000, `${requests.length} requests in ${wait} ms`);
    fabric.plainEtr(ETR, subnets(20));
    fabric.traffic(xtr, hosts(20), 2000);
    assert.deepEqual(fabric.traffic(xtr, hosts(20), 1000), { [ETR]: 100 });
  }
});

Deno.test("a router that is stopped and started again is reached at once", () => {
  for (const membership of [true, false]) {
    for (const bulk of [true, false]) {
      const fabric = new Fabric({ membership });
      const far = fabric.router(ETR, subnets(1), { terms: { membership } });
      const resolvers = [{ address: SERVER, bulk }];
      const near = fabric.router(A, ["198.51.100.0/24"], { terms: { membership }, resolvers });
      fabric.traffic(near, hosts(1), 2000);
      far.stop();
      fabric.traffic(near, hosts(1), 1000);
      far.start();
      const { [ETR]: arrived } = fabric.traffic(near, hosts(1), 10_000);
      assert.ok(arrived >= 45, `${arrived} of 50 with membership ${membership}, bulk ${bulk}`);
    }
  }
});

Deno.test("an ETR that deregistered is reached when it returns, even with the Map-Server down", () => {
  const fabric = new Fabric();
  const etr = fabric.plainEtr(ETR, subnets(1));
  const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
  const xtr = fabric.plainXtr(a);
  fabric.traffic(xtr, hosts(1), 2000);
  etr.stop();
  fabric.traffic(xtr, hosts(1), 1000);
  assert.deepEqual(fabric.traffic(xtr, hosts(1), 1000), { [PROXY_ETR]: 5 });
  fabric.server.kill();
  fabric.traffic(xtr, hosts(1), 5000);
  etr.start();
  fabric.traffic(xtr, hosts(1), 2000);
  assert.deepEqual(fabric.traffic(xtr, hosts(1), 1000), { [ETR]: 5 });
});

Deno.test("a registration that times out does not end a mapping whose ETR lives", () => {
  const fabric = new Fabric({ registration_timeout: "5s" });
  fabric.plainEtr(ETR, subnets(2)).servers = [];
  const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
  fabric.world.run(1000);
  assert.deepEqual(fabric.traffic(a, hosts(1), 30_000), { [ETR]: 150 });
  assert.deepEqual(standings(a), { "10.1.0.0/24": "unconfirmed" });
});

for (const [age, standing] of [[30_000, "unconfirmed"], [2 * MINUTE, "stale"]]) {
  Deno.test(`agents that restart in turn during an outage keep what is ${standing}`, () => {
    const fabric = new Fabric();
    fabric.plainEtr(ETR, subnets(20), { ttl: 1 });
    const agents = [A, B].map((rloc) => fabric.sidecar(rloc));
    fabric.traffic(agents[0], hosts(20), 2000);
    const expiry = agents[0].agent.cache.expiryOf(0);
    fabric.server.kill();
    fabric.world.run(age);
    for (const agent of agents) {
      agent.kill().start();
      fabric.world.run(3000);
      assert.deepEqual(fabric.traffic(agent, hosts(20), 1000), { [ETR]: 100 });
      assert.deepEqual(new Set(Object.values(standings(agent))), new Set([standing]));
      assert.ok(agent.agent.cache.expiryOf(0) <= expiry + 10);
    }
  });
}

Deno.test("in an outage, what has no mapping goes to the Proxy-ETR, as it would without the agent", () => {
  const fabric = new Fabric();
  fabric.server.kill();
  const a = fabric.sidecar(A);
  assert.deepEqual(fabric.traffic(a, "203.0.113.1", 10_000), { [PROXY_ETR]: 50 });
});

Deno.test("a flow that pauses finds its mapping when the ETR has restarted and the Map-Server is down", () => {
  const fabric = new Fabric();
  const etr = fabric.router(ETR, subnets(1));
  const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
  fabric.traffic(a, hosts(1), 4000);
  etr.stop();
  fabric.world.run(400);
  etr.start();
  fabric.world.run(10_000);
  etr.stop();
  fabric.world.run(2000);
  fabric.server.kill();
  etr.start();
  fabric.world.run(20_000);
  fabric.traffic(a, hosts(1), 200);
  assert.deepEqual(fabric.traffic(a, hosts(1), 10_000), { [ETR]: 50 });
});

Deno.test("a mapping that gave way to a default while its ETR was cut off returns with that ETR", () => {
  const fabric = new Fabric({ mappings: [entry("0.0.0.0/0", PROXY_ETR)] });
  const etr = fabric.plainEtr(ETR, subnets(2));
  const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
  fabric.traffic(a, hosts(2), 2000);
  fabric.server.kill().start();
  fabric.traffic(a, hosts(2), 3000);
  fabric.world.island.add(etr.address.key);
  assert.ok(fabric.traffic(a, hosts(2), 10_000)[PROXY_ETR] > 0);
  fabric.world.island.clear();
  fabric.traffic(a, hosts(2), 2000);
  assert.deepEqual(fabric.traffic(a, hosts(2), 10_000), { [ETR]: 100 });
});

Deno.test("a site that is mistyped at the Map-Server cuts no flow of its followers", () => {
  for (const withXtr of [false, true]) {
    const fabric = new Fabric();
    fabric.router(ETR, subnets(1));
    const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
    const via = withXtr ? fabric.plainXtr(a) : a;
    fabric.traffic(via, hosts(1), 2000);
    const { server } = fabric.server.config;
    const sites = [{ ...server.sites[0], prefixes: ["10.10.0.0/16"] }];
    fabric.server.reload({ server: { ...server, sites } });
    assert.deepEqual(fabric.traffic(via, hosts(1), 5 * MINUTE, 1000), { [ETR]: 300 });
  }
});

Deno.test("a hand-over keeps why a mapping is in hold-down", () => {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, subnets(1));
  const a = fabric.sidecar(A);
  fabric.traffic(a, hosts(1), 1000);
  const checkpoint = () => a.agent.cacheOwner.checkpoints.find(({ name }) => name === "shelf");
  const mapping = recordsToText([record(subnets(1)[0], ETR)]);
  for (const state of ["withdrawn", "unlisted", "omitted", "etrs-away"]) {
    checkpoint().restore([{ mapping, times: [1e6, 1e6, 0], state }], { shift: 0 });
    a.succeed({ planned: true });
    fabric.world.run(100);
    assert.deepEqual(checkpoint().save().map((each) => each.state), [state]);
  }
});

Deno.test("packets that have waited for a restarting Map-Server also wait for its ETRs", () => {
  for (const [registers, place] of [[true, ETR], [false, PROXY_ETR]]) {
    const fabric = new Fabric();
    const etr = fabric.plainEtr(ETR, subnets(1));
    const a = fabric.sidecar(A, { peers: false });
    fabric.server.kill();
    fabric.world.clock.after(500, () => fabric.server.start());
    if (registers) fabric.world.clock.after(1500, () => etr.register());
    assert.deepEqual(fabric.traffic(a, hosts(1), 3500, 3500), { [place]: 1 });
  }
});
