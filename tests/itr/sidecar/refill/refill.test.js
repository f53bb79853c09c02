import assert from "node:assert/strict";
import { verdictOn } from "../../../../src/control/problems.ts";
import { MAX_USED, Usage } from "../../../../src/itr/sidecar/refill/usage.ts";
import { Prefix } from "../../../../src/wire/prefix.ts";
import { A, B, Domain, ETR, flat, OTHER_ETR, SERVER, XTR } from "../../../support/domain.js";
import { DroppingXtr } from "../../../support/dropping-xtr.js";
import { Fabric, hosts, subnets } from "../../../support/fabric.js";
import { eid, entry, hex, ip, nth, range, summary } from "../../../support/messages.js";

const REFILL = { xtr: { addresses: [XTR], refill: true } };
const all = (count) => range(count, (index) => nth(index, 1));
const shuffled = (list) => list.map((_, index) => list[index * 389 % list.length]);

/** An xTR that has used `count` prefixes through a sidecar. */
function used(count, { readsChains, mappings = flat(count), ...config } = {}) {
  const domain = new Domain(mappings);
  const a = domain.agent(A, { ...REFILL, ...config });
  const xtr = new DroppingXtr(domain, a, readsChains);
  assert.equal(xtr.sweep(all(count)), count);
  assert.ok(xtr.replies.every(({ records, more }) => records.length === 1 && !more));
  return { domain, a, xtr };
}

Deno.test("a cold xTR drops one packet for each full reply, with the mapping system down", () => {
  for (
    const [config, least, most] of [
      [{ xtr: { addresses: [XTR] } }, 1000, 1000],
      [{}, 20, 26],
      [{ readsChains: true }, 2, 15],
    ]
  ) {
    const { domain, xtr } = used(1000, config);
    domain.server.kill();
    for (const order of [all(1000), shuffled(all(1000)), all(1000).reverse()]) {
      domain.world.run(3000);
      xtr.restart();
      const dropped = xtr.sweep(order);
      assert.ok(dropped >= least && dropped <= most, `${dropped} were dropped`);
      assert.ok(xtr.replies.every(({ size }) => size + 28 <= domain.world.mtu));
      const last = new Map(xtr.replies.map((reply) => [reply.nonce, reply]));
      assert.ok(xtr.replies.every((each) => each.more === (last.get(each.nonce) !== each)));
    }
  }
});

Deno.test("the answer comes first, and then the most used, by requests and by packets", () => {
  const { domain, a, xtr } = used(200);
  for (const _ of range(20)) domain.send(a, nth(70, 1));
  for (const index of [150, 150, 150, 120]) xtr.ask(nth(index, 1));
  domain.world.run(5000);
  xtr.restart();
  xtr.sweep([nth(5, 1)]);
  assert.deepEqual(
    xtr.replies[0].records.slice(0, 4).map(({ eid }) => `${eid}`),
    [5, 70, 150, 120].map((index) => `${nth(index)}/24`),
  );
});

Deno.test("an xTR gets only what it has used itself", () => {
  const other = "192.0.2.66";
  const { domain, a, xtr } = used(3, {
    mappings: flat(9),
    xtr: { addresses: [XTR, other], refill: true },
  });
  for (const host of all(9)) domain.ask(a, host, {}, { from: domain.stranger });
  xtr.restart();
  xtr.sweep(all(1));
  assert.deepEqual([...xtr.entries.values()].map(({ eid }) => `${eid}`).sort(), [
    "10.0.0.0/24",
    "10.0.1.0/24",
    "10.0.2.0/24",
  ]);
});

Deno.test("repeats, SMRs, refreshes and new prefixes are no sign of a loss", () => {
  const { domain, a, xtr } = used(5, { mappings: flat(9, { ttl: "20m" }) });
  xtr.ask(nth(4, 1));
  domain.world.run(5000);
  domain.ask(a, nth(1, 1), { smrInvoked: true }, { wait: 200 });
  xtr.sweep([nth(7, 1)]);
  domain.world.run(18 * 60_000);
  for (const host of all(5)) xtr.ask(host);
  domain.world.run(1000);
  assert.deepEqual([a.counters.refills, a.counters.refill_records_sent], [0, 0]);
});

Deno.test("a router that keeps asking for one mapping costs one full reply", () => {
  const { domain, a, xtr } = used(300);
  xtr.replies.length = 0;
  for (const _ of range(30)) {
    domain.world.run(2000);
    xtr.ask(nth(1, 1));
  }
  assert.equal(xtr.replies.filter(({ records }) => records.length > 1).length, 1);
  assert.equal(a.counters.refills, 1);
});

Deno.test("no message has a covering prefix without its more-specifics", () => {
  const mappings = range(40).flatMap((index) => [
    entry(`10.${index}.0.0/16`, ETR),
    ...range(
      index % 8 === 0 ? 90 : index % 8,
      (inner) => entry(`10.${index}.${inner + 1}.0/24`, OTHER_ETR),
    ),
  ]);
  const domain = new Domain(mappings);
  const a = domain.agent(A, { ...REFILL, resolvers: [{ address: SERVER }] });
  const xtr = new DroppingXtr(domain, a, true);
  domain.world.run(1000);
  const outer = range(40, (index) => `10.${index}.200.1`);
  xtr.sweep(outer);
  xtr.restart();
  assert.equal(xtr.sweep(outer), 2);
  for (const { records } of xtr.replies) {
    const listed = records.map(({ eid }) => `${eid}`);
    assert.equal(new Set(listed).size, listed.length);
    for (const inner of mappings) {
      const covered = records.some((record) => record.eid.covers(eid(inner.eid)));
      assert.ok(!covered || listed.includes(inner.eid), `${inner.eid} is missing`);
    }
  }
});

Deno.test("a change of a refilled mapping reaches the xTR, from an agent that it never asked for it", () => {
  const fabric = new Fabric();
  const [old, next] = [[ETR, subnets(3)], [OTHER_ETR, []]].map(([rloc, prefixes]) =>
    fabric.router(rloc, prefixes)
  );
  const config = { ...REFILL, resolvers: [{ address: SERVER }] };
  const [a, b] = [A, B].map((rloc) => fabric.sidecar(rloc, config));
  const xtr = new DroppingXtr(fabric, a);
  fabric.world.run(1000);
  xtr.sweep(hosts(3));
  a.kill();
  xtr.resolver = b;
  xtr.restart();
  assert.equal(xtr.sweep(hosts(3)), 1);
  const smrs = fabric.requestsOfKind("smr", XTR);
  next.holds(subnets(3).slice(2));
  old.holds(subnets(2));
  fabric.world.run(900);
  assert.deepEqual([...new Set(smrs.map(({ from, eid }) => `${from} ${eid}`))], [
    `${B} 10.1.2.0/24`,
  ]);
});

Deno.test("an xTR that ignores SMRs is sent the change itself, but only with refill", () => {
  for (const refill of [true, false]) {
    const fabric = new Fabric();
    const [old, next] = [[ETR, subnets(2)], [OTHER_ETR, []]].map(([rloc, prefixes]) =>
      fabric.router(rloc, prefixes)
    );
    const a = fabric.sidecar(A, {
      xtr: { addresses: [XTR], refill },
      resolvers: [{ address: SERVER }],
    });
    const xtr = new DroppingXtr(fabric, a);
    xtr.sweep(hosts(2));
    xtr.restart();
    next.holds(subnets(1));
    old.holds([]);
    fabric.world.run(4500);
    assert.deepEqual(
      [...new Set(xtr.replies.map(({ records: [first] }) => `${summary(first)} ${first.ttl > 0}`))]
        .sort(),
      refill ? [`10.1.0.0/24 ${OTHER_ETR} true`, "10.1.1.0/24 false"] : [],
    );
    fabric.world.run(30_000);
    const sent = xtr.replies.length;
    fabric.world.run(300_000);
    assert.equal(xtr.replies.length, sent);
  }
});

const EVENTS = {
  "a crash under a supervisor": ({ a }) => a.succeed(),
  "a hand-over": ({ a }) => a.succeed({ planned: true }),
  "a restart with state_dir": ({ a }) => a.stop().start(),
  "a restart without files, beside a peer": ({ a, domain }) => {
    domain.agent(B, REFILL);
    domain.world.run(2000);
    a.kill().start();
  },
  "a reload that turns refill on": ({ a }) => a.reload(REFILL),
};

for (const [name, event] of Object.entries(EVENTS)) {
  Deno.test(`what the xTR has used is known after ${name}`, () => {
    const refill = !name.includes("reload");
    const cast = used(300, { state_dir: "state", xtr: { addresses: [XTR], refill } });
    cast.domain.server.kill();
    event(cast);
    cast.domain.world.run(3000);
    cast.xtr.restart();
    const dropped = cast.xtr.sweep(all(300), 120);
    assert.ok(dropped <= 7, `${dropped} were dropped`);
  });
}

Deno.test("what is refilled for a minute in an outage is refilled again, and at last for good", () => {
  const { domain, a, xtr } = used(300, { state_dir: "state" });
  domain.server.kill();
  a.stop().start();
  domain.world.run(3000);
  xtr.restart();
  for (const _ of range(3)) {
    const dropped = xtr.sweep(all(300));
    assert.ok(dropped >= 6 && dropped <= 8, `${dropped} were dropped`);
    assert.deepEqual([...new Set(xtr.entries.values().map(({ ttl }) => ttl))], [1]);
    domain.world.run(61_000);
  }
  domain.server.start();
  domain.world.run(5000);
  assert.ok(xtr.sweep(all(300)) <= 8);
  domain.world.run(3_600_000);
  assert.equal(xtr.sweep(all(300)), 0);
});

Deno.test("an xTR that was away for longer than its TTLs is refilled with what is asked for anew", () => {
  const { domain, xtr } = used(300, { mappings: flat(300, { ttl: "5m" }) });
  domain.world.run(20 * 60_000);
  xtr.restart();
  const dropped = xtr.sweep(all(300), 200);
  assert.ok(dropped <= 12, `${dropped} were dropped`);
});

Deno.test("peers that share what was used fall silent", () => {
  const { domain, a, xtr } = used(50);
  const b = domain.agent(B, REFILL);
  xtr.restart();
  xtr.sweep(all(50));
  const revisions = () =>
    [a, b].map(({ agent }) => agent.itr.sidecar.refiller.xtrs[0].usage.revision);
  const before = revisions();
  domain.world.run(5000);
  assert.deepEqual([revisions(), b.status.xtr.routers[0].used], [before, 50]);
});

Deno.test("the table of uses is bounded, keeps the most used, and forgets the idle", () => {
  const usage = new Usage(ip(XTR));
  const prefix = (index) => new Prefix(0, 4, 32, index);
  for (const _ of range(3)) usage.asked(prefix(7), 0);
  for (const index of range(MAX_USED + 5000)) usage.asked(prefix(index), 0);
  assert.equal(usage.table.size, MAX_USED);
  assert.ok(usage.table.prefixOf(usage.ranked(() => true, 0)[0]).equals(prefix(7)));
  Array.from(usage.removeUnused(15 * 86_400_000));
  assert.equal(usage.table.size, 0);
});

Deno.test("version-1 uses open whole, and are written in the documented layout", () => {
  const fixture = Deno.readFileSync(new URL("../../../fixtures/xtr-usage-v1.bin", import.meta.url));
  const domain = new Domain([...flat(2), entry("[7]2001:db8::/32", ETR)]);
  const a = domain.agent(A, { ...REFILL, state_dir: "state", resolvers: [{ address: SERVER }] });
  a.kill().disk = { "xtr-usage.snapshot": fixture };
  a.start().save();
  assert.deepEqual(a.disk["xtr-usage.snapshot"].subarray(0, -4), fixture.subarray(0, -4));
  const first = hex(`0001c000020a 18 00010a000000 3ff0000000000000 c0b3880000000000
    c0b3880000000000 41949921e0000000 00 00000001`);
  assert.deepEqual(fixture.subarray(20, 20 + first.length), first);
  domain.world.run(1000);
  assert.deepEqual(domain.ask(a, "10.0.0.1")[0].records.map(summary), [
    `10.0.0.0/24 ${ETR}`,
    `[7]2001:db8::/32 ${ETR}`,
    `10.0.1.0/24 ${ETR}`,
  ]);
});

Deno.test("doctor suggests refill only for an xTR that asks and sends no packets", () => {
  const suggests = ({ status }) =>
    verdictOn(status).notes.some(({ remedy }) => remedy.includes("xtr.refill"));
  const { domain, a } = used(2, { xtr: { addresses: [XTR] } });
  assert.deepEqual([suggests(a), suggests(used(2).a), suggests(domain.agent(B))], [
    true,
    false,
    false,
  ]);
  domain.send(a, nth(0, 1));
  domain.world.run(10);
  assert.equal(suggests(a), false);
});

Deno.test("a refilled mapping that nobody would announce a change of is asked for until it expires", () => {
  for (const [resolver, polls] of [[{ bulk: false }, true], [{ bulk: true }, false]]) {
    const mappings = flat(300, { ttl: "2h" });
    const { domain, a, xtr } = used(300, {
      mappings,
      resolvers: [{ address: SERVER, ...resolver }],
    });
    domain.world.run(2000);
    xtr.restart();
    xtr.sweep(all(300));
    const requests = domain.requestsTo(SERVER);
    const announced = domain.world.record(({ to }) => `${to}` === XTR);
    for (const [wait, index, within] of [[10_000, 7, 9000], [3_600_000, 8, 64_000]]) {
      domain.world.run(wait);
      announced.length = 0;
      mappings[index] = entry(`${nth(index)}/24`, OTHER_ETR, { ttl: "2h" });
      domain.server.reload({ server: { ...domain.server.config.server, mappings } });
      domain.world.run(within);
      assert.ok(announced.length > 0, `no SMR for change ${index}`);
      domain.world.run(20_000);
    }
    assert.equal(requests.length > 300 * 60, polls);
    assert.ok(requests.length < 300 * 100);
    assert.equal(a.status.xtr.routers[0].polled > 250, polls);
    domain.world.run(3 * 3_600_000);
    requests.length = 0;
    domain.world.run(600_000);
    assert.equal(requests.length, 0);
  }
});
