import assert from "node:assert/strict";
import { A, B, ETR, OTHER_ETR, XTR } from "../support/domain.js";
import { Fabric, FORWARDING, hosts, subnets } from "../support/fabric.js";
import { dataPacket, entry } from "../support/messages.js";

const both = [{ address: ETR, priority: 1 }, { address: OTHER_ETR, priority: 2 }];
const SITES = {
  "each registers its own locator": (rloc) => [entry(subnets(1)[0], rloc)],
  "each registers both": () => [{ eid: subnets(1)[0], locators: both }],
};

for (const [how, databaseOf] of Object.entries(SITES)) {
  for (const proxy_reply of [true, false]) {
    Deno.test(`a drained router's inbound traffic moves without loss, and returns: ${how}, proxy_reply = ${proxy_reply}`, () => {
      const fabric = new Fabric(proxy_reply ? {} : FORWARDING);
      const [router] = [ETR, OTHER_ETR].map((rloc) =>
        fabric.router(rloc, [], { database: databaseOf(rloc), terms: { proxy_reply } })
      );
      const a = fabric.sidecar(A);
      const flows = Array(8).fill(hosts(1)[0]);
      const usual = fabric.traffic(a, flows, 2000);
      assert.ok(usual[ETR] > 0);
      router.agent.drain(true);
      assert.equal(fabric.traffic(a, flows, 1000, 10).lost, undefined);
      router.succeed();
      assert.deepEqual(fabric.traffic(a, flows, 120_000), { [OTHER_ETR]: 4800 });
      assert.equal(router.agent.drained, true);
      router.agent.drain(false);
      fabric.world.run(1500);
      assert.deepEqual(fabric.traffic(a, flows, 2000), usual);
    });
  }
}

Deno.test("a site's only router goes on taking its traffic when drained, and says from whom", () => {
  const fabric = new Fabric();
  const [router, a] = [fabric.router(ETR, subnets(1)), fabric.sidecar(A)];
  router.agent.drain(true);
  assert.deepEqual(fabric.traffic(a, hosts(1), 10_000), { [ETR]: 50 });
  assert.deepEqual(
    router.agent.drainCounters.sources.map(({ kind, from, count }) => [kind, `${from}`, count]),
    [["inbound", A, 50]],
  );
});

Deno.test("a drained sidecar's peers stop redirecting to it, also across a hand-over, and it still serves its xTR", () => {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, subnets(1));
  const [a, b] = [A, B].map((rloc) => fabric.sidecar(rloc));
  fabric.traffic(a, hosts(1), 1000);
  b.logs.length = 0;
  a.agent.drain(true);
  a.succeed({ planned: true });
  assert.deepEqual(fabric.traffic(a, hosts(1), 1000), { [ETR]: 5 });
  a.agent.drain(false);
  fabric.world.run(100);
  assert.deepEqual(b.logged("peer_up"), [`peer ${A} is recovering`, `peer ${A} is ready`]);
});

Deno.test("whoever goes on sending to a drained router is solicited in the form that names its own site", () => {
  const fabric = new Fabric();
  const router = fabric.router(ETR, subnets(1));
  router.agent.drain(true);
  fabric.world.run(5000);
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.xtr.tunnel(router, dataPacket(hosts(1)[0], { source: "198.51.100.7" }));
  fabric.world.run(10);
  assert.deepEqual(smrs.map(({ eid }) => eid), [`${hosts(1)}/32`, "198.51.100.7/32"]);
});
