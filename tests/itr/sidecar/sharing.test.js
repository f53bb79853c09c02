/** Two agents behind one service address. */

import assert from "node:assert/strict";
import { encodeMapRequest } from "../../../src/wire/map-request.ts";
import { A, B, C, ETR, OTHER_ETR, SERVER, XTR } from "../../support/domain.js";
import { Fabric, hosts, subnets } from "../../support/fabric.js";
import { ecm, eid, ip, repliesIn } from "../../support/messages.js";

const SERVICE = { address: ip("192.0.2.100") };

function pair(bulk = false) {
  const fabric = new Fabric();
  const [a, b] = [A, B].map((rloc) =>
    fabric.sidecar(rloc, {
      service_address: `${SERVICE.address}`,
      resolvers: [{ address: SERVER, bulk }],
    })
  );
  const moveTo = (machine) => fabric.world.attach(SERVICE.address, machine);
  moveTo(a);
  fabric.world.run(1000);
  return { fabric, a, b, moveTo };
}

Deno.test("requests and probes are answered from the address that they came to", () => {
  const { fabric, a } = pair();
  fabric.plainEtr(ETR, subnets(1));
  const probe = encodeMapRequest({
    nonce: 1n,
    itrRlocs: [ip(XTR)],
    eids: [eid("0.0.0.0/0")],
    probe: true,
  });
  const asked = fabric.requestsTo(SERVER);
  for (const { address } of [SERVICE, a]) {
    fabric.xtr.messages.length = 0;
    for (const message of [probe, ecm(XTR, hosts(1))]) fabric.xtr.send(address, message);
    fabric.world.run(50);
    assert.deepEqual(fabric.xtr.messages.map(({ from }) => from), [address, address]);
    assert.deepEqual(repliesIn(fabric.xtr.messages)[0].records[0].locators.addresses(), [address]);
  }
  assert.deepEqual(new Set(asked.map(({ from }) => `${from}`)), new Set([A, B]));
});

for (const bulk of [true, false]) {
  Deno.test(`a change reaches the xTR after the agent that told it has died, with bulk = ${bulk}`, () => {
    const { fabric, a, b, moveTo } = pair(bulk);
    const [old, next] = [[ETR, subnets(2)], [OTHER_ETR, []]].map(([rloc, prefixes]) =>
      fabric.router(rloc, prefixes)
    );
    for (const host of hosts(2)) fabric.answer(SERVICE, host);
    a.kill();
    moveTo(b);
    fabric.world.run(2000);
    const smrs = fabric.requestsOfKind("smr", XTR);
    next.holds(subnets(1));
    old.holds(subnets(2).slice(1));
    fabric.world.run(900);
    assert.deepEqual([...new Set(smrs.map(({ from, eid }) => `${from} ${eid}`))], [
      `${B} ${subnets(1)}`,
    ]);
  });
}

Deno.test("an agent that starts empty learns what its partner told, and then both fall silent", () => {
  const { fabric, a, b } = pair();
  fabric.plainEtr(ETR, subnets(2));
  fabric.answer(SERVICE, hosts(1)[0]);
  const holds = ({ agent }) =>
    subnets(2).map((each) => agent.itr.sidecar.advertiser.holds(eid(each)));
  for (const machine of [b, a]) {
    machine.kill().start();
    fabric.world.run(2000);
    assert.deepEqual(holds(machine), [true, false]);
  }
  const written = [];
  fabric.world.onStreamBytes = (_, bytes) => bytes[0] <= 4 && written.push(bytes);
  fabric.world.run(60_000);
  assert.deepEqual(written, []);
});

Deno.test("a peer behind another address, or none, takes nothing and is seldom asked again", () => {
  for (const service_address of ["192.0.2.101", []]) {
    const { fabric } = pair();
    fabric.plainEtr(ETR, subnets(1));
    const c = fabric.sidecar(C, { service_address });
    fabric.answer(SERVICE, hosts(1)[0]);
    fabric.world.run(120_000);
    let greetings = 0;
    fabric.world.onStreamBytes = (_, bytes) => greetings += Number(bytes[0] === 0x49);
    fabric.world.run(60_000);
    assert.deepEqual([c.agent.itr.sidecar.advertiser.holds(eid(subnets(1)[0])), greetings <= 4], [
      false,
      true,
    ]);
  }
});

Deno.test("two routers whose locator is their service address serve the site from whichever has it", () => {
  const fabric = new Fabric();
  const service_address = `${SERVICE.address}`;
  const database = [{ eid: subnets(1)[0], locators: [{ address: service_address }] }];
  const routers = [ETR, OTHER_ETR].map((rloc) =>
    fabric.router(rloc, [], { service_address, database })
  );
  fabric.world.attach(SERVICE.address, routers[0]);
  const a = fabric.sidecar(A);
  assert.deepEqual(fabric.traffic(a, hosts(1), 10_000), { [ETR]: 50 });
  fabric.world.island.add(ip(ETR).key);
  fabric.world.attach(SERVICE.address, routers[1]);
  for (const sender of [a, fabric.sidecar(B, { peers: false })]) {
    assert.deepEqual(fabric.traffic(sender, hosts(1), 40_000), { [OTHER_ETR]: 200 });
    assert.deepEqual(sender.status.locators_down, []);
  }
});
