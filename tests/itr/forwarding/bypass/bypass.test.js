import assert from "node:assert/strict";
import { DATA_HEADER } from "../../../../src/wire/data-header.ts";
import { tupleOf } from "../../../../src/wire/tuple.ts";
import { A, Domain, ETR, SERVER } from "../../../support/domain.js";
import { entry, range } from "../../../support/messages.js";
import { ModelNat, SITE } from "../../../support/model-nat.js";

const MINUTE = 60_000;
const [OUTSIDE, NEIGHBOUR] = ["203.0.113.1", "203.0.114.1"];
const KEY = "site-key";

/** The Map-Server knows a site, 10.0.0.0/8, in which nobody has registered. */
function setUp(options, mappings = []) {
  const domain = new Domain(null);
  const sites = [{ name: "far", key: KEY, prefixes: ["10.0.0.0/8"] }];
  const server = domain.world.agent({ rloc: SERVER, server: { sites, mappings } });
  const requests = domain.requestsTo(SERVER);
  return { domain, world: domain.world, server, requests, nat: new ModelNat(domain, options) };
}

const register = (world, prefix) =>
  world.agent({
    rloc: ETR,
    database: [entry(prefix, ETR)],
    map_servers: [{ address: SERVER, key: KEY, proxy_reply: true }],
  });

Deno.test("a flow outlives its mapping's TTL and an outage, and then all falls silent", () => {
  const { world, server, requests, nat } = setUp();
  const stop = nat.flow(OUTSIDE, {}, 500);
  world.run(40 * MINUTE);
  assert.deepEqual([nat.bypasses, nat.machine.counters.native], [["128.0.0.0/1"], 1]);
  assert.ok(requests.length >= 3 && requests.length <= 4, `${requests.length} requests`);
  server.kill();
  world.run(30 * MINUTE);
  server.start();
  world.run(5 * MINUTE);
  assert.deepEqual([nat.left.length, nat.leaked, nat.killed], [75 * 120 + 1, 0, 0]);

  stop();
  world.run(nat.timeout + 2000);
  requests.length = 0;
  assert.deepEqual(nat.bypasses, []);
  world.run(30 * MINUTE);
  assert.deepEqual(requests, []);
});

Deno.test("an idle connection keeps a route and asks nothing, until it wakes", () => {
  const { world, requests, nat } = setUp();
  nat.timeout = 24 * 60 * MINUTE;
  nat.send(OUTSIDE);
  world.run(30 * MINUTE);
  assert.deepEqual([nat.bypasses, requests.length], [[`${OUTSIDE}/32`], 1]);
  nat.send(OUTSIDE);
  world.run(2000);
  assert.deepEqual([nat.bypasses, requests.length], [["128.0.0.0/1"], 2]);
  assert.deepEqual([nat.left.length, nat.leaked, nat.killed], [2, 0, 0]);
});

Deno.test("an unregistered site gets a bypass only for the hosts that have a specific route", () => {
  const { world, nat } = setUp();
  nat.machine.routes = ["10.3.0.0/16"];
  for (const to of ["10.3.0.1", "10.2.0.1"]) nat.flow(to);
  world.run(20_000);
  assert.deepEqual(nat.bypasses, ["10.3.0.1/32"]);
  assert.deepEqual([...new Set(nat.left.map(({ destination }) => `${destination}`))], ["10.3.0.1"]);
});

Deno.test("a site that registers gets its flows, and the flows beside it are not disturbed", () => {
  const { world, requests, nat } = setUp({ tun: { native_in_outage: true } });
  for (const to of ["10.2.0.1", "10.3.0.1"]) nat.flow(to);
  world.run(20_000);
  assert.deepEqual(nat.bypasses, ["10.0.0.0/8"]);
  assert.ok(requests.length > 5 && requests.length < 20, `${requests.length} requests`);
  register(world, "10.2.0.0/16");
  world.until(() => nat.machine.cached.includes("10.2.0.0/16"), 4000);
  world.until(() => nat.machine.counters.encapsulated > 0, 200);
  world.run(5000);
  assert.deepEqual([nat.bypasses, nat.leaked, nat.killed], [["10.3.0.0/16"], 0, 0]);
  assert.equal(
    nat.left.filter(({ destination }) => `${destination}` === "10.3.0.1").length,
    Math.floor(world.now / 100) + 1,
  );
});

Deno.test("a bypass goes within half a second, even if a listing takes long", () => {
  const { world, nat } = setUp();
  nat.flow(OUTSIDE);
  world.run(1000);
  nat.listingTime = 5000;
  nat.machine.reload({ proxy_etrs: [ETR] });
  world.until(() => nat.bypasses.length === 0, 510);
});

Deno.test("a prefix with a mapping inside is bypassed in part", () => {
  const { domain, world, nat } = setUp({}, [
    { eid: "203.0.0.0/16", action: "natively-forward" },
    entry("203.0.112.0/24", ETR),
  ]);
  for (const to of [OUTSIDE, "203.0.112.1"]) nat.send(to);
  world.run(100);
  assert.deepEqual([nat.bypasses, domain.etr.packets.length], [["203.0.113.0/24"], 1]);
});

Deno.test("after the cache is cleared, only hosts with connections keep a bypass until the answer", () => {
  const { world, server, nat } = setUp();
  for (const to of [OUTSIDE, NEIGHBOUR]) nat.flow(to);
  world.run(1000);
  server.kill();
  nat.machine.agent.itr.clearCache();
  world.run(550);
  assert.deepEqual(nat.bypasses, [`${OUTSIDE}/32`, `${NEIGHBOUR}/32`]);
  world.run(MINUTE);
  server.start();
  world.until(() => `${nat.bypasses}` === "128.0.0.0/1");
  assert.deepEqual([nat.leaked, nat.killed], [0, 0]);
});

Deno.test("a flow whose packets went nowhere does not leak through another's bypass", () => {
  const { world, server, nat } = setUp();
  server.kill();
  nat.send(NEIGHBOUR);
  world.run(10_000);
  server.start();
  world.run(5000);
  nat.send(OUTSIDE);
  world.run(200);
  nat.send(NEIGHBOUR);
  assert.deepEqual([nat.left.length, nat.leaked], [2, 0]);
});

Deno.test("a destination is bypassed only if it is native in each of the site's instances", () => {
  const site = [SITE, "[7]198.51.101.0/24"];
  const { domain, world, nat } = setUp({ site }, [entry("[7]203.0.114.0/24", ETR)]);
  nat.send(OUTSIDE);
  world.run(100);
  assert.deepEqual([nat.bypasses, nat.left.length, nat.leaked], [["203.0.112.0/23"], 1, 0]);
  assert.equal(nat.keeper.contested, false);
  nat.send(NEIGHBOUR);
  world.run(100);
  nat.send(NEIGHBOUR, { source: "198.51.101.1" });
  world.run(100);
  assert.deepEqual([nat.bypasses.length, domain.etr.packets.length], [1, 1]);
  assert.equal(nat.keeper.contested, true);
});

Deno.test("the routes are bounded, and hosts without a mapping leave room for prefixes", () => {
  const { world, server, nat } = setUp();
  nat.flow(OUTSIDE);
  world.run(100);
  for (const index of range(3500)) nat.send(`203.1.${index >> 8}.${index & 255}`);
  server.kill();
  nat.machine.agent.itr.clearCache();
  world.run(1000);
  // The route that they replace has taken one of the 3,072 places.
  assert.deepEqual([nat.routes.size, nat.keeper.full], [3071, true]);
  server.start();
  nat.send("100.64.0.1");
  world.until(() => nat.bypasses.includes("64.0.0.0/2"));
  world.run(2 * MINUTE);
  assert.deepEqual([nat.bypasses, nat.keeper.full], [["128.0.0.0/1"], false]);
});

Deno.test("during a hand-over the routes are left alone", () => {
  const { world, nat } = setUp();
  nat.send(OUTSIDE);
  world.run(100);
  nat.paused = true;
  world.run(MINUTE);
  assert.equal(nat.bypasses.length, 1);
  nat.paused = false;
  world.until(() => nat.bypasses.length === 0, 1000);
  assert.equal(`${nat.left[0].source}`, A);
});

Deno.test("a NAT rule for every link leaves LISP packets their EID", () => {
  const { domain, world, nat } = setUp({}, [entry("10.2.0.0/16", ETR)]);
  nat.blanket = true;
  for (const to of [OUTSIDE, "10.2.0.1"]) nat.flow(to);
  world.run(2950);
  const sources = domain.etr.packets.map(({ bytes }) =>
    tupleOf(bytes.subarray(DATA_HEADER)).source
  );
  assert.deepEqual(sources.map(String), Array(30).fill("198.51.100.1"));
  assert.deepEqual([nat.left.length, nat.leaked, nat.keeper.mangles], [30, 0, false]);
});

Deno.test("a translation of LISP packets that cannot be undone is noticed", () => {
  const { world, nat } = setUp({}, [entry("10.2.0.0/16", ETR)]);
  nat.blanket = true;
  nat.untranslate = () => {};
  const stop = nat.flow("10.2.0.1");
  world.until(() => nat.keeper.mangles, 11_000);
  stop();
  world.until(() => !nat.keeper.mangles, MINUTE);
});
