/** Nothing goes on for ever, and nothing goes round. */

import assert from "node:assert/strict";
import { MINUTE } from "../../../src/wire/record.ts";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { A, B, C, ETR, flat, OTHER_ETR, SERVER, XTR } from "../../support/domain.js";
import { Fabric, hosts, SECOND_SERVER, standings, subnets } from "../../support/fabric.js";
import { entry, nth, range, record } from "../../support/messages.js";

const resolvedBy = (address) => ({ resolvers: [{ address, bulk: false }] });

Deno.test("agents whose resolvers disagree each keep to their own, and fall silent", () => {
  const others = {
    locators: subnets(200).map((prefix) => entry(prefix, OTHER_ETR)),
    granularity: [entry("10.1.0.0/16", OTHER_ETR)],
    existence: [],
  };
  for (const [about, mappings] of Object.entries(others)) {
    const fabric = new Fabric({
      sites: [],
      mappings: subnets(200).map((each) => entry(each, ETR)),
    });
    fabric.mapServer(SECOND_SERVER, { sites: [], mappings });
    for (const etr of [ETR, OTHER_ETR]) fabric.plainEtr(etr, subnets(200), { servers: [] });
    const [a, b] = [fabric.sidecar(A), fabric.sidecar(B, resolvedBy(SECOND_SERVER))];
    const requests = [SERVER, SECOND_SERVER].map((each) => fabric.requestsTo(each));
    for (const agent of [a, b]) fabric.ask(agent, hosts(200).slice(0, 100), {}, { wait: 500 });
    for (const agent of [a, b, a, b]) fabric.traffic(agent, hosts(200), 3000, 1000);
    for (const each of requests) each.length = 0;
    assert.deepEqual(fabric.traffic(a, hosts(200), 2000, 1000), { [ETR]: 400 }, about);
    fabric.world.run(MINUTE);
    assert.deepEqual(requests.flat().length, 0, about);
  }
});

Deno.test("a resolver that answers differently each time keeps no idle domain busy", () => {
  for (const ttl of [1, 60]) {
    const fabric = new Fabric();
    fabric.server.kill();
    let turn = 0;
    fabric.scriptedResolver(({ eids }) => [{
      records: [record(eids[0].masked(24), `192.0.2.${100 + turn++ % 100}`, ttl)],
    }]);
    const agents = [A, B, C].map((rloc) => fabric.sidecar(rloc));
    const xtr = fabric.plainXtr(agents[0]);
    for (const via of [xtr, ...agents]) fabric.traffic(via, hosts(5), 3000);
    fabric.world.run(2 * MINUTE);
    const [requests, smrs] = [fabric.requestsTo(SERVER), fabric.requestsOfKind("smr", XTR)];
    fabric.world.run(5 * MINUTE);
    assert.deepEqual([requests.length, smrs.length], [0, 0]);
  }
});

Deno.test("unconfirmed entries cost no Map-Request and no probe until they are used", () => {
  const fabric = new Fabric({ sites: [], mappings: flat(3000) });
  const [a, b] = [fabric.sidecar(A, { resolvers: [{ address: SERVER }] }), fabric.sidecar(B)];
  fabric.world.run(1000);
  const [requests, probes] = [fabric.requestsTo(SERVER), fabric.requestsOfKind("probe", ETR)];
  fabric.server.kill().start();
  fabric.server.reload({ bulk: { serve: false } });
  fabric.world.run(10 * MINUTE);
  for (const agent of [a, b]) {
    assert.deepEqual(Object.values(standings(agent)), range(3000, () => "unconfirmed"));
  }
  assert.deepEqual([requests, probes], [[], []]);
  fabric.traffic(b, nth(7, 1), 1000);
  assert.deepEqual([requests.length, b.counters.confirmations], [1, 1]);
  fabric.world.run(30_000);
  probes.length = 0;
  fabric.world.run(MINUTE);
  assert.deepEqual(probes, []);
});

Deno.test("a packet goes round a ring of Proxy-ETRs once at most", () => {
  for (
    const [ring, asPeers] of [[[A, B], true], [[A, B], false], [[A, B, C], true], [
      [A, B, C],
      false,
    ]]
  ) {
    const fabric = new Fabric();
    const agents = ring.map((rloc, index) =>
      fabric.sidecar(rloc, {
        proxy_etrs: [ring[(index + 1) % ring.length]],
        ...!asPeers && { peers: false, xtr: { addresses: [XTR, ring.at(index - 1)] } },
      })
    );
    for (const agent of agents) fabric.answer(agent, "203.0.113.1", 1000);
    // The long packets are the checks of a tunnel.
    const hops = fabric.world.record(({ port, from, bytes }) =>
      port === DATA_PORT && `${from}` !== XTR && bytes.length < 100
    );
    fabric.traffic(agents[0], "203.0.113.1", 1000);
    assert.equal(hops.length, 5 * (ring.length === 2 ? 1 : 3));
    assert.equal(agents.reduce((sum, { drops }) => sum + drops.proxy_loop, 0), 5);
  }
});

Deno.test("an agent that only registers a site sends that site's packets on to its locators", () => {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, subnets(1), { servers: [] });
  const b = fabric.sidecar(B, { database: [entry("10.1.0.0/24", ETR)] });
  fabric.answer(b, "203.0.113.1");
  const a = fabric.sidecar(A);
  fabric.server.kill();
  fabric.world.run(1000);
  for (const via of [a, b]) assert.deepEqual(fabric.traffic(via, hosts(1), 5000), { [ETR]: 25 });
  assert.ok(a.counters.redirected > 0);
});
