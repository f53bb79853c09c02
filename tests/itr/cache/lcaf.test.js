/** Mappings with locators inside an LCAF stay and go as others do. */

import assert from "node:assert/strict";
import { A, ETR, SERVER } from "../../support/domain.js";
import { DAY, Fabric, PROXY_ETR, standings } from "../../support/fabric.js";
import { named, nat, P, path, wrapped } from "../../support/lcaf.js";
import { ip } from "../../support/messages.js";

const [PREFIX, HOST, RTR] = ["10.1.0.0/24", "10.1.0.1", "192.0.2.40"];

/** The agent has used the mapping. */
function scene(locator) {
  const fabric = new Fabric();
  const database = [wrapped(PREFIX, locator, DAY)];
  const etr = fabric.plainEtr(ETR, [], { database });
  fabric.plainEtr(RTR, [], { database, servers: [] });
  const a = fabric.sidecar(A);
  const probes = fabric.requestsOfKind("probe", ETR);
  fabric.traffic(a, HOST, 2000);
  /** The Map-Server forgets the mapping, and the agent asks for it. */
  const forget = () => {
    fabric.server.kill().start();
    a.agent.cacheOwner.apply({
      kind: "subscriptions-lost",
      resolver: ip(SERVER),
      within: database[0].eid,
      covers: () => false,
    });
  };
  return { fabric, etr, a, probes, forget };
}

Deno.test("a forgotten mapping stays, and its ETR is asked only if it may be probed", () => {
  for (
    const [locator, to, asked] of [
      [named(ETR), ETR, true],
      [path(RTR, [ETR, P]), RTR, true],
      [path(RTR, ETR), RTR, false],
      [nat(ETR, RTR), RTR, false],
    ]
  ) {
    const { fabric, a, probes, forget } = scene(locator);
    forget();
    assert.deepEqual(fabric.traffic(a, HOST, 20_000), { [to]: 100 }, locator);
    assert.equal(probes.length > 0, asked, locator);
  }
});

Deno.test("a forgotten mapping goes if its ETR is dead, and returns with it", () => {
  const { fabric, etr, a, forget } = scene(named(ETR));
  etr.kill();
  forget();
  fabric.traffic(a, HOST, 2000);
  assert.deepEqual(fabric.traffic(a, HOST, 2000), { [PROXY_ETR]: 10 });
  etr.servers = [];
  etr.start();
  fabric.traffic(a, HOST, 2000);
  assert.deepEqual(fabric.traffic(a, HOST, 2000), { [ETR]: 10 });
});

Deno.test("a lasting negative answer ends a mapping whose ETR may not be asked", () => {
  const { fabric, a, forget } = scene(path(RTR, ETR));
  fabric.server.reload({ server: { sites: [{ name: "s", key: "k", prefixes: ["11.0.0.0/8"] }] } });
  forget();
  fabric.traffic(a, HOST, 2000);
  assert.deepEqual(fabric.traffic(a, HOST, 2000), { [PROXY_ETR]: 10 });
});

Deno.test("so it does one whose ETR has a family that we lack", () => {
  const { fabric, a, forget } = scene(named("2001:db8:ffff::1"));
  fabric.server.reload({ server: { sites: [{ name: "s", key: "k", prefixes: ["11.0.0.0/8"] }] } });
  forget();
  fabric.traffic(a, HOST, 2000);
  assert.equal(standings(a)[PREFIX], undefined);
});

Deno.test("a mapping is doubted when any of its hops leaves the membership", () => {
  for (const rloc of [RTR, ETR]) {
    const { fabric, a } = scene(path(RTR, ETR));
    a.agent.cacheOwner.apply({ kind: "member-left", rloc: ip(rloc) });
    fabric.world.run(10);
    assert.equal(standings(a)[PREFIX], "unconfirmed");
  }
});
