import assert from "node:assert/strict";
import { uint16At } from "../../../src/wire/address.ts";
import { DATA_HEADER, instanceAt, NO_NONCE, nonceAt } from "../../../src/wire/data-header.ts";
import { setPacketLength, setTos, tosAt, ttlAt } from "../../../src/wire/ip.ts";
import { encodeMapReply } from "../../../src/wire/map-reply.ts";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { A, B, C, Domain, ETR, flat, OTHER_ETR, XTR } from "../../support/domain.js";
import {
  dataPacket,
  encapsulated,
  entry,
  idOf,
  innerPacket,
  ip,
  isProbe,
  nth,
  range,
  record,
  repliesIn,
} from "../../support/messages.js";

const NO_COPY = { bulk: { fetch: false } };

Deno.test("a miss is held, resolved and sent on in order, with one hop taken off", () => {
  const domain = new Domain();
  const a = domain.agent(A);
  for (const id of range(5)) domain.send(a, nth(0, 1), { id });
  domain.world.run(10);
  assert.deepEqual(domain.etr.packets.map(idOf), range(5));
  assert.deepEqual(domain.etr.packets[0].bytes, dataPacket(nth(0, 1), { ttl: 63 }));
  assert.deepEqual([a.counters.held, a.counters.map_requests_sent], [5, 1]);
});

Deno.test("EIDs and RLOCs of both families mix, and instances stay apart", () => {
  const far = "2001:db8::20";
  const domain = new Domain([
    entry("10.0.0.0/8", far),
    entry("2001:db8:1::/48", ETR),
    entry("[7]10.0.0.0/8", ETR),
    entry("[7]2001:db8:1::/48", far),
  ]);
  const etr6 = domain.world.station(far);
  const a = domain.agent([A, "2001:db8::11"]);
  ["10.0.0.1", "2001:db8:1::1", "[7]10.0.0.1", "[7]2001:db8:1::1"].forEach((to, id) =>
    domain.send(a, to, { id })
  );
  domain.world.run(10);
  const seen = ({ packets }) => packets.map((each) => [idOf(each), instanceAt(each.bytes, 0)]);
  assert.deepEqual([seen(domain.etr), seen(etr6)], [[[1, 0], [2, 7]], [[0, 0], [3, 7]]]);
});

Deno.test("a ready peer relays a redirected packet, and its unsolicited Map-Reply ends the redirects", () => {
  const domain = new Domain();
  const { world } = domain;
  const b = domain.warm(domain.agent(B));
  domain.server.kill();
  const a = domain.agent(A, NO_COPY);
  const between = world.record(({ to, from }) =>
    [A, B].includes(`${to}`) && [A, B].includes(`${from}`)
  );
  for (const id of range(50)) domain.send(a, nth(0, 1), { id });
  world.run(20);
  domain.send(a, nth(0, 2), { id: 50 });
  world.run(20);
  assert.deepEqual(domain.etr.packets.map(idOf), range(51));
  assert.deepEqual(
    [a.counters.redirected, b.counters.relayed, b.counters.unsolicited_replies_sent],
    [50, 50, 1],
  );
  const nonce = nonceAt(between.find(({ port }) => port === DATA_PORT).bytes, 0);
  assert.notEqual(nonce, NO_NONCE);
  assert.deepEqual(
    repliesIn(between).filter(({ probe }) => !probe).map((
      reply,
    ) => [reply.nonce, reply.records[0].ttl, reply.records[0].authoritative]),
    [[BigInt(nonce), 1439, false]],
  );
  assert.equal(ttlAt(domain.etr.packets[0].bytes, DATA_HEADER), 62);
});

Deno.test("an unsolicited Map-Reply counts only from that peer, with that nonce, for that destination", () => {
  const domain = new Domain();
  const { world } = domain;
  const peers = [B, C].map((rloc) => domain.warm(domain.agent(rloc)));
  domain.server.kill();
  const a = domain.agent(A, NO_COPY);
  const redirects = world.record(({ from, port }) => `${from}` === A && port === DATA_PORT);
  world.run(10);
  domain.send(a, "10.9.0.1");
  world.run(10);
  const [{ to, bytes }] = redirects;
  const nonce = BigInt(nonceAt(bytes, 0));
  const tell = (from, nonce, ...prefixes) => {
    world.send(
      from,
      4342,
      a.address,
      4342,
      encodeMapReply({ nonce, records: prefixes.map((each) => record(each, OTHER_ETR)) }),
    );
    world.run(5);
    return a.cached;
  };
  assert.deepEqual(
    tell(peers.find(({ address }) => !address.equals(to)).address, nonce, "10.9.0.0/24"),
    [],
  );
  assert.deepEqual(tell(domain.stranger.address, nonce, "10.9.0.0/24"), []);
  assert.deepEqual(tell(to, nonce ^ 1n << 20n, "10.9.0.0/24"), []);
  assert.deepEqual(tell(to, nonce, "10.8.0.0/24"), []);
  assert.deepEqual(tell(to, nonce, "10.8.0.0/24", "10.9.0.0/24"), ["10.9.0.0/24"]);
});

Deno.test("when nobody has the mapping, a packet is redirected once and then dropped", () => {
  const domain = new Domain();
  const agents = [A, B, C].map((rloc) => domain.warm(domain.agent(rloc)));
  domain.server.kill();
  const data = domain.world.record((each) => each.port === DATA_PORT && !isProbe(each));
  for (const agent of agents) domain.send(agent, nth(3, 1));
  domain.world.run(5000);
  assert.equal(data.length, 6);
  assert.equal(agents.reduce((sum, { drops }) => sum + drops.unresolved, 0), 3);
});

Deno.test("cold agents redirect nothing, and the hold queue keeps its bounds", () => {
  const domain = new Domain(null);
  const [a] = [A, B].map((rloc) => domain.agent(rloc, { limits: { hold_packets: 40 } }));
  for (const _ of range(100)) domain.send(a, nth(0, 1));
  domain.world.run(100);
  assert.equal(a.status.cache.held_packets, 10, "one destination gets a quarter");
  for (const index of range(100)) domain.send(a, nth(index + 1, 1));
  domain.world.run(4000);
  assert.deepEqual([a.counters.redirected, a.drops.hold_queue_full, a.drops.unresolved], [
    0,
    160,
    40,
  ]);
});

Deno.test("a stranger's packets are not relayed, and teach nothing", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A));
  domain.stranger.tunnel(a, dataPacket(nth(0, 1)));
  domain.stranger.tunnel(a, dataPacket(nth(1, 1)));
  domain.xtr.tunnel(a, dataPacket(nth(0, 1)).subarray(0, 30));
  domain.world.run(100);
  assert.deepEqual([
    domain.etr.packets,
    a.cached.length,
    a.drops.untrusted_source,
    a.drops.malformed_packet,
  ], [[], 1, 2, 1]);
});

Deno.test("negative entries do what their action says", () => {
  const actions = ["natively-forward", "drop", "drop-policy-denied", "send-map-request"];
  const domain = new Domain(actions.map((action, index) => ({ eid: `${nth(index)}/24`, action })));
  const [a, b] = [
    domain.agent(A, { peers: false, proxy_etrs: [ETR] }),
    domain.agent(B, { peers: false }),
  ];
  const requests = domain.requestsTo("192.0.2.1");
  for (const id of range(4)) domain.send(a, nth(id, 1), { id });
  domain.send(b, "203.0.113.1");
  domain.world.run(3500);
  assert.deepEqual(domain.etr.packets.map(idOf), [0]);
  assert.deepEqual([a.drops.negative_mapping, a.drops.unresolved, b.drops.no_proxy_etr], [2, 1, 1]);
  assert.deepEqual(
    domain.xtr.packets.map(({ bytes }) => bytes[DATA_HEADER + 20]),
    [3],
    "one ICMP unreachable",
  );
  assert.equal(requests.length, 5);
});

Deno.test("locators share flows by priority and weight, and a flow keeps its locator", () => {
  const locators = [[ETR, 1, 75], [OTHER_ETR, 1, 25], ["192.0.2.22", 2, 100], [
    "192.0.2.23",
    255,
    100,
  ], ["2001:db8::1", 0, 100]];
  const domain = new Domain([{
    eid: "10.0.0.0/8",
    locators: locators.map(([address, priority, weight]) => ({ address, priority, weight })),
  }]);
  const a = domain.warm(domain.agent(A));
  const out = domain.world.record(({ from, port }) => `${from}` === A && port === DATA_PORT);
  for (const _ of range(2)) for (const port of range(2000)) domain.send(a, "10.0.0.1", { port });
  domain.world.run(10);
  const targets = out.map(({ to }) => `${to}`);
  assert.deepEqual(new Set(targets), new Set([ETR, OTHER_ETR]));
  assert.ok(Math.abs(targets.filter((to) => to === ETR).length / 4000 - 0.75) < 0.04);
  assert.deepEqual(targets.slice(0, 2000), targets.slice(2000));
});

Deno.test("a packet whose TTL runs out is reported to its source", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A));
  domain.send(a, nth(0, 1), { ttl: 1 });
  domain.world.run(10);
  assert.deepEqual([
    domain.etr.packets,
    a.drops.ttl_expired,
    domain.xtr.packets[0].bytes[DATA_HEADER + 20],
  ], [[], 1, 11]);
});

Deno.test("a packet too big for the tunnel gets an ICMP error, also when it would be redirected", () => {
  const domain = new Domain([...flat(1), entry("2001:db8::/32", ETR)]);
  const b = domain.warm(domain.agent(B));
  domain.ask(b, "2001:db8::1");
  domain.server.kill();
  const a = domain.agent(A, NO_COPY);
  domain.world.run(10);
  for (const agent of [a, b]) {
    domain.send(agent, nth(0, 1), { size: 1465 - 28 });
    domain.send(agent, "2001:db8::1", { size: 1465 - 48 });
    domain.world.run(10);
    const [v4, v6] = domain.xtr.packets.splice(0).map(({ bytes }) => bytes.subarray(DATA_HEADER));
    assert.deepEqual([v4[20], v4[21], uint16At(v4, 26), v6[40], uint16At(v6, 46)], [
      3,
      4,
      1464,
      2,
      1464,
    ]);
  }
  const fragmentable = innerPacket(nth(0, 1), { size: 2000 });
  fragmentable[6] = 0;
  setPacketLength(fragmentable, 0, fragmentable.length);
  domain.send(b, nth(0, 1), { size: 1464 - 28 });
  domain.xtr.tunnel(b, encapsulated(fragmentable));
  domain.world.run(10);
  assert.deepEqual(domain.etr.packets.map(({ bytes }) => bytes.length - DATA_HEADER), [
    1464,
    1028,
    1020,
  ]);
});

Deno.test("decapsulation carries the outer TTL, DSCP and ECN inward", () => {
  const { world } = new Domain();
  const router = world.agent({ rloc: A, tun: {}, database: [entry("10.0.0.0/24", A)] });
  for (const [inner, ttl, tos] of [[0x02, 9, 0xbb], [0x00, 200, 0x28], [0x00, 9, 0x03]]) {
    const packet = innerPacket("10.0.0.1");
    setTos(packet, 0, inner);
    router.receive({ from: ip(XTR), port: DATA_PORT, bytes: encapsulated(packet), ttl, tos });
  }
  assert.deepEqual(router.delivered.map((packet) => [ttlAt(packet, 0), tosAt(packet, 0)]), [[
    9,
    0xbb,
  ], [64, 0x28]]);
  assert.equal(router.drops.congestion, 1);
});

Deno.test("RLOC probes move traffic off a dead locator, and back", () => {
  const locators = [{ address: ETR, priority: 1 }, { address: OTHER_ETR, priority: 2 }];
  const database = [{ eid: "10.0.0.0/8", locators }];
  const domain = new Domain(database);
  const { world } = domain;
  const [first] = [ETR, OTHER_ETR].map((rloc) => world.agent({ rloc, database }));
  const a = domain.agent(A, { probing: { enabled: true } });
  const out = world.record(({ from, port }) => `${from}` === A && port === DATA_PORT);
  world.every(100, () => domain.send(a, "10.0.0.1"));
  world.run(20_000);
  assert.ok(out.every(({ to }) => `${to}` === ETR));
  first.kill();
  world.until(() => `${out.at(-1).to}` === OTHER_ETR, 9000);
  assert.deepEqual(a.status.locators_down, [ETR]);
  first.start();
  world.until(() => `${out.at(-1).to}` === ETR, 6000);
});
