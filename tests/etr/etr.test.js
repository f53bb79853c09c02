import assert from "node:assert/strict";
import { Key } from "../../src/wire/auth.ts";
import {
  decodeMapNotify,
  decodeMapRegister,
  encodeMapNotify,
  isSignedBy,
} from "../../src/wire/map-register.ts";
import { encodeMapRequest } from "../../src/wire/map-request.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { A, ETR, OTHER_ETR, SERVER, XTR } from "../support/domain.js";
import { Fabric, hosts, subnets } from "../support/fabric.js";
import {
  dataPacket,
  eid,
  entry,
  ip,
  nth,
  range,
  record,
  repliesIn,
  summary,
  typeOf,
} from "../support/messages.js";
import { MappingSystem, SITE } from "../support/registration.js";

const many = (count) => range(count, (index) => `${nth(index)}/24`);

Deno.test("an ETR registers with every Map-Server, packed to the MTU, jittered, with rising nonces", () => {
  const system = new MappingSystem();
  const second = system.world.agent({ rloc: "192.0.2.2", server: { sites: [SITE] } });
  const sent = system.world.record((each) => typeOf(each) === 3 && `${each.to}` === SERVER);
  system.realEtr(many(120), {}, {
    map_servers: [SERVER, "192.0.2.2"].map((address) => ({
      address,
      key: SITE.key,
      reliable: false,
    })),
  });
  system.world.run(5 * MINUTE);
  assert.deepEqual(
    [system.server, second].map(({ status }) => status.server),
    range(2, () => ({ registrations: 120, refused: 0, sessions: 0 })),
  );
  const messages = sent.map(({ bytes }) => decodeMapRegister(bytes));
  assert.deepEqual(messages.slice(0, 3).map(({ records }) => records.length), [50, 50, 20]);
  assert.ok(sent.every(({ bytes }) => bytes.length + 28 <= 1500));
  assert.ok(messages.every(({ nonce }, index) => index === 0 || nonce > messages[index - 1].nonce));
  const periods = range(4, (round) => sent[3 * round + 3].at - sent[3 * round].at);
  assert.ok(
    periods.every((period) => period >= 45_000 && period <= 60_000) && new Set(periods).size === 4,
  );
});

Deno.test("an unanswered Map-Register is repeated with a growing wait", () => {
  const system = new MappingSystem();
  system.server.kill();
  const sent = system.world.record((each) => typeOf(each) === 3);
  system.realEtr(many(1));
  system.world.run(10_000);
  assert.equal(sent.length, 4);
  assert.ok(range(3).every((index) => sent[index + 1].at - sent[index].at >= 1000 * 2 ** index));
});

Deno.test("an ETR answers RLOC probes for its own prefixes only", () => {
  const system = new MappingSystem();
  const etr = system.realEtr(many(1));
  for (const asked of ["10.0.0.0/24", "11.0.0.0/8"]) {
    system.xtr.send(
      etr,
      encodeMapRequest({ nonce: 3n, itrRlocs: [ip(XTR)], eids: [eid(asked)], probe: true }),
    );
  }
  system.world.run(10);
  const [{ probe, records: [{ locators }] }, ...others] = repliesIn(system.xtr.messages);
  assert.deepEqual([probe, locators.list()[0].probed, locators.list()[0].local, others], [
    true,
    true,
    true,
    [],
  ]);
});

Deno.test("a changed mapping is announced by SMR to those that asked for it", () => {
  const system = new MappingSystem();
  const etr = system.realEtr(many(1));
  const a = system.agent(A);
  system.world.run(500);
  system.warm(a);
  etr.reload({ database: [entry("10.0.0.0/24", [ETR, OTHER_ETR])] });
  system.world.run(1000);
  assert.deepEqual(system.ask(a, "10.0.0.1")[0].records.map(summary), [
    `10.0.0.0/24 ${ETR} ${OTHER_ETR}`,
  ]);
  assert.equal(a.counters.smrs_received, 1);
});

Deno.test("a router that has only sent packets hears of a withdrawal in both forms of SMR", () => {
  const fabric = new Fabric();
  const router = fabric.router(ETR, subnets(2));
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.xtr.tunnel(router, dataPacket(hosts(1)[0], { source: "198.51.100.7" }));
  fabric.world.run(10);
  router.reload({ database: [entry(subnets(2)[0], ETR)] });
  fabric.world.run(1000);
  assert.deepEqual(smrs.map(({ eid }) => eid), [subnets(2)[1], "198.51.100.7/32"]);
});

Deno.test("an ETR deregisters at shutdown, over UDP or in its session, unless told not to", () => {
  for (const [link, left] of [[{ reliable: false }, 0], [{}, 0], [{ deregister: false }, 100]]) {
    const system = new MappingSystem();
    const etr = system.realEtr(many(100), link);
    system.world.run(1000);
    assert.equal(system.server.status.server.registrations, 100);
    etr.stop();
    system.world.run(100);
    assert.equal(system.server.status.server.registrations, left);
  }
});

Deno.test("an unsolicited Map-Notify is acknowledged, if it is signed; a repeated solicited one is not", () => {
  const system = new MappingSystem();
  const sent = system.world.record((each) => [4, 5].includes(typeOf(each)));
  const etr = system.realEtr(many(1), { reliable: false });
  system.world.run(100);
  const unsolicited = (key) =>
    key.sign(
      encodeMapNotify({
        nonce: 9n,
        auth: key.blank(),
        records: [record("10.0.0.0/24", OTHER_ETR)],
      }),
    );
  for (
    const bytes of [sent.pop().bytes, unsolicited(new Key("wrong")), unsolicited(new Key(SITE.key))]
  ) {
    etr.receive({ from: ip(SERVER), port: 4342, bytes });
  }
  const acks = sent.map(({ bytes }) => [bytes, decodeMapNotify(bytes)]);
  assert.deepEqual(
    acks.map(([bytes, ack]) => [ack.ack, ack.nonce, isSignedBy(new Key(SITE.key), bytes, ack)]),
    [[true, 9n, true]],
  );
  assert.deepEqual([etr.drops.unknown_nonce, etr.drops.bad_auth], [1, 1]);
});
