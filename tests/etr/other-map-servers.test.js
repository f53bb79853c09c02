/** Registration with Map-Servers that behave as lispers.net and Open Overlay Router do. */

import assert from "node:assert/strict";
import { problemsOf } from "../../src/control/problems.ts";
import { registrationRows } from "../../src/control/queries.ts";
import { Algorithm, Key } from "../../src/wire/auth.ts";
import { decodeMapRegister, encodeMapNotify, isSignedBy } from "../../src/wire/map-register.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { MessageType } from "../../src/wire/types.ts";
import { ETR, OTHER_ETR, SERVER } from "../support/domain.js";
import { entry, nth, range, typeOf } from "../support/messages.js";
import { MappingSystem, SITE } from "../support/registration.js";

const many = (count) => range(count, (index) => `${nth(index)}/24`);
const isRegister = (datagram) => typeOf(datagram) === MessageType.mapRegister;
const hasRBit = (datagram) => isRegister(datagram) && decodeMapRegister(datagram.bytes).reliable;
const reasons = ({ agent }) => [...new Set(registrationRows(agent).map(({ reason }) => reason))];

const LISPERS = { drops: ({ reliable }) => reliable, singly: true };
const OOR = { drops: ({ auth }) => auth.algorithm !== Algorithm.sha1 };

/** `singly` confirms each record in a Map-Notify of its own, and no withdrawal. */
class OtherSystem extends MappingSystem {
  registers = [];
  /** By prefix: its locators, and when it was last registered. */
  held = new Map();
  longestGap = 0;
  down = false;

  constructor({ drops = () => false, singly, delay = 0, refuses, signer = SITE.key }) {
    super();
    const { world } = this;
    this.server.kill();
    const station = world.station(SERVER);
    station.onMessage = (datagram) => {
      if (!isRegister(datagram) || this.down) return;
      const message = decodeMapRegister(datagram.bytes);
      this.registers.push(message);
      if (drops(message) || !isSignedBy(new Key(SITE.key), datagram.bytes, message)) return;
      const accepted = message.records.filter(({ eid }) => `${eid}` !== refuses);
      for (const record of accepted) this.#take(record);
      const key = new Key(signer, 0, message.auth.algorithm);
      const runs = singly ? accepted.filter(({ ttl }) => ttl > 0).map((one) => [one]) : [accepted];
      for (const records of runs) {
        const bytes = encodeMapNotify({ nonce: message.nonce, auth: key.blank(), records });
        world.clock.after(delay, () => station.send(datagram.from, key.sign(bytes)));
      }
    };
  }

  #take({ eid, ttl, locators }) {
    const at = this.world.now;
    this.longestGap = Math.max(this.longestGap, at - (this.held.get(`${eid}`)?.at ?? at));
    if (ttl === 0) this.held.delete(`${eid}`);
    else this.held.set(`${eid}`, { at, locators: `${locators.addresses()}` });
  }
}

Deno.test("Map-Notifies that share a nonce each confirm their record", () => {
  const system = new OtherSystem({ singly: true });
  const etr = system.realEtr(many(120));
  system.world.run(30_000);
  assert.deepEqual([system.registers.length, reasons(etr), etr.drops.unknown_nonce], [
    3,
    [null],
    0,
  ]);
});

Deno.test("a Map-Notify that comes after the repeat still confirms", () => {
  const system = new OtherSystem({ singly: true, delay: 5000 });
  const etr = system.realEtr(many(2), { reliable: false });
  system.world.run(5100);
  assert.deepEqual(reasons(etr), [null]);
  system.world.run(30_000);
  assert.equal(system.registers.length, 3);
});

Deno.test("a late Map-Notify does not confirm a record that has changed since", () => {
  const system = new OtherSystem({ delay: 500 });
  const etr = system.realEtr(many(1));
  system.world.run(100);
  system.down = true;
  etr.reload({ database: [entry(many(1)[0], OTHER_ETR)] });
  system.world.run(600);
  system.down = false;
  system.world.run(2000);
  assert.equal(system.held.get(many(1)[0]).locators, OTHER_ETR);
});

Deno.test("a Map-Server that drops the r bit gets its registrations within 4 s, and no warning", () => {
  const system = new OtherSystem(LISPERS);
  const etr = system.realEtr(many(120));
  system.world.run(4000);
  assert.deepEqual([system.held.size, reasons(etr)], [120, [null]]);
  system.world.run(MINUTE);
  system.registers.length = 0;
  system.world.run(10 * MINUTE);
  const offers = system.registers.filter(({ reliable }) => reliable);
  assert.ok(offers.length <= 14 && offers.every(({ records }) => records.length === 1));
  assert.equal(etr.logged("registration_unanswered").length, 0);
  assert.equal(etr.logged("r_bit_withheld").length, 1);
});

const moved = [entry(many(1)[0], OTHER_ETR)];
for (
  const [name, change] of Object.entries({
    "a reload": (etr) => etr.reload({ database: moved }),
    "a hand-over": (etr) => etr.succeed({ planned: true, changes: { database: moved } }),
    "a crash under a supervisor": (etr) => etr.succeed({ changes: { database: moved } }),
  })
) {
  Deno.test(`after ${name}, a Map-Server that drops the r bit hears of changes at once`, () => {
    const system = new OtherSystem(LISPERS);
    const etr = system.realEtr(many(2));
    system.world.run(10_000);
    change(etr);
    system.world.run(100);
    assert.deepEqual([...system.held.values()].map(({ locators }) => locators), [OTHER_ETR]);
  });
}

Deno.test("a registration without the r bit is renewed through restarts, reloads and outages", () => {
  const system = new OtherSystem(LISPERS);
  const { world } = system;
  const etr = system.realEtr(many(3), { deregister: false });
  const events = [
    () => etr.kill().start(),
    () => etr.stop().start(),
    () => etr.succeed({ planned: true }),
    () => etr.reload({}),
    () => {
      system.down = true;
      world.clock.after(20_000, () => system.down = false);
    },
  ];
  for (let round = 0; round < 40; round++) {
    world.run(44_000 + 1000 * round);
    events[round % events.length]();
  }
  assert.ok(system.held.size === 3 && system.longestGap < 2 * MINUTE, `${system.longestGap}`);
});

for (const planned of [true, false]) {
  Deno.test(`a successor sends the next periodic Map-Register on time (planned: ${planned})`, () => {
    const [alone, succeeded] = [false, true].map((succeeds) => {
      const system = new OtherSystem({});
      const etr = system.realEtr(many(1));
      system.world.run(40_000);
      if (succeeds) etr.succeed({ planned });
      system.world.run(2000);
      const registers = system.world.record(isRegister);
      system.world.run(MINUTE);
      return registers[0].at;
    });
    assert.ok(Math.abs(succeeded - alone) < 10, `at ${succeeded} ms in place of ${alone} ms`);
  });
}

Deno.test("reloads in quick succession do not keep the r bit on", () => {
  const system = new OtherSystem(LISPERS);
  const etr = system.realEtr(many(1));
  for (let round = 0; round < 8; round++) {
    system.world.run(500);
    etr.reload({ database: [entry(many(1)[0], round % 2 ? ETR : OTHER_ETR)] });
  }
  assert.equal(system.held.size, 1);
});

for (
  const [who, prefixes, link] of [["an ETR", many(60)], ["a member", [], {
    membership: true,
    member_of: [0],
  }]]
) {
  for (const lost of [0, 2]) {
    Deno.test(`after an outage, ${who} has its session with the first answer, or after ${lost} lost offers`, () => {
      const system = new MappingSystem({
        membership: true,
        members: [{ address: ETR, key: SITE.key }],
      });
      const { world, server } = system;
      const etr = system.realEtr(prefixes, link);
      world.run(1000);
      server.kill();
      world.run(100_000);
      const notifies = world.record((each) => typeOf(each) === MessageType.mapNotify);
      let left = lost;
      const { receive } = server;
      server.receive = (datagram) =>
        hasRBit(datagram) && left-- > 0 || receive.call(server, datagram);
      server.start();
      world.run(MINUTE + 5000);
      assert.equal(etr.status.map_servers[0].transport, "tcp");
      assert.ok(
        etr.logs.findLast(({ event }) => event === "session_up").at - notifies[0].at <
          300 + 1000 * lost,
      );
      assert.deepEqual(etr.logged("r_bit_withheld"), []);
    });
  }
}

Deno.test("an offer of a session never carries a record that has been replaced", () => {
  const system = new OtherSystem(LISPERS);
  const etr = system.realEtr(many(1));
  system.world.run(4000);
  system.registers.length = 0;
  etr.reload({ database: [] });
  system.world.run(MINUTE);
  assert.ok(system.registers.every(({ records }) => records.every(({ ttl }) => ttl === 0)));
  assert.deepEqual(etr.logged("registration_unanswered"), []);
});

Deno.test("our Map-Server, in the place of one that dropped the r bit, gets a session", () => {
  const system = new OtherSystem(LISPERS);
  const etr = system.realEtr(many(1));
  system.world.run(5 * MINUTE);
  system.server.start();
  system.world.run(MINUTE + 1000);
  assert.equal(etr.status.map_servers[0].transport, "tcp");
});

/** What the log, `registrations`, `status` and `doctor` each say. */
function explanations(etr) {
  const { status } = etr;
  const [finding] = problemsOf({ ...status, restart_needed: [] });
  return [
    ...etr.logged("registration_unanswered"),
    reasons(etr).find(Boolean),
    status.map_servers[0].problem,
    `${finding.message} ${finding.remedy}`,
  ];
}

Deno.test("silence names sha1 as a likely cause, and nothing is signed with it unasked", () => {
  const system = new OtherSystem(OOR);
  const etr = system.realEtr(many(2));
  system.world.run(10 * MINUTE);
  assert.deepEqual(explanations(etr).map((text) => /algorithm = "sha1"/.test(text)), [
    true,
    true,
    true,
    true,
  ]);
  assert.equal(etr.status.map_servers[0].unconfirmed, 2);
  assert.ok(system.registers.every(({ auth }) => auth.algorithm === Algorithm.sha256));

  etr.reload({ map_servers: [{ address: SERVER, key: SITE.key, algorithm: "sha1" }] });
  system.world.run(100);
  const [{ unconfirmed, problem }] = etr.status.map_servers;
  assert.deepEqual([unconfirmed, problem, reasons(etr)], [0, null, [null]]);
  assert.deepEqual(problemsOf({ ...etr.status, restart_needed: [] }), []);
  assert.equal(etr.logged("registration_answered").length, 1);
});

for (
  const [cause, server, link, expected, prepare] of [
    ["a wrong key, with sha1 set", OOR, { algorithm: "sha1", key: "wrong" }, /key, key_id/],
    ["a Map-Notify under another key", { signer: "other" }, {}, /another key/],
    ["one refused prefix", { ...LISPERS, refuses: many(1)[0] }, {}, /confirms other prefixes/],
    ["an outage", {}, {}, /answered before/, (system) => system.down = true],
  ]
) {
  Deno.test(`${cause} is explained without a word of sha1`, () => {
    const system = new OtherSystem(server);
    const etr = system.realEtr(many(2), link);
    system.world.run(100);
    prepare?.(system);
    system.world.run(5 * MINUTE);
    const texts = explanations(etr);
    assert.equal(texts.length, 4);
    for (const text of texts) assert.ok(expected.test(text) && !/sha1/.test(text), text);
  });
}
