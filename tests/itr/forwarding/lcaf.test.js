/** Where packets go when their locators are inside an LCAF. */

import assert from "node:assert/strict";
import { QUESTION_EID } from "../../../src/itr/probing/tunnels/responder.ts";
import { nonceAt } from "../../../src/wire/data-header.ts";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { A, B, ETR, OTHER_ETR, SERVER, XTR } from "../../support/domain.js";
import { Fabric } from "../../support/fabric.js";
import * as form from "../../support/lcaf.js";
import { range } from "../../support/messages.js";

const { L, P, S, lcaf, list, named, nat, path, replication, wrapped } = form;
const [PREFIX, HOST] = ["10.1.0.0/24", "10.1.0.1"];
const [RTR, OTHER_RTR, V6] = ["192.0.2.40", "192.0.2.41", "2001:db8:ffff::1"];
const HOP = "10.1.9.1";

/** ETR has registered `locators`. Each other router takes packets and answers probes. */
function scene(locators, config = {}, more = []) {
  const fabric = new Fabric();
  const database = [wrapped(PREFIX, locators), ...more];
  const routers = Object.fromEntries([ETR, OTHER_ETR, RTR, OTHER_RTR].map((address) => [
    address,
    fabric.plainEtr(address, [], { database, servers: address === ETR ? [SERVER] : [] }),
  ]));
  const a = fabric.agent(A, { peers: false, ...config });
  return { fabric, routers, a, send: (time = 1000) => fabric.traffic(a, HOST, time) };
}

Deno.test("packets reach the address in every form that carries one, and its ETR is probed", () => {
  for (const [what, locator] of Object.entries(form.wrappings(ETR))) {
    const { fabric, send } = scene(locator);
    const probes = fabric.requestsOfKind("probe", ETR);
    assert.deepEqual(send(), { [ETR]: 5 }, what);
    assert.equal(probes.filter(({ eid }) => eid !== `${QUESTION_EID}`).length, 1, what);
  }
});

Deno.test("a form that cannot be served costs its own packets, and spares the other locators", () => {
  for (const [what, locator] of Object.entries(form.unserved(ETR))) {
    const { a, send } = scene(locator);
    assert.deepEqual([send(), a.drops.no_locator], [{ lost: 5 }, 5], what);
    const others = [locator, { address: named(OTHER_ETR), priority: 2 }];
    assert.deepEqual(scene(others).send(), { [OTHER_ETR]: 5 }, what);
  }
});

Deno.test("priority, weight and the R bit count as for plain locators", () => {
  for (const fields of [{ priority: 2 }, { priority: 255 }, { weight: 0 }, { reachable: false }]) {
    const { send } = scene([{ address: named(ETR), ...fields }, named(OTHER_ETR)]);
    assert.deepEqual(send(), { [OTHER_ETR]: 5 });
  }
  const { fabric, a } = scene([list(ETR, RTR, V6), OTHER_ETR]);
  const shares = fabric.traffic(a, range(200, () => HOST), 400);
  assert.deepEqual(Object.keys(shares).sort(), [ETR, OTHER_ETR]);
  assert.ok(Math.abs(shares[ETR] - 200) < 50, `${shares[ETR]} of 400`);
});

Deno.test("a route is entered at the right hop", () => {
  for (
    const [what, locator, to] of [
      ["the first", path(RTR, OTHER_RTR, ETR), RTR],
      ["the one after ours", path(RTR, [A, S], OTHER_RTR, ETR), OTHER_RTR],
      ["the one after our xTR's", path(RTR, XTR, OTHER_RTR, ETR), OTHER_RTR],
      ["none after the last", path(RTR, A), "lost"],
      ["not ourselves", list(A, ETR), "lost"],
      ["past a family that we lack", path(V6, RTR, ETR), RTR],
      ["not past a strict one", path([V6, S], RTR, ETR), "lost"],
      ["before a strict one", path(RTR, [V6, S], ETR), RTR],
      ["past a name", path(form.name("rtr"), ETR), ETR],
      ["in our family", list(V6, ETR), ETR],
      ["in a path inside a path", path(path(RTR, OTHER_RTR), ETR), RTR],
      ["in the path beside an address", list(ETR, form.name("vm"), path(RTR, ETR)), RTR],
      ["at the address beside a broken path", list(ETR, lcaf(10, "00")), ETR],
      ["not where LISP is ruled out", list(ETR, lcaf(16, "00000004", form.NONE)), "lost"],
      ["at the RTR of a NAT", nat(ETR, V6, RTR), RTR],
      ["behind the NAT, as its RTR", nat(ETR, A), ETR],
    ]
  ) assert.deepEqual(scene(locator).send(), { [to]: 5 }, what);
});

Deno.test("a redirected packet goes on from the hop that its sender is", () => {
  const { fabric, a, send } = scene(path(RTR, B, ETR), { peers: {} });
  send();
  fabric.server.kill();
  const b = fabric.agent(B, { bulk: { fetch: false } });
  fabric.world.run(1000);
  assert.deepEqual([fabric.traffic(b, HOST, 1000), a.counters.relayed], [{ [ETR]: 5 }, 1]);
});

Deno.test("a peer that sends along a path through us is not told that it is wrong", () => {
  const { fabric, send } = scene(path(B, ETR), { peers: {} });
  fabric.router(B, ["198.51.100.0/24"], { peers: { key: "peer key" } });
  const smrs = fabric.requestsOfKind("smr", A);
  assert.deepEqual([send(5000), smrs], [{ [ETR]: 25 }, []]);
});

Deno.test("a hop that is down is skipped unless it is strict, and is used again on its return", () => {
  for (
    const [locators, instead] of [
      [[named(RTR), { address: named(ETR), priority: 2 }], ETR],
      [list(RTR, ETR), ETR],
      [path([RTR, P], [OTHER_RTR, P], ETR), OTHER_RTR],
      [path([RTR, P | S], ETR), "lost"],
      [[path([RTR, P | S], ETR), { address: path(OTHER_RTR, ETR), priority: 2 }], OTHER_RTR],
      [nat(ETR, RTR, OTHER_RTR), OTHER_RTR],
    ]
  ) {
    const { routers, send } = scene(locators);
    assert.deepEqual(send(), { [RTR]: 5 });
    routers[RTR].kill();
    send(40_000);
    assert.deepEqual(send(), { [instead]: 5 });
    routers[RTR].start();
    send(40_000);
    assert.deepEqual(send(), { [RTR]: 5 });
  }
});

Deno.test("a hop without the P bit is never probed", () => {
  const { fabric, send } = scene(path(RTR, [ETR, P]));
  const probes = fabric.requestsOfKind("probe", RTR);
  assert.deepEqual([send(40_000), probes], [{ [RTR]: 200 }, []]);
});

Deno.test("a hop with the L bit is looked up, and never sent to", () => {
  for (
    const [what, bits, ofHop, arrivals] of [
      ["a strict one is waited for", L | S, named(RTR), { [RTR]: 5 }],
      ["a loose one is skipped meanwhile", L, RTR, { [ETR]: 1, [RTR]: 4 }],
      ["it may be ourselves", L | S, A, { [ETR]: 5 }],
      ["a strict one without a mapping", L | S, undefined, { lost: 5 }],
      ["a loose one without a mapping", L, undefined, { [ETR]: 5 }],
      ["one that needs itself", L | S, path([HOP, L | S], RTR), { lost: 5 }],
    ]
  ) {
    const more = ofHop ? [wrapped("10.1.9.0/24", ofHop)] : [];
    const { fabric, send } = scene(path([HOP, bits], ETR), {}, more);
    const strays = fabric.world.record(({ to }) => `${to}` === HOP);
    const requests = fabric.requestsTo(SERVER);
    assert.deepEqual([send(), strays], [arrivals, []], what);
    assert.ok(requests.length <= 4, `${what}: ${requests.length} requests`);
  }
});

Deno.test("each entry on the next level of a replication list gets one copy", () => {
  for (
    const [locator, copies] of [
      [replication([ETR, 1], RTR, OTHER_RTR, RTR, V6), { [RTR]: 5, [OTHER_RTR]: 5 }],
      [replication(A, RTR, [ETR, 128], [OTHER_ETR, 128]), { [ETR]: 5, [OTHER_ETR]: 5 }],
      [replication(A, ETR), {}],
      [lcaf(13, "00000000", ETR, form.name("a"), "00000000", RTR), { [ETR]: 5, [RTR]: 5 }],
      [replication(ETR, ...range(16, (index) => `192.0.2.${200 + index}`)), {}],
    ]
  ) {
    const { fabric, send } = scene(locator);
    const seen = {};
    fabric.world.taps.push(({ from, to, port }) => {
      if (port === DATA_PORT && `${from}` === A) seen[to] = (seen[to] ?? 0) + 1;
    });
    send();
    assert.deepEqual(seen, copies);
  }
});

Deno.test("the nonce of a nonce locator is in the LISP header", () => {
  const { fabric, send } = scene(list(ETR, lcaf(8, "00 abcdef", ETR)));
  const sent = fabric.world.record(({ to, port }) => port === DATA_PORT && `${to}` === ETR);
  send();
  assert.deepEqual(sent.map(({ bytes }) => nonceAt(bytes, 0)), range(5, () => 0xabcdef));
});

Deno.test("a packet that comes back along a path is dropped", () => {
  const { fabric, a, send } = scene(path(RTR, ETR));
  send();
  for (const ttl of [64, 60]) fabric.send(a, HOST, { id: 99, ttl });
  fabric.world.run(10);
  assert.equal(a.drops.path_loop, 1);
});

Deno.test("a set that takes the place of another has its own route", () => {
  const { a, routers, send } = scene(named(ETR));
  for (const to of [RTR, OTHER_RTR, OTHER_ETR]) {
    send();
    routers[ETR].change([wrapped(PREFIX, named(to))]);
    routers[ETR].register();
    routers[ETR].solicit(a, wrapped(PREFIX, []).eid);
    send(3000);
    assert.deepEqual(send(), { [to]: 5 });
  }
});

Deno.test("the bytes pass through a reply, a peer, a snapshot and a hand-over, and still forward", () => {
  const locators = [list(ETR, form.name("vm"), form.geo(form.NONE)), lcaf(200, "abcd")];
  const { fabric, a, send } = scene(locators, { peers: {}, state_dir: "/state" });
  send();
  fabric.server.kill();
  const check = (agent) => {
    fabric.world.run(2000);
    assert.deepEqual(fabric.traffic(agent, HOST, 1000), { [ETR]: 5 });
    const [{ records }] = fabric.ask(agent, HOST, {}, { wait: 300 });
    assert.deepEqual(records[0].locators, wrapped(PREFIX, locators).locators);
    return agent;
  };
  check(a.succeed({ planned: true }));
  check(a.stop().start());
  const b = check(fabric.agent(B));
  assert.equal(b.counters.encapsulated, 5);
});
