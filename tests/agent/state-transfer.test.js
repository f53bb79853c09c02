/** A daemon that hands over, or dies, under a supervisor. */

import assert from "node:assert/strict";
import { cacheRows } from "../../src/control/itr-queries.ts";
import { memberRows, registrationRows } from "../../src/control/queries.ts";
import { Origin } from "../../src/itr/cache/states.ts";
import { encodeFrame } from "../../src/session/hand-over/format.ts";
import { SLICE } from "../../src/table/state-file.ts";
import { give } from "../support/cache.js";
import { A, B, Domain, ETR, flat, OTHER_ETR, SERVER, XTR } from "../support/domain.js";
import { Fabric, hosts, standings, subnets } from "../support/fabric.js";
import { feedOf, inherit, openFeed } from "../support/hand-over.js";
import { ecm, eid, entry, nth, range, record, repliesIn } from "../support/messages.js";
import { fc, holds } from "../support/property.js";

const BOTH = [["hands over", true], ["dies", false]];

/** Everything that the map-cache knows of each entry, but for how often it was used. */
const entriesOf = ({ cache }) =>
  Array.from(cache.table.slots(), (slot) => [
    `${cache.table.prefixOf(slot)} ${cache.recordWithTtl(slot, 0).locators.addresses()}`,
    ...["expiryOf", "learnedAt", "originOf", "stateOf"].map((read) => cache[read](slot)),
    cache.usesOf(slot) > 0,
  ]);

Deno.test("a successor's map-cache equals its predecessor's after any changes", async () => {
  const prefix = fc.tuple(fc.nat(3), fc.nat(3), fc.constantFrom(16, 24))
    .map(([a, b, length]) => `10.${a}.${length === 24 ? b : 0}.0/${length}`);
  const step = fc.tuple(
    fc.constantFrom("add", "add", "add", "remove", "doubt", "use", "send", "send", "clear"),
    prefix,
    fc.constantFrom(ETR, OTHER_ETR),
    fc.integer({ min: 1, max: 9 }),
  );
  await holds([fc.array(step, { maxLength: 80, size: "max" })], (steps) => {
    const domain = new Domain(null);
    const [{ agent }, { agent: successor }] = [A, B].map((rloc) =>
      domain.agent(rloc, { peers: false })
    );
    const { cache, cacheOwner: owner } = agent;
    const { pump } = openFeed(agent);
    const transfer = inherit(successor, []);
    for (const [kind, text, locator, ttl] of [...steps, ["send", "::/0"]]) {
      const slot = cache.table.find(eid(text));
      if (kind === "add") give(owner, [record(text, locator, ttl)]);
      else if (kind === "clear") owner.apply({ kind: "clear" });
      else if (kind === "send") {
        for (const piece of pump()) {
          for (const part of [piece.subarray(0, ttl ?? 0), piece.subarray(ttl ?? 0)]) {
            transfer.data(part);
          }
        }
        assert.deepEqual(entriesOf(successor), entriesOf(agent));
      } else if (slot < 0) continue;
      else if (kind === "remove") give(owner, [record(text, [], 0)]);
      else if (kind === "doubt") owner.apply({ kind: "xtr-solicited", eid: eid(text) });
      else owner.use(slot);
    }
  });
});

Deno.test("a planned hand-over keeps standing and lifetime, and a crash keeps only the lifetime", () => {
  for (const bulk of [true, false]) {
    const domain = new Domain();
    const a = domain.warm(domain.agent(A, { resolvers: [{ address: SERVER, bulk }] }), 4);
    const expiries = () => entriesOf(a.agent).map(([, expires]) => expires);
    const before = expiries();
    const asked = domain.requestsTo(SERVER);
    a.succeed({ planned: true, pause: 0 });
    domain.world.run(0.1);
    assert.deepEqual(expiries(), before);
    for (const _ of range(300)) {
      assert.deepEqual(Object.values(standings(a)), range(4, () => "confirmed"));
      domain.world.run(5);
    }
    assert.equal(asked.length, 0);
    const later = expiries();
    domain.server.kill();
    a.succeed();
    domain.world.run(100);
    assert.deepEqual([expiries(), Object.values(standings(a))], [
      later,
      range(4, () => "unconfirmed"),
    ]);
  }
});

Deno.test("what is withdrawn while no daemon follows the Map-Server is not left confirmed", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A, { resolvers: [{ address: SERVER }] }), 0);
  domain.warm(a, 4).succeed({ planned: true });
  domain.server.reload({ server: { ...domain.server.config.server, mappings: flat(3) } });
  domain.world.run(1000);
  const mapped = cacheRows(a.agent).filter(({ locators }) => locators.length > 0).toArray();
  assert.deepEqual(mapped.map(({ standing }) => standing), range(3, () => "confirmed"));
});

Deno.test("a crash in the midst of the first transfer leaves no prefix without its more-specifics", () => {
  const domain = new Domain(null);
  const [{ agent }, successor] = [A, B].map((rloc) => domain.agent(rloc, { peers: false }));
  const arrival = { origin: Origin["map-reply"] };
  give(agent.cacheOwner, [record("10.0.0.0/8", OTHER_ETR)], arrival);
  give(agent.cacheOwner, range(2000, (index) => record(`${nth(index)}/24`, ETR)), arrival);
  inherit(successor.agent, feedOf(agent, false).slice(0, -2)).start();
  // The whole slices have come, and the first row of the first is the covering prefix.
  assert.equal(successor.cached.length, 2001 - 2001 % SLICE - 1);
  assert.ok(!successor.cached.includes("10.0.0.0/8"));
});

Deno.test("a successor with a smaller cache keeps no prefix without its more-specifics", () => {
  const domain = new Domain([entry("10.0.0.0/8", OTHER_ETR), ...flat(8)]);
  const a = domain.warm(domain.agent(A, { resolvers: [{ address: SERVER }] }));
  domain.server.kill();
  a.succeed({ planned: true, changes: { cache: { max_entries: 5 } } });
  domain.world.run(100);
  assert.deepEqual([a.cached.length, a.cached.includes("10.0.0.0/8")], [5, false]);
});

Deno.test("held packets and waiting requests pass to the successor", () => {
  const domain = new Domain();
  const a = domain.agent(A, { peers: false });
  domain.world.run(100);
  for (const index of range(3)) domain.send(a, nth(index, 1), { id: index });
  domain.xtr.send(a, ecm(XTR, nth(3, 1)));
  domain.world.run(0.7);
  assert.equal(a.status.cache.held_packets, 3);
  a.succeed({ planned: true });
  domain.world.run(50);
  assert.deepEqual([domain.etr.packets.length, repliesIn(domain.xtr.messages).length], [3, 1]);
});

for (const [ends, planned] of BOTH) {
  Deno.test(`when a daemon ${ends}, it loses nothing with the mapping system down, and its peer sees no change`, () => {
    const fabric = new Fabric();
    fabric.plainEtr(ETR, subnets(8), { ttl: 1 });
    const peers = { ready_after: "1h" };
    const [a, b] = [A, B].map((rloc) =>
      fabric.sidecar(rloc, { peers, resolvers: [{ address: SERVER }] })
    );
    fabric.traffic(a, hosts(8), 2000);
    fabric.server.kill();
    fabric.traffic(a, hosts(8), 70_000);
    b.logs.length = 0;
    a.succeed({ planned });
    assert.deepEqual(fabric.traffic(a, hosts(8), 3000, 10), { [ETR]: 2400 });
    assert.deepEqual([b.logged("peer_up"), b.logged("peer_down"), a.status.ready], [[], [], true]);
    assert.equal(a.counters.misses, 0);
  });

  Deno.test(`when a daemon ${ends}, its successor avoids dead locators, and tells the xTR of a change`, () => {
    const fabric = new Fabric();
    const [etr, twin] = [ETR, OTHER_ETR].map((rloc) =>
      fabric.plainEtr(rloc, subnets(8), { merge: true })
    );
    const a = fabric.sidecar(A, { resolvers: [{ address: SERVER }] });
    fabric.answer(a, hosts(1)[0]);
    twin.kill();
    fabric.traffic(a, hosts(8), 10_000);
    a.succeed({ planned });
    assert.deepEqual(fabric.traffic(a, hosts(8), 1000), { [ETR]: 40 });
    const smrs = fabric.requestsOfKind("smr", XTR);
    etr.holds(subnets(8).slice(1));
    fabric.world.run(500);
    assert.deepEqual(smrs.map(({ eid }) => eid), subnets(1));
  });

  const fabricOfTwins = () => {
    const fabric = new Fabric({ membership: true });
    const more = { terms: { membership: true }, etr: { decapsulation_filter: true } };
    const routers = [ETR, OTHER_ETR].map((rloc) => fabric.router(rloc, subnets(3), more));
    fabric.world.run(1000);
    const view = () => [
      Array.from(registrationRows(fabric.server.agent), ({ eid, state }) => `${eid} ${state}`),
      Array.from(fabric.server.agent.server.registry.table.slots(), (slot) => {
        const { ttl, locators } = fabric.server.agent.server.registry.recordAt(slot);
        return `${ttl} ${locators.addresses()}`;
      }),
      ...routers.map(({ agent }) => Array.from(memberRows(agent), ({ rloc }) => rloc).sort()),
    ];
    const staysFor = (duration) => {
      const before = view();
      assert.deepEqual(before.map(({ length }) => length), [6, 3, 2, 2]);
      for (const _ of range(duration / 2)) {
        fabric.world.run(2);
        assert.deepEqual(view(), before);
      }
    };
    return { fabric, routers, staysFor };
  };

  Deno.test(`when an ETR's daemon ${ends}, neither the Map-Server's nor the members' view changes`, () => {
    const { fabric, routers: [router], staysFor } = fabricOfTwins();
    router.succeed({ planned });
    staysFor(12_000);
    assert.deepEqual(
      [fabric.server.logged("session_down"), router.status.map_servers[0].transport],
      [[], "tcp"],
    );
  });

  Deno.test(`when a Map-Server's daemon ${ends}, its answers and the members stay as they are`, () => {
    const { fabric, staysFor } = fabricOfTwins();
    fabric.server.succeed({ planned });
    staysFor(12_000);
  });
}

Deno.test("an ETR that does not return after a Map-Server's hand-over is left out as if its session had ended", () => {
  const fabric = new Fabric();
  const [router] = [ETR, OTHER_ETR].map((rloc) => fabric.router(rloc, subnets(1)));
  fabric.server.succeed({ planned: true });
  router.kill();
  fabric.world.run(11_000);
  assert.equal(fabric.answer(fabric.server, hosts(1)[0]), `${subnets(1)} ${OTHER_ETR} for 1440`);
});

Deno.test("a hand-over does not take back a prefix that has moved away", () => {
  const fabric = new Fabric();
  const terms = { merge: false, proxy_reply: true };
  const [old] = [ETR, OTHER_ETR].map((rloc) => fabric.router(rloc, subnets(1), { terms }));
  for (const machine of [old, fabric.server]) {
    machine.succeed({ planned: true });
    fabric.world.run(1000);
    assert.equal(fabric.answer(fabric.server, hosts(1)[0]), `${subnets(1)} ${OTHER_ETR} for 1440`);
  }
});

Deno.test("a restart with a shorter database withdraws the rest, and solicits those who used it", () => {
  const fabric = new Fabric();
  const router = fabric.router(ETR, subnets(2));
  fabric.traffic(fabric.sidecar(A), hosts(2), 1000);
  const smrs = fabric.requestsOfKind("smr", A);
  router.succeed({ planned: true, changes: { database: [entry(subnets(1)[0], ETR)] } });
  fabric.world.run(500);
  assert.deepEqual(Array.from(registrationRows(fabric.server.agent), ({ eid }) => eid), subnets(1));
  assert.deepEqual([...new Set(smrs.map(({ eid }) => eid))], [subnets(2)[1], "198.51.100.1/32"]);
});

Deno.test("a Map-Server role that a restart adds copies from its sibling, as at any start", () => {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, subnets(2));
  const a = fabric.sidecar(A);
  a.succeed({
    planned: true,
    changes: { server: { ...fabric.server.config.server, siblings: [SERVER] } },
  });
  fabric.world.run(500);
  assert.equal(a.status.server.registrations, 2);
});

Deno.test("a note that cannot be read is logged, and the rest is taken", () => {
  const domain = new Domain();
  const [a, b] = [A, B].map((rloc) => domain.agent(rloc, { peers: false }));
  const pieces = feedOf(domain.warm(a).agent, true);
  const body = new TextEncoder().encode("[{");
  inherit(
    b.agent,
    pieces.toSpliced(
      -1,
      0,
      encodeFrame({ kind: 2, name: "peers", time: 0, body }),
      encodeFrame({ kind: 2, name: "shelf", time: 0, body }),
    ),
  ).start();
  assert.deepEqual([b.cached, b.logged("internal_error").length], [a.cached, 1]);
});

Deno.test("a hand-over of format 1 is read", () => {
  const domain = new Domain(null);
  const machine = domain.agent(A, {
    server: { sites: [{ name: "site", key: "k", prefixes: ["10.1.0.0/16"] }] },
  });
  const bytes = Deno.readFileSync(new URL("../fixtures/hand-over-v1.bin", import.meta.url));
  const transfer = inherit(machine.agent, [bytes]);
  transfer.start();
  assert.deepEqual([transfer.planned, standings(machine), machine.peers], [
    true,
    { "10.1.0.0/24": "confirmed", "10.1.1.0/24": "confirmed" },
    { [B]: "ready" },
  ]);
  assert.equal(machine.agent.itr.sidecar.advertiser.holds(eid("10.1.0.0/24")), true);
  assert.deepEqual(Array.from(registrationRows(machine.agent), ({ eid }) => eid), subnets(2));
});

Deno.test("a hand-over of a later format is refused, and one with unknown parts is read", () => {
  const domain = new Domain();
  const [a, b] = [
    domain.warm(domain.agent(A, { peers: false })),
    domain.agent(B, { peers: false }),
  ];
  const [greeting, ...frames] = feedOf(a.agent, true);
  assert.throws(
    () => inherit(b.agent, [greeting.with(11, 2)]),
    /format 2, and this release reads 1/,
  );
  const unknown = [1, 2, 99].map((kind) =>
    Uint8Array.of(kind, 1, 0, 0, 0, 1, ...new Uint8Array(8), 120, 7)
  );
  inherit(b.agent, [greeting, ...unknown, ...frames]).start();
  assert.deepEqual(b.cached, a.cached);
});
