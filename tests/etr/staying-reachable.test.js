import assert from "node:assert/strict";
import { MINUTE } from "../../src/wire/record.ts";
import { A, ETR, OTHER_ETR, SERVER, STRANGER, XTR } from "../support/domain.js";
import { exactly, Fabric, hosts, subnets } from "../support/fabric.js";
import { dataPacket, entry, ip, range } from "../support/messages.js";
import { ModelXtr } from "../support/model-xtr.js";

const [SUBNET, NEXT_SUBNET] = subnets(2);
const [HOST] = hosts(1);
const FILTERING = { terms: { membership: true }, etr: { decapsulation_filter: true } };
const plainXtr = ({ world }) =>
  new ModelXtr(world, XTR, { resolvers: [SERVER], proxyEtr: ip(STRANGER) });

Deno.test("the filter admits a live member that a restarted Map-Server does not list yet", () => {
  const fabric = new Fabric({ membership: true });
  const member = fabric.plainEtr(OTHER_ETR, ["198.51.100.0/24"]);
  const router = fabric.router(ETR, [SUBNET], FILTERING);
  const send = (from, seconds) =>
    range(seconds, () => {
      fabric.world.send(from.address, 1, router.address, 4341, dataPacket(HOST));
      fabric.world.run(1000);
    });
  fabric.server.kill().start();
  send(member, 70);
  assert.deepEqual([router.counters.delivered, router.drops.not_member], [70, 0]);
  send(fabric.stranger, 1);
  assert.equal(router.drops.not_member, 1);

  member.servers = [];
  fabric.server.kill().start();
  fabric.world.run(3 * MINUTE + 5000);
  send(member, 1);
  assert.equal(router.drops.not_member, 2, "one that never returns is shut out in the end");
});

Deno.test("an ETR that restarts without a prefix solicits those who still send to it", () => {
  const fabric = new Fabric(exactly(SUBNET, NEXT_SUBNET));
  const old = fabric.router(ETR, [SUBNET, NEXT_SUBNET], { terms: { proxy_reply: true } });
  const xtr = plainXtr(fabric);
  fabric.traffic(xtr, HOST, 1000);
  old.kill().holds([NEXT_SUBNET]);
  fabric.router(OTHER_ETR, [SUBNET]);
  old.start();
  assert.deepEqual(fabric.traffic(xtr, HOST, 2000), { lost: 1, [OTHER_ETR]: 9 });
});

Deno.test("stray packets draw few SMRs, and none for a sender that the filter refuses", () => {
  const cases = [[{}, [HOST], 2 * 3], [{}, hosts(50), 2 * (8 + 19)], [FILTERING, [HOST], 0]];
  for (const [more, destinations, expected] of cases) {
    const fabric = new Fabric({ membership: true });
    const router = fabric.router(ETR, ["10.1.200.0/24"], more);
    const smrs = fabric.requestsOfKind("smr", STRANGER);
    for (let time = 0; time < 4950; time += 50) {
      for (const each of destinations) fabric.stranger.tunnel(router, dataPacket(each));
      fabric.world.run(50);
    }
    assert.equal(smrs.length, expected);
  }
});

Deno.test("a sender that keeps sending astray is left the time to probe", () => {
  const fabric = new Fabric();
  const router = fabric.router(ETR, [NEXT_SUBNET]);
  const smrs = fabric.requestsOfKind("smr", STRANGER);
  const start = fabric.world.now;
  const send = (seconds) =>
    range(seconds * 2, () => {
      fabric.stranger.tunnel(router, dataPacket(HOST));
      fabric.world.run(500.01);
    });
  send(150);
  fabric.world.run(10_000);
  send(1);
  const times = new Set(smrs.map(({ at }) => Math.round((at - start) / 1000)));
  assert.deepEqual([...times], [0, 1, 3, 15, 39, 87, 147, 160]);
});

Deno.test("a sidecar sends nothing to a stranger that sends it packets", () => {
  const fabric = new Fabric();
  fabric.stranger.tunnel(fabric.sidecar(A), dataPacket(HOST));
  fabric.world.run(1000);
  assert.deepEqual(fabric.stranger.messages, []);
});

for (const reliable of [true, false]) {
  Deno.test(`traffic follows a host out of its subnet and back, over ${reliable ? "TCP" : "UDP"}`, () => {
    const fabric = new Fabric();
    fabric.router(ETR, [SUBNET], { terms: { reliable } });
    const visited = fabric.router(OTHER_ETR, [], { terms: { reliable } });
    const xtr = plainXtr(fabric);
    for (
      const [prefixes, place] of range(3).flatMap(() => [[[], ETR], [[`${HOST}/32`], OTHER_ETR]])
    ) {
      visited.holds(prefixes);
      fabric.traffic(xtr, HOST, 1400);
      assert.deepEqual(fabric.traffic(xtr, HOST, 4000), { [place]: 20 });
    }
  });
}

Deno.test("an ITR that asked while a twin was away learns of it when it joins", () => {
  const fabric = new Fabric();
  fabric.router(ETR, [SUBNET]);
  const xtr = plainXtr(fabric);
  const flows = Array(20).fill(HOST);
  fabric.traffic(xtr, flows, 2000);
  fabric.router(OTHER_ETR, [SUBNET]);
  assert.deepEqual(Object.keys(fabric.traffic(xtr, flows, 1000)).sort(), [ETR, OTHER_ETR]);
});

Deno.test("a change keeps its second round of SMRs when a single round is asked for too", () => {
  const fabric = new Fabric();
  const router = fabric.router(ETR, [SUBNET], { terms: { merge: true } });
  fabric.traffic(plainXtr(fabric), HOST, 1000);
  const smrs = fabric.requestsOfKind("smr", XTR);
  router.reload({ database: [entry(SUBNET, ETR, { ttl: "5m" })] });
  fabric.plainEtr(OTHER_ETR, [SUBNET], { merge: true });
  fabric.world.run(10_000);
  assert.equal(smrs.filter(({ from, eid }) => from === ETR && eid === SUBNET).length, 2);
});
