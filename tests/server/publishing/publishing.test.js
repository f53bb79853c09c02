/** RFC 9437 sections 5 and 6, at the Map-Server. */

import assert from "node:assert/strict";
import { subscriptionRows } from "../../../src/control/subscriptions.ts";
import { NO_ADDRESS } from "../../../src/wire/afi.ts";
import { Action } from "../../../src/wire/record.ts";
import { A, B, Domain, ETR, flat, OTHER_ETR, STRANGER, XTR } from "../../support/domain.js";
import { Fabric, subnets } from "../../support/fabric.js";
import { entry, hex, ip, nth, range } from "../../support/messages.js";
import { PUBLISHES, ScriptedSubscriber, subscribes } from "../../support/pubsub.js";

const [FIRST] = subnets(1);
const at = (nonce, prefix, locator) => `${nonce}: ${prefix} ${locator} for 1440`;
const REMOVE = { itrRlocs: [NO_ADDRESS] };

/** A subscriber to 10.1.0.0/24, with nonce 100. */
function subscribed(server = {}) {
  const fabric = new Fabric({ ...PUBLISHES, ...server }, { state_dir: "state" });
  const [old, next] = [[ETR, subnets(2)], [OTHER_ETR, []]].map(([rloc, prefixes]) =>
    fabric.router(rloc, prefixes)
  );
  const xtr = new ScriptedSubscriber(fabric, fabric.xtr);
  assert.deepEqual(xtr.subscribe("10.1.0.1", 100n), [at(100, FIRST, ETR)]);
  const move = () => {
    old.holds(subnets(2).slice(1));
    next.holds([FIRST]);
  };
  return { fabric, old, next, xtr, move };
}

/** Static mappings, which `change` replaces. */
function withStatic(mappings) {
  const domain = new Domain(null);
  const server = domain.world.agent({
    rloc: "192.0.2.1",
    state_dir: "state",
    server: { ...PUBLISHES, mappings },
  });
  const change = (mappings) => server.reload({ server: { ...PUBLISHES, mappings } });
  return { domain, server, change, xtr: new ScriptedSubscriber(domain, domain.xtr) };
}

Deno.test("changes, more-specifics and withdrawals are published, each with the next nonce", () => {
  const { old, next, xtr } = subscribed();
  next.holds(["10.1.0.128/25", "10.1.9.0/24"]);
  assert.deepEqual(xtr.hears(), [at(101, "10.1.0.128/25", OTHER_ETR)]);
  next.holds([]);
  assert.deepEqual(xtr.hears(), ["102: 10.1.0.128/25 for 0"]);
  old.holds([]);
  assert.deepEqual(xtr.hears(), [`103: ${FIRST} for 0`]);
  next.holds([FIRST]);
  assert.deepEqual(xtr.hears(600_000), [at(104, FIRST, OTHER_ETR)]);
});

Deno.test("a subscription to an EID without a mapping hears of one, for 15 minutes", () => {
  for (const [wait, expected] of [[14, [at(8, "10.1.9.0/24", OTHER_ETR)]], [17, []]]) {
    const { next, xtr } = subscribed();
    assert.deepEqual(xtr.subscribe("10.1.9.1", 7n), ["7: 10.1.8.0/21 for 1"]);
    xtr.hears(wait * 60_000);
    next.holds(["10.1.9.0/24"]);
    assert.deepEqual(xtr.hears(), expected);
  }
});

Deno.test("a subscription to a whole instance hears of everything, many records to a message", () => {
  const { change, xtr } = withStatic(flat(1));
  xtr.subscribe("0.0.0.0/0", 1n);
  change(flat(1000));
  const messages = xtr.gets(1000);
  assert.deepEqual(
    messages.map(({ nonce }) => nonce),
    range(messages.length, (index) => BigInt(index + 2)),
  );
  assert.equal(
    new Set(messages.flatMap(({ records }) => records.map(({ eid }) => `${eid}`))).size,
    999,
  );
  assert.ok(messages.length <= 21);
});

Deno.test("a publication never covers more than was subscribed to, nor omits a more-specific", () => {
  const family = (locator) => [entry("10.0.0.0/8", locator), ...flat(200)];
  const { change, xtr } = withStatic(family(ETR));
  assert.deepEqual(xtr.subscribe("10.200.0.1", 1n), [at(1, "10.128.0.0/9", ETR)]);
  xtr.subscribe("0.0.0.0/0", 50n);
  change(family(OTHER_ETR));
  assert.deepEqual(xtr.hears().sort(), [at(2, "10.128.0.0/9", OTHER_ETR), "51: 10.0.0.0/8 for 0"]);
});

Deno.test("a mapping that lapses under a default is withdrawn, and does not seem to move there", () => {
  const { fabric, xtr } = subscribed({ mappings: [entry("0.0.0.0/0", OTHER_ETR)] });
  const sites = [{ name: "site", key: "site", prefixes: ["10.10.0.0/16"] }];
  fabric.server.reload({ server: { ...fabric.server.config.server, sites } });
  assert.deepEqual(xtr.hears(), [`101: ${FIRST} for 0`]);
});

Deno.test("each record with the N bit is confirmed, and the others are answered", () => {
  const { xtr } = withStatic(flat(3));
  const heard = xtr.subscribe(range(3, (index) => nth(index, 1)), 5n, {
    notify: [true, false, true],
  });
  assert.deepEqual([...heard, ...xtr.hears(10_000)], [
    at(5, "10.0.0.0/24", ETR),
    at(5, "10.0.2.0/24", ETR),
    "plain",
  ]);
});

Deno.test("strangers, a missing xTR-ID and what is over a limit get a plain Map-Reply", () => {
  const limited = [{ max_subscriptions: 1 }, {
    subscribers: [{ ...PUBLISHES.subscribers[0], max_subscriptions: 1 }],
  }];
  for (const limit of limited) {
    const { fabric, xtr } = subscribed(limit);
    const stranger = new ScriptedSubscriber(fabric, fabric.stranger, 2);
    assert.deepEqual(xtr.subscribe("10.1.1.1", 1n), ["plain"]);
    assert.deepEqual(xtr.subscribe("10.1.0.1", 101n), [at(101, FIRST, ETR)]);
    assert.deepEqual(xtr.subscribe("10.1.0.1", 102n, { identity: undefined }), ["plain"]);
    assert.deepEqual(stranger.subscribe("10.1.0.1", 1n), ["plain"]);
    stranger.subscribe("10.1.0.1", 200n, { itrRlocs: [ip(XTR)], identity: xtr.identity });
    xtr.subscribe("10.1.0.1", 201n, { itrRlocs: [ip(STRANGER)] });
    assert.deepEqual(stranger.hears(), ["plain"]);
    assert.equal(fabric.server.counters.subscriptions_declined, 5);
    assert.match(
      fabric.server.logged("subscription_problem").join(),
      /max_subscriptions.*192\.0\.2\.66 is not in/,
    );
  }
});

Deno.test("a nonce that has not grown is dropped, also after the subscription has gone", () => {
  const { fabric, xtr, move } = subscribed();
  assert.deepEqual([xtr.subscribe("10.1.0.1", 100n), xtr.subscribe(FIRST, 99n, REMOVE)], [[], []]);
  assert.deepEqual(xtr.subscribe("10.1.0.2", 3n), [at(3, FIRST, ETR)], "another host");
  assert.deepEqual(xtr.subscribe(FIRST, 101n, REMOVE), [`101: ${FIRST} for 0`]);
  assert.deepEqual([xtr.subscribe(FIRST, 101n), xtr.subscribe(FIRST, 102n, REMOVE)], [[], []]);
  move();
  assert.deepEqual([xtr.hears(), fabric.server.drops.replayed_subscription], [[], 3]);
});

Deno.test("a more-specific can be left out of a subscription, and taken in again", () => {
  const { next, xtr } = subscribed();
  xtr.subscribe("10.1.0.128/25", 1n, REMOVE);
  next.holds(["10.1.0.128/25", "10.1.0.0/26"]);
  assert.deepEqual(xtr.hears(), [at(101, "10.1.0.0/26", OTHER_ETR)]);
  xtr.subscribe("10.1.0.128/25", 2n);
  next.holds(["10.1.0.0/26"]);
  assert.deepEqual(xtr.hears().sort(), ["102: 10.1.0.128/25 for 0", "3: 10.1.0.128/25 for 0"]);
});

Deno.test("a publication is repeated as RFC 9301 says, and then the subscriber is told that it is out", () => {
  const { fabric, next, xtr } = subscribed();
  xtr.acknowledges = false;
  next.holds(["10.1.0.0/26"]);
  const messages = xtr.gets(120_000);
  assert.deepEqual(messages.map(({ at }) => Math.floor((at - messages[0].at) / 3000) * 3), [
    0,
    3,
    6,
    9,
    15,
    27,
    51,
    54,
  ]);
  const { nonce, records: [{ action, locators }] } = messages.at(-1);
  assert.deepEqual([nonce, action, locators.count], [101n, Action["drop-auth-failure"], 0]);
  assert.equal(fabric.server.status.server.subscriptions, 0);
});

Deno.test("a subscriber that never acknowledges stays, and a change does not wait behind a repeat", () => {
  const { change, xtr } = withStatic(flat(1));
  xtr.acknowledges = false;
  xtr.subscribe(nth(0, 1), 1n);
  change([entry("10.0.0.0/24", OTHER_ETR)]);
  assert.deepEqual(xtr.hears(20), [at(2, "10.0.0.0/24", OTHER_ETR)]);
  xtr.hears(600_000);
  change(flat(1));
  assert.deepEqual(xtr.hears(20), [at(3, "10.0.0.0/24", ETR)]);
});

const RESTARTS = {
  "a crash under a supervisor": (server) => server.succeed(),
  "a hand-over": (server) => server.succeed({ planned: true }),
  "a restart with state_dir": (server) => server.stop().start(),
};

for (const [name, restart] of Object.entries(RESTARTS)) {
  Deno.test(`subscriptions, and what they are owed, outlast ${name}`, () => {
    const { server, change, xtr } = withStatic(flat(2));
    for (const index of range(2)) xtr.subscribe(nth(index, 1), 1n);
    xtr.acknowledges = false;
    change([flat(1)[0], entry("10.0.1.0/24", OTHER_ETR)]);
    xtr.hears();
    xtr.acknowledges = true;
    restart(server);
    assert.deepEqual(xtr.hears(5000), [at(4098, "10.0.1.0/24", OTHER_ETR)]);
    change(range(2, (index) => entry(`${nth(index)}/24`, OTHER_ETR)));
    assert.deepEqual(xtr.hears(), [at(4097, "10.0.0.0/24", OTHER_ETR)]);
  });
}

Deno.test("a reload that takes a subscriber away ends its subscriptions", () => {
  const { fabric, xtr, move } = subscribed();
  fabric.server.reload({ server: { ...fabric.server.config.server, subscribers: [] } });
  move();
  assert.deepEqual([xtr.hears(), [...subscriptionRows(fabric.server.agent)]], [[], []]);
});

Deno.test("an xTR subscribes through its sidecar", () => {
  const { fabric, xtr, next } = subscribed();
  const a = fabric.sidecar(A);
  assert.deepEqual([...xtr.subscribe("10.1.1.1", 7n, {}, a), ...xtr.hears(2000)], [
    at(7, "10.1.1.0/24", ETR),
  ]);
  next.holds(["10.1.1.0/25"]);
  assert.deepEqual(xtr.hears(), [at(8, "10.1.1.0/25", OTHER_ETR)]);
});

const HUGE = 1n << 62n;
const AS_VICTIM = {
  "removes it": (other) => other.subscribe(FIRST, HUGE, REMOVE),
  "leaves a host out of it": (other) => other.subscribe("10.1.0.7", HUGE, REMOVE),
  "subscribes at its own address": (other) => other.subscribe("10.1.0.1", HUGE),
  "subscribes at the victim's address": (other) =>
    other.subscribe("10.1.0.1", HUGE, { itrRlocs: [ip(XTR)] }),
  "uses up a nonce": (other) => {
    other.subscribe("10.1.0.1", HUGE);
    other.subscribe("10.1.0.1", HUGE + 1n, REMOVE);
  },
};

for (const [what, act] of Object.entries(AS_VICTIM)) {
  Deno.test(`a subscription stays when another subscriber names its xTR-ID and ${what}`, () => {
    const { fabric, xtr, next } = subscribed();
    act(new ScriptedSubscriber(fabric, fabric.world.station(A)));
    next.holds(["10.1.0.7/32"]);
    assert.ok(xtr.hears().includes(at(101, "10.1.0.7/32", OTHER_ETR)));
    assert.match(xtr.subscribe("10.1.0.1", 200n).join(), /^200: /);
  });
}

Deno.test("no other subscriber can have Map-Notifies sent to an agent", () => {
  const { fabric, xtr } = subscribed();
  fabric.sidecar(A, subscribes());
  fabric.world.run(1000);
  const rows = () => [...subscriptionRows(fabric.server.agent)].map(({ peer }) => peer);
  xtr.subscribe("10.1.1.1", HUGE, { itrRlocs: [ip(A)] });
  assert.deepEqual([rows(), fabric.server.counters.subscriptions_declined], [[XTR], 1]);
});

Deno.test("a subscriber cannot use up another's share by naming its address", () => {
  const subscribers = [{ ...PUBLISHES.subscribers[0], max_subscriptions: 2 }];
  const { fabric, xtr } = subscribed({ subscribers });
  const other = new ScriptedSubscriber(fabric, fabric.world.station(A), 2);
  other.subscribe("10.1.1.1", 1n, { itrRlocs: [ip(XTR)] });
  assert.equal(xtr.subscribe("10.1.1.1", 7n).at(-1), at(7, "10.1.1.0/24", ETR));
});

for (const [name, restart] of Object.entries(RESTARTS)) {
  Deno.test(`what an xTR has subscribed to through its sidecar is still its own after ${name}`, () => {
    const { fabric, xtr } = subscribed();
    const a = fabric.sidecar(A);
    xtr.subscribe("10.1.1.1", 7n, {}, a);
    restart(fabric.server);
    xtr.hears(2000);
    const count = () => [...subscriptionRows(fabric.server.agent)].length;
    new ScriptedSubscriber(fabric, fabric.world.station(B)).subscribe("10.1.1.1", HUGE, REMOVE);
    assert.equal(count(), 2);
    xtr.subscribe("10.1.1.1", HUGE, REMOVE, a);
    assert.equal(count(), 1);
  });
}

Deno.test("a subscription through a sidecar is stored with both addresses", () => {
  const { fabric, xtr } = subscribed();
  xtr.subscribe("10.1.1.1", 7n, {}, fabric.sidecar(A));
  fabric.server.save();
  const way = hex("0001c000020a 10f6  4003 0000 0100 0008 0000 0001c000020b  0000000000000007");
  assert.ok(fabric.server.disk["subscriptions.snapshot"].toHex().includes(way.toHex()));
});

Deno.test("version-1 subscriptions open whole, and are written in the documented layout", () => {
  const fixture = Deno.readFileSync(
    new URL("../../fixtures/subscriptions-v1.bin", import.meta.url),
  );
  const { server } = withStatic([...flat(1), entry("[7]2001:db8::/32", ETR)]);
  server.kill().disk = { "subscriptions.snapshot": fixture };
  server.start().save();
  assert.deepEqual(server.disk["subscriptions.snapshot"].subarray(0, -4), fixture.subarray(0, -4));
  assert.deepEqual(
    [...subscriptionRows(server.agent)].map((
      { instance, eid, peer, expires_in },
    ) => [instance, eid, peer, expires_in]),
    [[0, "10.0.0.0/24", XTR, 86_400], [7, "::/0", XTR, null]],
  );
  const first = hex(`${"01".repeat(16)} 0001c000020a 10f6 0000 0000000000000064 4194997000000000
    00000001 02 01 18 00010a000000 20 00010a000001 19 00010a000080`);
  assert.deepEqual(fixture.subarray(20, 20 + first.length), first);
});
