import assert from "node:assert/strict";
import { Origin } from "../../../src/itr/cache/states.ts";
import { Key } from "../../../src/wire/auth.ts";
import { BulkResult, FilterCode } from "../../../src/wire/map-bulk.ts";
import { decodeMapSolicit, encodeMapSolicit } from "../../../src/wire/map-solicit.ts";
import { scriptedSource } from "../../support/bulk.js";
import { give } from "../../support/cache.js";
import { A, B, C, Domain, ETR, flat, OTHER_ETR, SERVER } from "../../support/domain.js";
import { entry, ip, nth, range, record, summary } from "../../support/messages.js";

const fetching = (filters = ["0"], ...addresses) => ({
  peers: false,
  resolvers: [SERVER, ...addresses].map((address) => ({ address, filters })),
});

Deno.test("a restarted agent copies from a ready peer first, then from its resolver, and is ready", () => {
  const domain = new Domain(flat(600));
  domain.warm(domain.agent(B), 300);
  const a = domain.agent(A, { ...fetching(["10.2.0.0/16"]), peers: { ready_after: "1h" } });
  domain.world.run(1000);
  assert.deepEqual(a.logged("copy_finished").map((line) => line.split(" in ")[0]), [
    `copied 300 records from peer ${B}`,
    `copied 88 records from resolver ${SERVER}`,
  ]);
  assert.deepEqual([a.status.ready, a.cached.length], [true, 388]);
  domain.world.run(1000);
  a.agent.itr.clearCache();
  assert.equal(a.status.ready, false);
  domain.world.until(() => a.status.ready && a.cached.length === 388, 1000);
});

Deno.test("bulk retrieval can be switched off", () => {
  const domain = new Domain(null);
  const requests = scriptedSource(domain.world, SERVER, () => {});
  domain.agent(A, { ...fetching(), bulk: { fetch: false } });
  domain.agent(B, { peers: false });
  domain.world.run(5000);
  assert.deepEqual(requests, []);
});

Deno.test("recovery moves on when a source is silent, refuses, talks nonsense or dies halfway", () => {
  const half = { more: true, records: [record("11.0.0.0/8", ETR)] };
  for (
    const script of [
      () => {},
      (_, reply) => reply({ result: BulkResult["BULK-PROHIBITED"] }),
      (_, __, stream) => stream.write(new Uint8Array(100)),
      (_, reply, stream) => [reply(half), stream.close()],
      (_, reply) => reply(half),
    ]
  ) {
    const domain = new Domain(null);
    scriptedSource(domain.world, SERVER, script);
    domain.world.agent({ rloc: "192.0.2.2", server: { mappings: flat(4), bulk_allow: [A] } });
    const a = domain.agent(A, fetching(["0"], "192.0.2.2"));
    domain.world.until(() => a.cached.includes("10.0.3.0/24"), 1500);
    assert.notEqual(a.status.recovery.seconds, null);
  }
});

Deno.test("each result code is obeyed with the draft's timer", () => {
  for (
    const [result, wait] of [["BULK-PROHIBITED", undefined], ["BULK-LIMIT", 60], [
      "OUT-OF-RESOURCES",
      300,
    ]]
  ) {
    const domain = new Domain(null);
    const requests = scriptedSource(
      domain.world,
      SERVER,
      (_, reply) => reply({ result: BulkResult[result] }),
    );
    const a = domain.agent(A, fetching());
    domain.world.run(1000);
    a.agent.itr.clearCache();
    domain.world.run(400_000);
    assert.equal(requests[1] && Math.floor((requests[1].at - requests[0].at) / 1000), wait, result);
  }
});

Deno.test("each filter code is obeyed with the draft's timer", () => {
  const domain = new Domain(null);
  const requests = scriptedSource(domain.world, SERVER, ({ filters }, reply) =>
    reply({
      returned: requests.length > 1 ? {} : {
        bad: FilterCode["FILTER-BAD"],
        AS1: FilterCode["FILTER-UNSUPPORTED"],
        late: FilterCode["FILTER-LOCAL"],
        [filters.at(-1)]: FilterCode["FILTER-MAX"],
      },
    }));
  const a = domain.agent(A, fetching(["10.0.0.0/8", "bad", "AS1", "AS2", "late", "surplus"]));
  domain.world.run(100_000);
  a.agent.itr.clearCache();
  domain.world.run(100);
  assert.deepEqual(
    requests.slice(1).map(({ filters, at }) => [Math.floor(at / 1000), ...filters]),
    [
      [0, "surplus"],
      [60, "late"],
      [100, "::ffff:10.0.0.0/104", "late", "surplus"],
    ],
  );
  assert.equal(new Set(requests.map(({ id }) => id)).size, 4);
});

Deno.test("transactions interleave on one connection, and a reply to none of them is dropped", () => {
  const domain = new Domain(null);
  const open = [];
  scriptedSource(domain.world, SERVER, (_, reply) => {
    if (open.push(reply) < 2) return;
    open[0]({ id: 12345, records: [record("11.0.0.0/8", ETR)] });
    [1, 0, 0, 1].forEach((which, index) =>
      open[which]({ more: index < 2, records: [record(`${nth(index)}/24`, ETR)] })
    );
  });
  const a = domain.agent(A, fetching(range(300, (index) => `AS${index + 1}`)));
  domain.world.run(100);
  assert.deepEqual([a.cached, a.drops.unknown_nonce, a.status.recovery.sources[0].state], [
    range(4, (i) => `${nth(i)}/24`),
    1,
    "copied",
  ]);
});

Deno.test("what one agent learns, all hold within a second, and nothing echoes", () => {
  const domain = new Domain();
  const agents = [A, B, C].map((rloc) => domain.agent(rloc));
  const sent = () => agents.map(({ counters }) => counters.bulk_records_sent);
  domain.warm(agents[1]);
  const before = sent();
  domain.ask(agents[0], nth(1, 1), {}, { wait: 10_000 });
  assert.deepEqual(sent().map((count, index) => count - before[index]), [2, 0, 0]);
  domain.server.reload({ server: { mappings: [entry("10.0.0.0/24", OTHER_ETR)] } });
  for (const index of range(2)) {
    domain.ask(agents[0], nth(index, 1), { smrInvoked: true }, { wait: 1000 });
  }
  for (const agent of agents) {
    assert.deepEqual(
      domain.ask(agent, [nth(0, 1), nth(1, 1)]).flatMap(({ records }) => records).map(summary),
      [
        `10.0.0.0/24 ${OTHER_ETR}`,
        "10.0.1.0/24",
      ],
    );
  }
});

Deno.test("a withdrawal streams to followers as TTL 0", () => {
  const domain = new Domain();
  const [a, b] = [A, B].map((rloc) => domain.agent(rloc));
  domain.warm(a, 2);
  give(a.agent.cacheOwner, [record("10.0.0.0/24", [], 0)], { origin: Origin["map-reply"] });
  domain.world.run(100);
  assert.deepEqual(b.cached, ["10.0.1.0/24"]);
});

Deno.test("a peer that cannot be followed is polled", () => {
  const domain = new Domain();
  const requests = scriptedSource(
    domain.world,
    B,
    ({ filters }, reply) =>
      reply(
        filters[0] === "+follow"
          ? { returned: { "+follow": FilterCode["FILTER-UNSUPPORTED"] } }
          : {},
      ),
    true,
  );
  const key = new Key("peer key");
  domain.world.taps.push(({ to, from, bytes }) => {
    if (`${to}` !== B) return;
    const sync = { address: ip(B), port: 4342, protocol: 6 };
    domain.world.send(
      to,
      4342,
      from,
      4342,
      key.sign(
        encodeMapSolicit({
          ...decodeMapSolicit(bytes),
          auth: key.blank(),
          reply: true,
          ready: true,
          sync,
        }),
      ),
    );
  });
  domain.agent(A, { peers: { static: [B] } });
  domain.world.run(62_000);
  assert.deepEqual(requests.map(({ filters }) => filters[0]), ["+follow", "0", "0", "0"]);
});

Deno.test("a follower that falls behind is cut off, and copies afresh", () => {
  const domain = new Domain();
  const [a, b] = [A, B].map((rloc) => domain.agent(rloc, { cache: { max_entries: 100_000 } }));
  domain.warm(a);
  const { locators } = record("::/0", ETR);
  const records = range(
    70_000,
    (index) => ({ ...record(`11.${index >>> 16}.${index >>> 8 & 255}.${index & 255}`), locators }),
  );
  give(a.agent.cacheOwner, records, { origin: Origin["map-reply"] });
  domain.world.run(2000);
  assert.deepEqual([a.logged("follower_cut_off").length, b.status.cache.entries], [1, 70_001]);
});

Deno.test("an agent without peers is not ready in the middle of its first copy", () => {
  const domain = new Domain(null);
  let finish;
  scriptedSource(domain.world, SERVER, (_, reply) => {
    reply({ more: true, records: [record("11.0.0.0/8", ETR)] });
    finish = () => reply({});
  });
  const a = domain.agent(A, fetching());
  domain.world.run(500);
  assert.deepEqual([a.cached.length, a.status.ready], [1, false]);
  finish();
  domain.world.run(10);
  assert.equal(a.status.ready, true);
});

Deno.test("a peer that copies from a recovering agent is not sent what it is sending", () => {
  const domain = new Domain(null);
  const b = domain.agent(B, { resolvers: [] });
  const records = range(60_000, (index) => record(`${nth(index)}/24`, ETR));
  give(b.agent.cacheOwner, records, { origin: Origin["map-reply"] });
  domain.world.run(1000);
  const a = domain.agent(A, { resolvers: [], peers: { ready_after: "1h" } });
  give(a.agent.cacheOwner, records.slice(0, 20_000), { origin: Origin.snapshot });
  // What came from that peer before it asked may be from its predecessor.
  a.agent.cache.store(record("11.0.0.0/8", ETR), 1e9, -1, { origin: Origin.peer, source: ip(B) });
  domain.world.run(5000);
  assert.deepEqual([a.agent.cache.size, b.agent.cache.size], [60_001, 60_001]);
  const echoed = Number(/[\d,]+/.exec(b.logged("copy_finished")[0])[0].replace(",", ""));
  assert.ok(echoed > 0 && echoed <= 20_001, `${echoed}`);
});
