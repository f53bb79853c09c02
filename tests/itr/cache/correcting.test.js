/** Wrong mappings go, from the agent, its peers and its xTRs. */

import assert from "node:assert/strict";
import { encodeMapRequest } from "../../../src/wire/map-request.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { A, B, C, ETR, OTHER_ETR, SERVER, STRANGER, XTR } from "../../support/domain.js";
import {
  exactly,
  Fabric,
  hosts,
  PROXY_ETR,
  SECOND_SERVER,
  SITE,
  standings,
  subnets,
} from "../../support/fabric.js";
import { eid, entry, ip, record } from "../../support/messages.js";

const [SUBNET] = subnets(1);
const [HOST] = hosts(1);
const at = (...locators) => ({ server: { mappings: [entry(SUBNET, locators)] } });

/** The subnet is a static mapping, so that it can move without a word to anybody. */
function silentlyMoving() {
  const fabric = new Fabric();
  const move = (...to) =>
    fabric.server.reload({
      server: { ...fabric.server.config.server, sites: [], ...at(...to).server },
    });
  const [old] = [ETR, OTHER_ETR].map((each) => fabric.plainEtr(each, [SUBNET], { servers: [] }));
  move(ETR);
  return { fabric, move, old };
}

Deno.test("a copy is confirmed by its first packet, whether it came from a peer or from a file", () => {
  for (const from of ["peer", "file"]) {
    const { fabric, move } = silentlyMoving();
    const a = fabric.sidecar(A, from === "file" ? { state_dir: "state" } : {});
    const b = from === "peer" && fabric.sidecar(B);
    fabric.traffic(b || a, HOST, 1000);
    a.stop();
    move(OTHER_ETR);
    const requests = fabric.requestsTo(SERVER);
    a.start();
    fabric.world.run(30_000);
    assert.deepEqual([standings(a), requests], [{ [SUBNET]: "unconfirmed" }, []], from);
    assert.deepEqual(fabric.traffic(a, HOST, 2000), { [ETR]: 1, [OTHER_ETR]: 9 }, from);
    assert.deepEqual([standings(a), a.counters.corrections], [{ [SUBNET]: "confirmed" }, 1]);
  }
});

Deno.test("an xTR gets a copy once it is confirmed, or after 100 ms for a minute", () => {
  for (const slow of [false, true]) {
    const { fabric, move } = silentlyMoving();
    const [a, b] = [A, B].map((rloc) => fabric.sidecar(rloc));
    fabric.traffic(b, HOST, 1000);
    move(OTHER_ETR);
    const smrs = fabric.requestsOfKind("smr", XTR);
    const lostUntil = slow ? fabric.world.now + 500 : 0;
    fabric.world.taps.push(({ to }) => `${to}` !== SERVER || fabric.world.now > lostUntil);
    const expected = slow ? `${SUBNET} ${ETR} for 1` : `${SUBNET} ${OTHER_ETR} for 1440`;
    assert.equal(fabric.answer(a, HOST, slow ? 105 : 5), expected);
    fabric.world.run(1200);
    assert.deepEqual(smrs.map(({ eid }) => eid), slow ? [SUBNET] : []);
  }
});

Deno.test("a confirmed mapping is answered at once, and corrected behind the answer", () => {
  const { fabric, move } = silentlyMoving();
  const a = fabric.sidecar(A);
  fabric.traffic(a, HOST, 200);
  fabric.world.run(10 * MINUTE);
  move(OTHER_ETR);
  assert.deepEqual(fabric.traffic(fabric.plainXtr(a), HOST, 2000), { [ETR]: 1, [OTHER_ETR]: 9 });
});

Deno.test("an SMR to one agent reaches its xTR, its peers, and theirs", () => {
  for (const solicited of [A, B]) {
    const { fabric, move, old } = silentlyMoving();
    const [a, ...peers] = [A, B, C].map((rloc) => fabric.sidecar(rloc));
    const xtr = fabric.plainXtr(a);
    fabric.traffic(xtr, HOST, 2000);
    move(OTHER_ETR);
    old.solicit([a, ...peers].find(({ address }) => `${address}` === solicited), eid(SUBNET));
    fabric.world.run(50);
    assert.deepEqual(fabric.traffic(xtr, HOST, 1000), { [OTHER_ETR]: 5 });
    fabric.server.kill();
    for (const peer of peers) {
      const { cache } = peer.agent;
      assert.equal(`${cache.recordAt(cache.peek(eid(HOST))).locators.addresses()}`, OTHER_ETR);
    }
    assert.equal(a.counters.xtr_smrs_sent, 2, "one in each form, and no repeat");
  }
});

Deno.test("an SMR reaches the parts in which a large mapping was told", () => {
  const fabric = new Fabric();
  const [old, next] = [fabric.plainEtr(ETR, [SITE]), fabric.plainEtr(OTHER_ETR, [])];
  fabric.plainEtr("192.0.2.22", subnets(100));
  const a = fabric.sidecar(A);
  const xtr = fabric.plainXtr(a);
  const far = ["10.1.120.1", "10.1.200.1"];
  assert.deepEqual(fabric.traffic(xtr, far, 2000), { [ETR]: 20 });
  old.known.clear();
  old.holds([]);
  next.holds([SITE]);
  fabric.world.run(20);
  old.solicit(a, eid(SITE));
  fabric.world.run(100);
  assert.deepEqual(fabric.traffic(xtr, far, 1000), { [OTHER_ETR]: 10 });
});

Deno.test("an SMR to an xTR is repeated until it asks, a few times at most, and only if it was told", () => {
  const { fabric, move, old } = silentlyMoving();
  const a = fabric.sidecar(A);
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.answer(a, "203.0.113.1");
  fabric.traffic(a, HOST, 2000);
  const change = (to) => {
    move(to);
    old.solicit(a, eid(SUBNET));
    fabric.world.run(MINUTE);
  };
  change(OTHER_ETR);
  assert.deepEqual(smrs, []);
  fabric.answer(a, HOST);
  change(OTHER_ETR);
  assert.deepEqual(smrs, [], "nothing has changed");
  change(ETR);
  assert.deepEqual(smrs.map((each) => Math.round((each.at - smrs[0].at) / 1000)), [0, 1, 4, 10]);
});

Deno.test("what changed while the agent was down reaches the xTR that it had answered", () => {
  const { fabric, move } = silentlyMoving();
  const a = fabric.sidecar(A, { state_dir: "state" });
  const xtr = fabric.plainXtr(a);
  fabric.traffic(xtr, HOST, 1000);
  a.stop();
  move(OTHER_ETR);
  a.start();
  fabric.world.run(100);
  assert.deepEqual(fabric.traffic(xtr, HOST, 1000), { [OTHER_ETR]: 5 });
});

for (const own of [0, 30, 100]) {
  Deno.test(`100 withdrawals at one agent leave none at a follower that resolved ${own} itself`, () => {
    const fabric = new Fabric();
    const etr = fabric.plainEtr(ETR, subnets(100));
    const [a, b] = [A, B].map((rloc) => fabric.sidecar(rloc));
    fabric.traffic(b, hosts(own), 2000, 1000);
    fabric.traffic(a, hosts(100), 2000, 1000);
    assert.equal(b.cached.length, 100);
    etr.known = new Map([[A, a.address]]);
    etr.holds([]);
    // The ETR solicits after a second.
    fabric.world.run(1100);
    assert.deepEqual([a, b].map(({ cached }) => cached.filter((each) => each.endsWith("/24"))), [
      [],
      [],
    ]);
  });
}

Deno.test("an agent that follows its Map-Server holds all as confirmed, and hears of changes at once", () => {
  const fabric = new Fabric();
  const [old, next] = [fabric.plainEtr(ETR, subnets(2)), fabric.plainEtr(OTHER_ETR, [])];
  const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
  fabric.world.run(1000);
  const requests = fabric.requestsTo(SERVER);
  const xtr = fabric.plainXtr(a);
  assert.deepEqual(fabric.traffic(xtr, HOST, 10_000), { [ETR]: 50 });
  next.holds([SUBNET]);
  fabric.world.run(50);
  assert.deepEqual([fabric.traffic(xtr, HOST, 600), requests], [{ [OTHER_ETR]: 3 }, []]);
  old.known.clear();
  old.holds([]);
  fabric.world.run(50);
  assert.deepEqual(standings(a), { [SUBNET]: "confirmed" });
  fabric.server.kill();
  fabric.world.run(50);
  assert.deepEqual(standings(a), { [SUBNET]: "unconfirmed" });
});

Deno.test("a Map-Server is followed only for what the filters select", () => {
  const fabric = new Fabric();
  const etr = fabric.plainEtr(ETR, []);
  const a = fabric.sidecar(A, { resolvers: [{ address: SERVER, filters: ["10.1.0.0/23"] }] });
  fabric.world.run(1000);
  etr.holds(subnets(4));
  fabric.world.run(50);
  assert.deepEqual(a.cached, subnets(2));
});

Deno.test("when the only locator dies, traffic finds the prefix where it is registered next", () => {
  for (const answersProbes of [true, false]) {
    for (const after of [0, 20_000, 5 * MINUTE]) {
      const { fabric, move, old } = silentlyMoving();
      old.answersProbes = answersProbes;
      const a = fabric.sidecar(A);
      fabric.traffic(a, HOST, 2000);
      old.kill();
      fabric.traffic(a, HOST, after);
      move(OTHER_ETR);
      // A locator that never answered is asked about only once a minute in the end.
      fabric.traffic(a, HOST, answersProbes || after < MINUTE ? 10_000 : MINUTE);
      assert.deepEqual(fabric.traffic(a, HOST, 1000), { [OTHER_ETR]: 5 });
    }
  }
});

Deno.test("a locator that filters probes keeps its traffic, at the cost of few requests", () => {
  const { fabric, old } = silentlyMoving();
  old.answersProbes = false;
  const a = fabric.sidecar(A);
  const requests = fabric.requestsTo(SERVER);
  assert.deepEqual(fabric.traffic(a, HOST, 2 * MINUTE, 1000), { [ETR]: 120 });
  fabric.traffic(a, HOST, 3 * MINUTE, 1000);
  requests.length = 0;
  fabric.traffic(a, HOST, 5 * MINUTE, 1000);
  assert.equal(requests.length, 5);
});

Deno.test("a sidecar leaves a dead ETR for its twin, and a dead Proxy-ETR for the other", () => {
  const { fabric, move, old } = silentlyMoving();
  move(ETR, OTHER_ETR);
  fabric.plainEtr("192.0.2.31", ["0.0.0.0/0"], { servers: [] });
  const a = fabric.sidecar(A, { proxy_etrs: [PROXY_ETR, "192.0.2.31"] });
  const flows = [...Array(50).fill(HOST), ...Array(50).fill("203.0.113.1")];
  assert.equal(Object.keys(fabric.traffic(a, flows, 1000)).length, 4);
  old.kill();
  fabric.proxyEtr.kill();
  fabric.traffic(a, flows, 8000, 1000);
  assert.deepEqual(fabric.traffic(a, flows, 200), { [OTHER_ETR]: 50, "192.0.2.31": 50 });
  assert.deepEqual(a.status.locators_down.sort(), [ETR, PROXY_ETR]);
  old.start();
  fabric.proxyEtr.start();
  fabric.traffic(a, flows, 6000, 1000);
  assert.equal(Object.keys(fabric.traffic(a, flows, 200)).length, 4);
});

Deno.test("a twin that has lost one prefix loses that prefix's traffic, and no other", () => {
  const fabric = new Fabric();
  const [twin] = [ETR, OTHER_ETR].map((each) => fabric.plainEtr(each, subnets(3), { merge: true }));
  const a = fabric.sidecar(A);
  const flows = (index) => Array(20).fill(hosts(3)[index]);
  const all = [0, 1, 2].flatMap(flows);
  fabric.traffic(a, all, 5000, 500);
  twin.database.splice(1, 1);
  fabric.traffic(a, all, 15_000, 500);
  assert.deepEqual(Object.keys(fabric.traffic(a, flows(1), 200)), [OTHER_ETR]);
  assert.equal(Object.keys(fabric.traffic(a, flows(0), 200)).length, 2);
  assert.deepEqual(a.logged("locator_down"), []);
});

Deno.test("a probe's reply with other locators prompts one Map-Request, and is not itself believed", () => {
  for (const moved of [true, false]) {
    const { fabric, move, old } = silentlyMoving();
    const a = fabric.sidecar(A);
    fabric.traffic(a, HOST, 2000);
    const requests = fabric.requestsTo(SERVER);
    old.database = [record(SUBNET, OTHER_ETR)];
    if (moved) move(OTHER_ETR);
    fabric.traffic(a, HOST, 30_000);
    assert.deepEqual([fabric.traffic(a, HOST, 200), requests.length], [{
      [moved ? OTHER_ETR : ETR]: 1,
    }, 1]);
  }
});

Deno.test("a router does not answer its own prefix for a host that is registered elsewhere", () => {
  const fabric = new Fabric();
  const router = fabric.router(A, [SUBNET], { xtr: { addresses: [XTR] } });
  fabric.plainEtr(OTHER_ETR, [`${HOST}/32`]);
  assert.equal(fabric.answer(router, HOST), `${HOST}/32 ${OTHER_ETR} for 1440`);
  const direct = (host) => fabric.ask(router, host, {}, { from: fabric.stranger })[0].records;
  assert.deepEqual([HOST, "10.1.0.200"].map((host) => direct(host).map(({ eid }) => `${eid}`)), [
    [`${HOST}/32`],
    ["10.1.0.128/25"],
  ]);
  fabric.server.kill();
  router.kill().start();
  assert.equal(fabric.answer(router, "10.1.0.200"), `${SUBNET} ${A} for 1`);
});

Deno.test("a reply from before an SMR does not settle that SMR", () => {
  const fabric = new Fabric();
  const etr = fabric.plainEtr(ETR, subnets(1));
  const a = fabric.sidecar(A);
  fabric.traffic(a, hosts(1), 1000);
  const requests = fabric.requestsTo(SERVER);
  fabric.stranger.send(a, smrFor(subnets(1)[0]));
  fabric.world.run(0.7);
  assert.equal(requests.length, 1, "the first request is out");
  etr.solicit(a, eid(subnets(1)[0]));
  fabric.world.run(2000);
  assert.deepEqual(requests.map(({ smrInvoked }) => smrInvoked === true), [false, true]);
});

const smrFor = (prefix) =>
  encodeMapRequest({ nonce: 1n, itrRlocs: [ip(STRANGER)], eids: [eid(prefix)], smr: true });

Deno.test("what one of two Map-Servers says just after its restart is asked for again", () => {
  const fabric = new Fabric(exactly(...subnets(1), "10.1.0.0/17"));
  fabric.mapServer(SECOND_SERVER);
  const servers = [SERVER, SECOND_SERVER];
  const a = fabric.sidecar(A, { resolvers: servers.map((address) => ({ address, bulk: false })) });
  fabric.plainEtr(ETR, subnets(1), { servers });
  fabric.server.kill();
  fabric.world.run(20_000);
  fabric.server.start();
  fabric.plainEtr(OTHER_ETR, ["10.1.0.0/17"], { servers });
  fabric.world.run(6000);
  assert.deepEqual(fabric.traffic(a, hosts(1), 1000), { [OTHER_ETR]: 5 });
  fabric.world.run(65_000);
  assert.deepEqual(fabric.traffic(a, hosts(1), 1000), { [OTHER_ETR]: 1, [ETR]: 4 });
});
