import assert from "node:assert/strict";
import { cacheDetail, peerRows } from "../../../../src/control/itr-queries.ts";
import { trafficRows } from "../../../../src/control/traffic.ts";
import { metricsPage } from "../../../../src/daemon/metrics.ts";
import { TrafficByAddress, Way } from "../../../../src/itr/forwarding/traffic/by-address.ts";
import { PREFIX_ROWS, TrafficByPrefix } from "../../../../src/itr/forwarding/traffic/by-prefix.ts";
import { DATA_HEADER } from "../../../../src/wire/data-header.ts";
import { DATA_PORT } from "../../../../src/wire/types.ts";
import { A, B, Domain, ETR, OTHER_ETR, XTR } from "../../../support/domain.js";
import { dataPacket, eid, entry, ip, isProbe, nth, range } from "../../../support/messages.js";
import { Random } from "../../../support/random.js";

const rowOf = ({ agent }, kind, name) =>
  trafficRows(agent).find((row) => row.kind === kind && (row.address ?? row.eid) === name);

Deno.test("each peer, locator and prefix is counted with what was on the wire", () => {
  const domain = new Domain([entry("10.0.0.0/24", ETR), entry("10.0.1.0/24", OTHER_ETR)]);
  const b = domain.warm(domain.agent(B), 2);
  const a = domain.agent(A, { bulk: { fetch: false } });
  domain.world.until(() => a.peers[B] === "ready" && b.peers[A] === "recovering");
  const wire = domain.world.record((each) => each.port === DATA_PORT && !isProbe(each));
  const between = (from, to) => {
    const all = wire.filter((each) => `${each.from}` === from && `${each.to}` === to);
    assert.ok(all.length > 0, `${from} to ${to}`);
    const bytes = all.reduce((sum, { bytes }) => sum + bytes.length - DATA_HEADER, 0);
    return { packets: all.length, bytes };
  };
  for (const index of range(40)) {
    domain.send(a, nth(index % 2, 1), { size: 10 + index });
    if (index % 8 === 7) domain.world.run(100);
  }
  domain.send(a, nth(0, 1), { size: 1470 });
  domain.world.run(100);

  assert.equal(a.drops.too_big, 1);
  assert.deepEqual(peerRows(a.agent)[0].sent, between(A, B));
  assert.deepEqual(rowOf(b, "peer", A).received, between(A, B));
  assert.deepEqual(rowOf(a, "locator", XTR).received, between(XTR, A));
  assert.deepEqual(rowOf(a, "locator", ETR).sent, between(A, ETR));
  assert.deepEqual(rowOf(b, "locator", OTHER_ETR).sent, between(B, OTHER_ETR));
  const exact = { ...between(A, OTHER_ETR), uncounted_bytes: 0 };
  assert.deepEqual(cacheDetail(a.agent, eid("10.0.1.9")).traffic, exact);
  assert.equal(a.counters.encapsulated_bytes, between(A, ETR).bytes + exact.bytes);

  a.agent.itr.clearCache();
  domain.warm(a, 2);
  assert.equal(rowOf(a, "prefix", "10.0.1.0/24"), undefined);
});

Deno.test("what is delivered to the site is counted for the locator that sent it", () => {
  const domain = new Domain();
  const a = domain.agent(A, { tun: {}, database: [entry("198.51.100.0/24", A)] });
  for (const size of [4, 100]) domain.etr.tunnel(a, dataPacket("198.51.100.7", { size }));
  domain.world.run(10);
  const bytes = a.delivered.reduce((sum, { length }) => sum + length, 0);
  assert.deepEqual(rowOf(a, "locator", ETR).received, { packets: 2, bytes });
  assert.equal(a.counters.delivered_bytes, bytes);
});

Deno.test("a full table loses no packet, and gives an idle row to a new address", () => {
  let now = 0;
  const table = new TrafficByAddress({ now: () => now }, { rows: 8, lasting: 2 });
  const total = (tallies) => tallies.reduce((sum, { sent }) => sum + sent.packets, 0);
  let before = [];
  for (const index of range(100)) {
    now += 5000;
    table.count(ip(nth(index, 1)), Way.sent, 100);
    const lasting = table.lasting();
    assert.deepEqual([total(lasting), total(table.all())], [index + 1, index + 1]);
    assert.ok(lasting.length <= 3 && table.all().toArray().length <= 9);
    for (const { address, sent } of before) {
      assert.ok(lasting.find((each) => each.address === address).sent.bytes >= sent.bytes);
    }
    before = lasting;
  }
  assert.ok(range(20).some((back) => table.of(ip(nth(99 - back, 1)))));
});

Deno.test("the metrics have 128 locators at most, and the rest as other", async () => {
  const domain = new Domain(range(200, (i) => entry(`${nth(i)}/24`, `203.0.113.${i + 1}`)));
  const a = domain.warm(domain.agent(A, { peers: false }), 200);
  for (const index of range(200)) domain.send(a, nth(index, 1));
  domain.world.run(100);
  const status = { ...a.status, problems: [], host_problems: [], service_addresses: [], roles: [] };
  const [, text] = await metricsPage(status, a.agent);
  const sent = [...text.matchAll(/locator_packets_total{address="(.*)",direction="sent"} (\d+)/g)];
  assert.equal(sent.length, 129);
  assert.deepEqual(sent.at(-1).slice(1), ["other", "73"]);
  assert.equal(sent.reduce((sum, [, , packets]) => sum + Number(packets), 0), 200);
});

for (const entries of [PREFIX_ROWS, 1_000_000]) {
  Deno.test(`among ${entries} entries, each count is within its stated bound`, () => {
    const [sketch, truth, random] = [
      new TrafficByPrefix(),
      new Float64Array(entries),
      new Random(1),
    ];
    const busy = range(20, (index) => entries - 1 - index * 811);
    for (let packet = 0; packet < 1_000_000; packet++) {
      const late = packet > 500_000 && packet % 20 === 0;
      const slot = late ? busy[packet / 20 % 20] : Math.floor(random.fraction() * entries);
      sketch.count(slot, 40 + packet % 1400);
      truth[slot] += 40 + packet % 1400;
      if (packet % 97 !== 1 || busy.includes(slot)) continue;
      sketch.forget(slot);
      truth[slot] = 0;
    }
    truth.forEach((real, slot) => {
      const { bytes, uncounted } = sketch.of(slot);
      assert.ok(bytes <= real && real <= bytes + uncounted);
      assert.ok(entries > PREFIX_ROWS || uncounted === 0);
    });
    const top = sketch.slots().toArray().sort((a, b) => sketch.of(b).bytes - sketch.of(a).bytes);
    assert.deepEqual(new Set(top.slice(0, 20)), new Set(busy));
  });
}
