import assert from "node:assert/strict";
import { BulkResult, FilterCode } from "../../src/wire/map-bulk.ts";
import { BulkProbe } from "../support/bulk.js";
import { A, B, Domain, ETR, flat, SERVER, XTR } from "../support/domain.js";
import { entry, hex, range } from "../support/messages.js";

function setUp(bulk, mappings) {
  const domain = new Domain(null);
  const site = (name, as_number, ...prefixes) => ({ name, key: "k", as_number, prefixes });
  domain.server = domain.world.agent({
    rloc: SERVER,
    bulk,
    server: {
      bulk_allow: [XTR, ETR],
      sites: [
        site("paris", 64496, "10.0.0.0/8"),
        site("lyon", 64496, "[7]10.0.0.0/8"),
        site("empty", 1, "12.0.0.0/8"),
      ],
      mappings: mappings ??
        ["10.1.0.0/16", "10.1.1.0/24", "10.1.2.0/24", "[7]10.1.0.0/16", "2001:db8::/32"].map((
          eid,
        ) => entry(eid, ETR)),
    },
  });
  const fetch = (filters, from = domain.xtr) => {
    const probe = new BulkProbe(from, domain.server).request(1, ...filters);
    domain.world.run(100);
    probe.stream.close();
    return probe.outcome(1);
  };
  return { ...domain, fetch };
}

Deno.test("filters select by ANY, prefix, site name and AS number", () => {
  const { fetch } = setUp();
  const paris = ["10.1.1.0/24", "10.1.2.0/24", "10.1.0.0/16"];
  const all = [...paris, "2001:db8::/32", "[7]10.1.0.0/16"];
  for (
    const [filters, eids] of [
      [["0"], all],
      [[], all],
      [[hex("00")], all],
      [["10.1.0.0/16", "paris"], paris],
      [["10.1.1.0/24"], ["10.1.1.0/24"]],
      [["10.1.9.0/24"], []],
      [["2001:db8:1::/48"], ["2001:db8::/32"]],
      [["[7]0.0.0.0/0"], ["[7]10.1.0.0/16"]],
      [["AS64496"], [...paris, "[7]10.1.0.0/16"]],
      [["nowhere"], []],
    ]
  ) {
    assert.deepEqual(
      fetch(filters),
      { result: BulkResult.SUCCESS, eids, returned: [] },
      `${filters}`,
    );
  }
});

Deno.test("filters that are not processed come back, each with its code", () => {
  const { result, eids, returned } = setUp({ max_filters: 4 }).fetch([
    "+exact",
    "10.0.0.0/40",
    "empty",
    "lyon",
    "paris",
  ]);
  assert.deepEqual([result, eids], [BulkResult.SUCCESS, ["[7]10.1.0.0/16"]]);
  assert.deepEqual(returned, [
    ["+exact", FilterCode["FILTER-UNSUPPORTED"]],
    ["10.0.0.0/40", FilterCode["FILTER-BAD"]],
    ["empty", FilterCode["FILTER-LOCAL"]],
    ["paris", FilterCode["FILTER-MAX"]],
  ]);
});

Deno.test("a client outside bulk_allow, or any while serving is off, is prohibited", () => {
  const { fetch, stranger } = setUp();
  const prohibited = { result: BulkResult["BULK-PROHIBITED"], eids: [], returned: [] };
  assert.deepEqual([fetch(["0"], stranger), setUp({ serve: false }).fetch(["0"])], [
    prohibited,
    prohibited,
  ]);
});

Deno.test("a client over its rate gets BULK-LIMIT, and others do not", () => {
  const { fetch, etr } = setUp({ requests_per_second: 1 });
  assert.deepEqual(range(6, () => fetch(["lyon"]).result), [
    0,
    0,
    0,
    0,
    0,
    BulkResult["BULK-LIMIT"],
  ]);
  assert.equal(fetch(["lyon"], etr).result, BulkResult.SUCCESS);
});

Deno.test("transactions interleave with the M bit, up to the limits for a client and for all", () => {
  const { world, server, xtr, etr } = setUp({ max_per_client: 2, max_transactions: 2 }, flat(5000));
  const first = new BulkProbe(xtr, server).request(1, "0").request(2, "0").request(3, "0");
  const second = new BulkProbe(etr, server).request(1, "0");
  world.run(500);
  assert.deepEqual([first.outcome(3).result, second.outcome(1).result], [
    BulkResult["BULK-LIMIT"],
    BulkResult["OUT-OF-RESOURCES"],
  ]);
  assert.deepEqual([1, 2].map((id) => first.outcome(id).eids.length), [5000, 5000]);
  assert.deepEqual(first.replies.slice(1, 5).map(({ id, more }) => [id, more]), [
    [1, true],
    [2, true],
    [1, true],
    [2, true],
  ]);
  assert.equal(first.replies.filter(({ more }) => !more).length, 3);
});

Deno.test("a slow reader costs bounded memory, delays nobody, and is cut off in the end", () => {
  const { world, server, xtr, etr, fetch } = setUp({}, flat(10_000));
  const slow = new BulkProbe(xtr, server).request(1, "0");
  slow.stream.paused = true;
  assert.equal(fetch(["0"], etr).eids.length, 10_000);
  assert.ok(slow.stream.other.backlog > 0 && slow.stream.other.backlog < 100_000);
  world.run(35_000);
  assert.deepEqual([server.status.bulk_transactions, server.drops.connection_timeout], [0, 1]);
});

Deno.test("an agent's cache goes to its xTR and its peers only, and a candidate waits for its proof", () => {
  const domain = new Domain();
  const { world } = domain;
  const a = domain.warm(domain.agent(A));
  world.run(1000);
  const [own, foreign] = [domain.xtr, domain.stranger].map((from) =>
    new BulkProbe(from, a).request(1, "0").request(2, "paris")
  );
  // B comes to trust A, while A does not hear B's echoes for a second.
  const until = world.now + 1000;
  world.taps.push(({ from, bytes }) => !(`${from}` === B && bytes[0] & 8 && world.now < until));
  const b = domain.agent(B);
  world.run(900);
  assert.deepEqual([a.peers[B], b.cached], ["candidate", []]);
  world.run(500);
  assert.deepEqual([b.cached, b.logged("copy_failed")], [["10.0.0.0/24"], []]);
  assert.deepEqual([own.outcome(1).eids, own.outcome(2).returned], [["10.0.0.0/24"], [[
    "paris",
    FilterCode["FILTER-UNSUPPORTED"],
  ]]]);
  assert.equal(foreign.outcome(1).result, BulkResult["BULK-PROHIBITED"]);
});
