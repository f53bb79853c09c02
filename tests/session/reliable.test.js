import assert from "node:assert/strict";
import { registrationRows } from "../../src/control/queries.ts";
import { Key } from "../../src/wire/auth.ts";
import { decodeMapNotify, decodeMapRegister, isSignedBy } from "../../src/wire/map-register.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { RejectReason } from "../../src/wire/reliable.ts";
import { ETR, OTHER_ETR } from "../support/domain.js";
import { eid, hex, ip, nth, range, record, summary, typeOf } from "../support/messages.js";
import {
  MappingSystem,
  mapRegister,
  ScriptedServer,
  SessionProbe,
  SITE,
} from "../support/registration.js";

const OWN = record("10.1.0.0/16", ETR);
const FULL_REFRESH = { kind: "refresh", scope: 0, rejectedOnly: false };
const states = ({ agent }) =>
  Array.from(registrationRows(agent), ({ state, transport }) => `${state} ${transport}`);
const brief = (messages) =>
  messages.map(({ kind, eid, reason, code }) =>
    [kind, eid, reason, code].filter(Boolean).join(" ")
  );

function scripted(prefixes, link, offers = true) {
  const system = new MappingSystem();
  system.server.kill();
  const server = Object.assign(new ScriptedServer(system.world), { offers });
  const etr = system.realEtr(prefixes, link);
  system.world.run(50);
  return { world: system.world, server, etr };
}

Deno.test("a Map-Server takes a session only after a UDP registration with the r bit", () => {
  for (
    const [server, fields, offered, taken] of [
      [{}, { reliable: true }, true, true],
      [{}, {}, false, false],
      [{}, { reliable: true, key: new Key("wrong") }, undefined, false],
      [{ reliable: false }, { reliable: true }, false, false],
      [{ require_r_bit: false }, {}, false, true],
    ]
  ) {
    const system = new MappingSystem(server);
    assert.equal(system.register([OWN], fields)?.reliable, offered);
    const session = new SessionProbe(system.etr.connect(system.server));
    system.world.run(6000);
    assert.deepEqual([session.open, session.heard], [taken, taken ? [FULL_REFRESH] : []]);
  }
});

Deno.test("the late end of a dead session does not shut out the next, but that needs a fresh Map-Register", () => {
  for (const [age, taken] of [[undefined, false], [0, true], [1500, true], [10_000, false]]) {
    const system = new MappingSystem();
    const connect = () => {
      const stream = system.etr.connect(system.server);
      return [stream, new SessionProbe(stream)];
    };
    system.register([OWN], { reliable: true });
    const [old, first] = connect();
    system.world.run(1000);
    assert.deepEqual(first.heard, [FULL_REFRESH]);
    if (age !== undefined) system.register([OWN], { reliable: true });
    system.world.run(age ?? 0);
    old.abort();
    const [, next] = connect();
    system.world.run(500);
    assert.deepEqual(next.heard, taken ? [FULL_REFRESH] : [], `after ${age} ms`);
  }
});

Deno.test("an ETR connects only after a Map-Notify with the r bit, and goes on over UDP until the Refresh", () => {
  assert.equal(scripted(["10.1.0.0/16"], {}, false).server.session, undefined);
  assert.ok(scripted(["10.1.0.0/16"], { require_r_bit: false }, false).server.session);
  const { world, server } = scripted(["10.1.0.0/16"], { interval: "1s" });
  world.run(5000);
  assert.ok(server.registers.length >= 5 && server.registers.every(({ reliable }) => reliable));
  assert.deepEqual(server.session.heard, []);
});

Deno.test("one session carries all instances and families, and once settled it sends nothing", () => {
  const system = new MappingSystem();
  const etr = system.realEtr(["10.1.0.0/16", "[7]10.1.0.0/16", "2001:db8::/48"]);
  system.realEtr(["10.2.0.0/16"], { reliable: false }, { rloc: OTHER_ETR });
  system.world.run(1000);
  const sent = system.world.record(({ from }) => `${from}` === ETR);
  system.world.onStreamBytes = (_, bytes) => sent.push(bytes);
  system.world.run(30 * MINUTE);
  assert.deepEqual([sent, system.server.status.server], [[], {
    registrations: 4,
    refused: 0,
    sessions: 1,
  }]);
  assert.deepEqual(states(etr), range(3, () => "Stable tcp"));
});

Deno.test("an ETR obeys all five refresh scopes and the R bit, with one signed record in each message", () => {
  const prefixes = [
    "10.1.0.0/16",
    "[7]10.1.0.0/16",
    "[7]10.1.1.0/24",
    "[7]10.2.0.0/16",
    "[7]2001:db8::/32",
  ];
  const { server: { session } } = scripted(prefixes);
  const refreshed = (fields) => {
    const messages = session.say({ ...FULL_REFRESH, ...fields }).map((
      { mapRegister },
    ) => [mapRegister, decodeMapRegister(mapRegister)]);
    assert.ok(
      messages.every(([bytes, each]) =>
        each.records.length === 1 && !each.useTtl && isSignedBy(new Key(SITE.key), bytes, each)
      ),
    );
    const eids = messages.map(([, { records }]) => records[0].eid);
    session.say(...eids.map((eid) => ({ kind: "ack", eid })));
    return eids.map((each) => prefixes.indexOf(`${each}`));
  };
  assert.deepEqual(refreshed({}), [0, 1, 2, 3, 4]);
  assert.deepEqual(refreshed({ scope: 1, prefix: eid("[7]0.0.0.0/0") }), [1, 2, 3, 4]);
  assert.deepEqual(refreshed({ scope: 2, prefix: eid("[7]0.0.0.0/0") }), [1, 2, 3]);
  assert.deepEqual(refreshed({ scope: 3, prefix: eid("[7]10.1.0.0/16") }), [1, 2]);
  assert.deepEqual(refreshed({ scope: 4, prefix: eid("[7]10.1.0.0/16") }), [1]);
  session.say({ kind: "rejection", reason: 1, eid: eid(prefixes[3]) });
  assert.deepEqual(refreshed({ rejectedOnly: true }), [3]);
});

Deno.test("an ETR resets a session in which its registrations go unanswered", () => {
  const { world, server } = scripted(["10.1.0.0/16"]);
  const { session } = server;
  session.say(FULL_REFRESH);
  server.registers = [];
  world.run(11_000);
  assert.deepEqual([session.open, server.registers.length > 0], [false, true]);
});

Deno.test("each registration in a session is acknowledged or rejected, and repeated nonces are fine", () => {
  const system = new MappingSystem({}, { allowed_locators: [ETR], replay_protection: true });
  const session = system.session(OWN);
  session.say();
  const answers = [[OWN], [OWN], [record("11.0.0.0/8", ETR)], [record("10.2.0.0/16", ETR), {
    key: new Key("wrong"),
  }], [record("10.3.0.0/16", OTHER_ETR)]]
    .flatMap((each) => session.register(...each));
  assert.deepEqual(brief(answers), [
    "ack 10.1.0.0/16",
    "ack 10.1.0.0/16",
    "rejection 11.0.0.0/8 1",
    "rejection 10.2.0.0/16 2",
    "rejection 10.3.0.0/16 3",
  ]);
  assert.ok(answers.every(({ eid }) => eid.wrapped));
  session.register({ ...OWN, ttl: 0 });
  assert.equal(system.server.status.server.registrations, 0);
});

Deno.test("bad messages get an error notification, which itself never gets one", () => {
  const system = new MappingSystem();
  const session = system.session(OWN);
  session.say();
  const two = {
    kind: "registration",
    mapRegister: mapRegister([record("10.2.0.0/16", ETR), record("10.3.0.0/16", ETR)]),
  };
  const [unknown, ...malformed] = session.say(
    hex("0063 000d 00000004 aa 9facade9"),
    two,
    hex("0016 0008 9facade9"),
  );
  assert.deepEqual(unknown, {
    kind: "error",
    code: 1,
    offending: { type: 99, length: 13, id: 4 },
    data: hex("aa"),
  });
  assert.deepEqual([brief(malformed), system.server.status.server.registrations], [[
    "error 2",
    "error 2",
  ], 1]);
  assert.deepEqual(session.say(unknown, hex("0010 000c 00000001 9facade9")), []);
  session.say(hex("0011 000c 00000001 00000000"));
  assert.equal(session.open, false, "lost framing ends the session");
});

Deno.test("a reload withdraws what is no longer allowed, and asks again for what was rejected", () => {
  const system = new MappingSystem();
  const etr = system.realEtr(["10.1.0.0/16", "10.2.0.0/16"]);
  system.world.run(1000);
  system.reconfigure({}, { prefixes: ["10.1.0.0/16"] });
  system.world.run(100);
  assert.deepEqual(states(etr), ["Stable tcp", "Reject tcp"]);
  assert.equal([...registrationRows(etr.agent)][1].reason, Object.keys(RejectReason)[0]);
  system.reconfigure();
  system.world.run(100);
  assert.deepEqual([
    states(etr),
    etr.counters.reliable_registrations_sent,
    etr.logged("session_down"),
  ], [["Stable tcp", "Stable tcp"], 3, []]);
});

Deno.test("a key change resets the session, and the new key brings it back", () => {
  const system = new MappingSystem();
  const etr = system.realEtr(["10.1.0.0/16"]);
  system.world.run(1000);
  system.reconfigure({}, { key: "new" });
  system.world.run(5000);
  assert.deepEqual(states(etr), ["Periodic udp"]);
  etr.reload({ map_servers: [{ ...etr.config.map_servers[0], key: "new" }] });
  system.world.run(1000);
  assert.deepEqual(states(etr), ["Stable tcp"]);
});

Deno.test("registrations outlive their session by 3 minutes", () => {
  const system = new MappingSystem();
  const etr = system.realEtr(["10.1.0.0/16"]);
  system.world.run(10 * MINUTE);
  etr.kill();
  system.world.run(3 * MINUTE - 1000);
  assert.deepEqual(states(system.server), ["held tcp"]);
  system.world.run(2000);
  assert.deepEqual(states(system.server), []);
});

Deno.test("an ETR whose session cannot come back keeps its prefixes registered over UDP", () => {
  const system = new MappingSystem();
  system.realEtr(range(100, (index) => `${nth(index)}/24`));
  system.world.run(1000);
  system.server.accept = undefined;
  for (const stream of system.world.streams) stream.fail("connection reset");
  const sent = system.world.record((each) => typeOf(each) === 3);
  system.world.run(10 * MINUTE);
  assert.deepEqual(states(system.server), range(100, () => "registered udp"));
  assert.ok(sent.length < 80);
});

Deno.test("ETRs that share a prefix are notified, with a bare record or a whole Map-Notify", () => {
  for (const notification_format of ["record", "map-notify"]) {
    const system = new MappingSystem({ notification_format });
    const session = system.session(OWN);
    session.register(OWN, { merge: true });
    const etr = system.realEtr(["10.1.0.0/16"], {}, { rloc: OTHER_ETR });
    system.world.run(1000);
    const [{ record: merged, mapNotify }] = session.say();
    assert.equal(summary(merged), `10.1.0.0/16 ${ETR} ${OTHER_ETR}`);
    assert.equal(
      mapNotify && isSignedBy(new Key(SITE.key), mapNotify, decodeMapNotify(mapNotify)),
      notification_format === "record" ? undefined : true,
    );
    session.register(record("10.1.0.0/16", ip(ETR), 5), { merge: true });
    assert.equal(etr.counters.mapping_notifications_received, 1);
  }
});
