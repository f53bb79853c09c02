/** What the Map-Server answers when several ETRs, or none, have a prefix. */

import assert from "node:assert/strict";
import { decodeMapNotify, encodeMapNotify, isSignedBy } from "../../src/wire/map-register.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { MessageType } from "../../src/wire/types.ts";
import { BulkProbe } from "../support/bulk.js";
import { ETR, OTHER_ETR } from "../support/domain.js";
import { Fabric, FORWARDING, hosts, PROXY_ETR, SITE, subnets } from "../support/fabric.js";
import { entry, range, summary, typeOf } from "../support/messages.js";

const [SUBNET] = subnets(1);
const [HOST] = hosts(1);
const MOBILE = `${HOST}/32`;

/** All that many requests are answered with, since the Map-Server may pick an ETR at random. */
const answers = (fabric, host = HOST) => [
  ...new Set(range(12, () => fabric.answer(fabric.server, host, 10))),
];
const notifiesTo = ({ world }, address) =>
  world.record((each) => `${each.to}` === address && typeOf(each) === MessageType.mapNotify);

Deno.test("a covering record hides the space of a site that has not registered for a minute at most", () => {
  const fabric = new Fabric({ mappings: [entry("0.0.0.0/0", PROXY_ETR)] });
  assert.deepEqual([HOST, "11.0.0.1"].flatMap((host) => answers(fabric, host)), [
    `0.0.0.0/0 ${PROXY_ETR} for 1`,
    `11.0.0.0/8 ${PROXY_ETR} for 1440`,
  ]);
  const probe = new BulkProbe(fabric.xtr, fabric.server).request(1);
  fabric.world.run(50);
  assert.deepEqual(probe.replies[0].records.map(({ ttl }) => ttl), [1]);

  const sites = [["outer", "10.0.0.0/8"], ["inner", SITE]]
    .map(([name, prefix]) => ({ name, key: "site", prefixes: [prefix], proxy_reply: false }));
  const nested = new Fabric({ sites });
  nested.plainEtr(ETR, ["10.0.0.0/8"], { proxyReply: false });
  assert.deepEqual([HOST, "10.200.0.1"].flatMap((host) => answers(nested, host)), [
    `10.0.0.0/8 ${ETR} for 1`,
    `10.128.0.0/9 ${ETR} for 1440`,
  ]);
});

Deno.test("an ETR whose session has died is left out if it has a twin, and else given for a minute", () => {
  for (const terms of [{}, { proxy_reply: true }, { merge: false }]) {
    const fabric = new Fabric();
    const [twin, dead] = [OTHER_ETR, ETR].map((rloc) => fabric.router(rloc, [SUBNET], { terms }));
    dead.kill();
    fabric.world.run(10);
    assert.deepEqual(answers(fabric), [`${SUBNET} ${OTHER_ETR} for 1440`]);
    twin.kill();
    fabric.world.run(10);
    assert.match(answers(fabric).join("\n"), /^10\.1\.0\.0\/24 .* for 1$/);
    dead.start();
    fabric.world.run(500);
    assert.deepEqual(answers(fabric), [`${SUBNET} ${ETR} for 1440`]);
  }
});

Deno.test("without the merge bit the latest move stands, however often, and the old ETR is told", () => {
  for (const proxyReply of [true, false]) {
    const fabric = new Fabric();
    const etrs = [ETR, OTHER_ETR].map((each) => fabric.plainEtr(each, [MOBILE], { proxyReply }));
    const told = [ETR, OTHER_ETR].map((each) => notifiesTo(fabric, each));
    for (const turn of range(6)) {
      const [now, before] = [turn % 2, 1 - turn % 2];
      told[before].length = 0;
      etrs[now].register();
      fabric.world.run(1000);
      assert.deepEqual(answers(fabric), [`${MOBILE} ${etrs[now].address} for 1440`]);
      const [{ bytes }] = told[before];
      const notify = decodeMapNotify(bytes);
      assert.deepEqual(notify.records.map(summary), [`${MOBILE} ${etrs[now].address}`]);
      assert.ok(isSignedBy(etrs[before].key, bytes, notify));
    }
  }
});

Deno.test("the periodic refreshes of the old ETR do not take a prefix back, unless the new one is gone", () => {
  for (const reliable of [true, false]) {
    const fabric = new Fabric();
    const terms = { merge: false, reliable };
    const old = fabric.router(ETR, [MOBILE], { terms });
    fabric.world.run(20_000);
    const next = fabric.router(OTHER_ETR, [MOBILE], { terms });
    for (const _ of range(30)) {
      fabric.world.run(10_000);
      assert.deepEqual(answers(fabric), [`${MOBILE} ${OTHER_ETR} for 1440`]);
    }
    assert.ok(old.counters.mapping_notifications_received > 0);
    next.stop();
    fabric.world.run(10);
    assert.deepEqual(answers(fabric), [`${MOBILE} ${ETR} for 1440`]);
  }
});

Deno.test("an unsolicited Map-Notify is repeated on the RFC's schedule until it is acknowledged", () => {
  for (const acknowledged of [false, true]) {
    const fabric = new Fabric();
    const old = fabric.plainEtr(ETR, [MOBILE]);
    const told = notifiesTo(fabric, ETR);
    fabric.plainEtr(OTHER_ETR, [MOBILE]);
    const ack = { ...decodeMapNotify(told[0].bytes), auth: old.key.blank(), ack: true };
    const bytes = old.key.sign(encodeMapNotify(ack));
    fabric.world.send(
      old.address,
      4342,
      fabric.server.address,
      4342,
      acknowledged ? bytes : bytes.with(20, ~bytes[20]),
    );
    fabric.world.run(2 * MINUTE);
    const times = told.map(({ at }) => Math.round((at - told[0].at) / 1000));
    assert.deepEqual(times, acknowledged ? [0] : [0, 3, 6, 9, 15, 27, 51]);
  }
});

Deno.test("the Map-Server answers itself if any ETR of the prefix asks for that", () => {
  for (const order of [[true, false], [false, true]]) {
    const fabric = new Fabric(FORWARDING);
    order.forEach((proxyReply, index) =>
      fabric.plainEtr([ETR, OTHER_ETR][index], [SUBNET], { proxyReply })
    );
    assert.equal(answers(fabric).length, 1);
    assert.equal(fabric.server.counters.map_requests_forwarded, 0);
  }
});

Deno.test("an ITR learns the locators of both ETRs, though neither asks for proxy replies", () => {
  const fabric = new Fabric(FORWARDING);
  const etrs = [ETR, OTHER_ETR].map((rloc) => fabric.router(rloc, [SUBNET]));
  assert.deepEqual(answers(fabric), [`${SUBNET} ${ETR} ${OTHER_ETR} for 1440`]);
  for (const etr of etrs) etr.reload({ database: [entry(SUBNET, [ETR, OTHER_ETR])] });
  fabric.world.run(100);
  assert.deepEqual(answers(fabric), [`${SUBNET} ${ETR} ${OTHER_ETR} for 1440`]);
  assert.equal(fabric.server.counters.map_requests_forwarded, 12, "now each knows both");
});

Deno.test("a follower hears of each change that its filters select, and why a prefix has gone", () => {
  const fabric = new Fabric({ registration_timeout: "5s" });
  const probe = new BulkProbe(fabric.xtr, fabric.server).request(1, "+follow", "10.1.0.0/23");
  fabric.world.run(50);
  const etr = fabric.plainEtr(ETR, subnets(3));
  etr.holds(subnets(1));
  fabric.world.run(6000);
  const heard = probe.replies.flatMap(({ records }) => records);
  assert.deepEqual(heard.map(({ eid, ttl, action }) => `${eid} ${ttl} ${action}`), [
    "10.1.0.0/24 1440 0",
    "10.1.1.0/24 1440 0",
    "10.1.1.0/24 0 0",
    "10.1.0.0/24 0 2",
  ]);
});

Deno.test("followers leave room for copies", () => {
  const fabric = new Fabric({}, { bulk: { max_transactions: 8 } });
  const probe = new BulkProbe(fabric.xtr, fabric.server);
  for (const id of range(8)) probe.request(id, "+follow");
  probe.request(8);
  fabric.world.run(50);
  assert.deepEqual([6, 7, 8].map((id) => probe.outcome(id).result), [undefined, 3, 0]);
});
