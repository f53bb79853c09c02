import assert from "node:assert/strict";
import { cacheRows } from "../../../src/control/itr-queries.ts";
import { encodeMapReply } from "../../../src/wire/map-reply.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { A, B, Domain, ETR, flat, OTHER_ETR, SERVER } from "../../support/domain.js";
import { eid, nth, range, record } from "../../support/messages.js";

const answerFor = (eid) => record(eid.masked(24), ETR);
const resolverWith = (more) => ({
  peers: false,
  resolvers: [{ address: SERVER, bulk: false, ...more }],
});

Deno.test("misses are batched to the MTU, but only towards a resolver that speaks bulk", () => {
  for (
    const [more, batched] of [[{}, false], [{ bulk: true, filters: ["203.0.113.0/24"] }, true], [{
      multi_record: true,
    }, true], [{ bulk: true, filters: ["203.0.113.0/24"], multi_record: false }, false]]
  ) {
    const domain = new Domain(flat(400));
    const a = domain.agent(A, resolverWith(more));
    domain.world.run(100);
    const requests = domain.requestsTo(SERVER);
    for (const index of range(400)) domain.send(a, nth(index, 1));
    domain.world.run(100);
    assert.equal(domain.etr.packets.length, 400);
    assert.equal(requests.length, batched ? 3 : 400);
    assert.ok(requests.every(({ bytes }) => bytes.length + 28 <= 1500));
  }
});

Deno.test("replies with the M bit are taken in any order", () => {
  for (const order of [[0, 1, 2], [2, 1, 0], [1, 2, 0]]) {
    const domain = new Domain(null);
    domain.scriptedResolver(({ eids }) =>
      order.map((i) => ({ records: [answerFor(eids[i])], more: i < 2 }))
    );
    const a = domain.agent(A, resolverWith({ multi_record: true }));
    for (const index of range(3)) domain.send(a, nth(index, 1));
    domain.world.run(1500);
    assert.deepEqual([domain.etr.packets.length, a.counters.map_requests_sent], [3, 1]);
  }
});

Deno.test("records left unanswered are asked for singly", () => {
  const domain = new Domain(null);
  domain.scriptedResolver(({ eids }) => [{ records: [answerFor(eids[0])] }]);
  const requests = domain.requestsTo(SERVER);
  const a = domain.agent(A, resolverWith({ multi_record: true }));
  for (const index of range(3)) domain.send(a, nth(index, 1));
  domain.world.run(2000);
  assert.deepEqual([requests.map(({ eids }) => eids.length), domain.etr.packets.length], [
    [3, 1, 1],
    3,
  ]);
});

Deno.test("an EID is asked for once a second, with a pause of 30 s after 10 retries", () => {
  const domain = new Domain(null);
  const requests = domain.requestsTo(SERVER);
  const a = domain.agent(A, { peers: false });
  domain.world.every(50, () => domain.send(a, "10.0.0.1"));
  domain.world.run(44_000);
  const gaps = requests.slice(1, 13).map(({ at }, index) =>
    Math.floor((at - requests[index].at) / 1000)
  );
  assert.deepEqual(gaps, [...range(10, () => 1), 31, 1]);
});

Deno.test("a silent resolver is passed over, and used again when it returns", () => {
  const domain = new Domain();
  domain.world.agent({ rloc: "192.0.2.2", server: { mappings: flat(4) } });
  const a = domain.agent(A, {
    resolvers: [SERVER, "192.0.2.2"].map((address) => ({ address, bulk: false })),
  });
  domain.server.kill();
  domain.send(a, nth(0, 1));
  domain.world.run(2500);
  domain.send(a, nth(1, 1));
  domain.world.run(10);
  assert.deepEqual([domain.etr.packets.length, a.status.resolvers.map(({ state }) => state)], [2, [
    "down",
    "up",
  ]]);
  domain.server.start();
  domain.world.until(() => a.status.resolvers[0].state === "up", 3000);
});

Deno.test("forged and unrelated records are not learned", () => {
  const domain = new Domain(null);
  domain.scriptedResolver((
    { eids },
  ) => [{ records: [answerFor(eids[0]), record("11.0.0.0/8", OTHER_ETR)] }]);
  const a = domain.agent(A);
  domain.send(a, nth(0, 1));
  domain.stranger.send(
    a,
    encodeMapReply({ nonce: 1n, records: [record("10.0.0.0/24", OTHER_ETR)] }),
  );
  domain.world.run(2000);
  assert.deepEqual([
    a.cached,
    a.drops.unknown_nonce,
    a.drops.unrelated_record,
    domain.etr.packets.length,
  ], [["10.0.0.0/24"], 1, 1, 1]);
});

Deno.test("entries in use are refreshed before they expire, in one request, and others expire", () => {
  const domain = new Domain(flat(30, { ttl: "2m" }));
  const a = domain.warm(domain.agent(A, resolverWith({ multi_record: true })), 30);
  domain.world.every(1000, () => range(20, (index) => domain.send(a, nth(index, 1))));
  domain.world.run(4 * MINUTE);
  const requests = domain.requestsTo(SERVER);
  domain.world.run(1.5 * MINUTE);
  assert.deepEqual([a.counters.misses, a.cached.length, requests.map(({ eids }) => eids.length)], [
    0,
    20,
    [20],
  ]);
});

Deno.test("while no resolver answers, expired mappings serve the xTR and the peers, for a bounded time", () => {
  const domain = new Domain(flat(2, { ttl: "2m" }));
  const a = domain.warm(domain.agent(A, { cache: { stale_for: "10m" } }));
  domain.server.kill();
  let sent = 0;
  domain.world.every(100, () => sent < 3000 && domain.send(a, nth(0, 1), { id: sent++ }));
  domain.world.run(5 * MINUTE + 50);
  assert.equal(domain.etr.packets.length, sent);
  assert.deepEqual([...cacheRows(a.agent)].map(({ stale }) => stale), [true]);
  assert.equal(domain.ask(a, nth(0, 1))[0].records[0].ttl, 1);
  const b = domain.agent(B);
  domain.world.run(1000);
  domain.send(b, nth(0, 1));
  domain.world.run(5000);
  assert.deepEqual([
    domain.etr.packets.length,
    [...cacheRows(b.agent)].map(({ standing }) => standing),
  ], [sent + 1, ["stale"]]);
  domain.world.run(7 * MINUTE);
  assert.deepEqual(a.cached, []);
});

Deno.test("stale mappings are resolved again as soon as a resolver returns", () => {
  const domain = new Domain(flat(20, { ttl: "1m" }));
  const a = domain.warm(domain.agent(A), 20);
  domain.server.kill();
  domain.world.run(2 * MINUTE);
  const stale = () => [...cacheRows(a.agent)].filter(({ stale }) => stale).length;
  assert.equal(stale(), 20);
  domain.server.start();
  domain.world.until(() => stale() === 0, 3000);
  assert.equal(a.cached.length, 20);
});

Deno.test("with stale_for at 0, an expired mapping is gone", () => {
  const domain = new Domain(flat(1, { ttl: "1m" }));
  const a = domain.warm(domain.agent(A, { cache: { stale_for: "0" } }));
  domain.server.kill();
  domain.world.run(MINUTE + 1000);
  assert.deepEqual(a.cached, []);
});

Deno.test("a full Map-Request fits the MTU with any number of ITR-RLOCs", () => {
  const domain = new Domain(null);
  const [server, ...own] = range(5, (index) => `2001:db8:ffff::${index + 1}`);
  const requests = domain.requestsTo(server);
  const a = domain.agent([A, ...own], {
    peers: false,
    resolvers: [{ address: server, bulk: false, multi_record: true }],
  });
  for (const index of range(200)) domain.send(a, `2001:db8:1::${index + 1}`);
  domain.world.run(100);
  const largest = Math.max(...requests.map(({ bytes }) => bytes.length)) + 48;
  assert.ok(largest > 1400 && largest <= 1500, `${largest} bytes`);
});

Deno.test("a query that is deferred for long does not hold up one that is due sooner", () => {
  const domain = new Domain();
  const { scheduler } = domain.agent(A).agent.itr.parts;
  const requests = domain.requestsTo(SERVER);
  const prefix = eid(`${nth(0)}/24`);
  scheduler.want(prefix, "withdrawal-check", { notBefore: domain.world.now + 15_000 });
  scheduler.want(prefix, "refill");
  domain.world.run(100);
  assert.equal(requests.length, 1);
});
