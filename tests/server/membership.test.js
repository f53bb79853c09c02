import assert from "node:assert/strict";
import { memberRows } from "../../src/control/queries.ts";
import { NackCode } from "../../src/wire/reliable.ts";
import { A, ETR, OTHER_ETR, SERVER, STRANGER } from "../support/domain.js";
import { dataPacket, entry, ip, record, summary } from "../support/messages.js";
import { MappingSystem, ScriptedServer } from "../support/registration.js";

const OWN = record("10.1.0.0/16", ETR);
const group = { afi: 1, instance: 0 };
const ON = { membership: true };
const members = ({ agent }) =>
  Array.from(memberRows(agent), ({ instance, family, rloc }) => `${instance} ${family} ${rloc}`);
const brief = (messages) =>
  messages.map(({ kind, rloc, code }) => [kind, rloc, code].filter(Boolean).join(" "));

Deno.test("a subscriber gets the set, then each change, until it unsubscribes", () => {
  const system = new MappingSystem(ON);
  const other = system.world.station(OTHER_ETR);
  const session = system.session(OWN);
  session.say();
  assert.deepEqual(session.say({ kind: "subscribe", group }), [{
    kind: "subscribeAck",
    group,
    requestId: 9,
  }]);
  assert.deepEqual(brief(session.say({ kind: "membersRequest", group })), [
    "membersBegin",
    `memberAdd ${ETR}`,
    "membersEnd",
  ]);
  const register = (prefix, ttl) =>
    system.register([record(prefix, OTHER_ETR, ttl)], {}, other) && brief(session.say());
  assert.deepEqual([register("10.2.0.0/16"), register("10.3.0.0/16"), register("[7]10.2.0.0/16")], [
    [`memberAdd ${OTHER_ETR}`],
    [],
    [],
  ]);
  assert.deepEqual([register("10.2.0.0/16", 0), register("10.3.0.0/16", 0)], [[], [
    `memberDelete ${OTHER_ETR}`,
  ]]);
  session.say({ kind: "unsubscribe", group });
  assert.deepEqual(register("10.2.0.0/16"), []);
});

Deno.test("the three NACK codes tell an unknown instance, a disabled service and a non-member apart", () => {
  for (
    const [server, asked, code] of [[ON, { afi: 1, instance: 8 }, "not found"], [
      {},
      group,
      "not enabled",
    ], [ON, { afi: 2, instance: 0 }, "not authorized"]]
  ) {
    const session = new MappingSystem(server).session(OWN);
    session.say();
    assert.deepEqual(session.say({ kind: "subscribe", group: asked }), [{
      kind: "subscribeNack",
      group: asked,
      requestId: 9,
      code: NackCode[code],
    }]);
  }
});

Deno.test("a subscriber that stops being a member gets a NACK", () => {
  const session = new MappingSystem(ON).session(OWN);
  session.say({ kind: "subscribe", group });
  assert.deepEqual(brief(session.register({ ...OWN, ttl: 0 })), [
    `subscribeNack ${NackCode["not authorized"]}`,
    "ack",
  ]);
});

Deno.test("an xTR takes changes during a refresh, and purges the rest at Refresh End", () => {
  const system = new MappingSystem();
  system.server.kill();
  const server = new ScriptedServer(system.world);
  const etr = system.realEtr(["10.1.0.0/16"], ON);
  system.world.run(50);
  const { session } = server;
  session.say({ kind: "refresh", scope: 0, rejectedOnly: false });
  assert.deepEqual(session.say({ kind: "ack", eid: OWN.eid }), [{ kind: "subscribe", group }]);
  const reply = (kind) => ({ kind, group, requestId: 1 });
  const element = (kind, host) => ({ kind, group, siteId: 0n, rloc: ip(`192.0.2.${host}`) });
  assert.deepEqual(session.say(reply("subscribeAck")), [{ kind: "membersRequest", group }]);
  session.say(...[1, 2, 3].map((host) => element("memberAdd", host)));
  session.say(
    reply("membersBegin"),
    element("memberAdd", 1),
    element("memberAdd", 4),
    element("memberDelete", 4),
    element("memberAdd", 5),
  );
  assert.equal(members(etr).length, 4);
  session.say(reply("membersEnd"));
  assert.deepEqual(members(etr), ["0 ipv4 192.0.2.1", "0 ipv4 192.0.2.5"]);
});

Deno.test("sets are kept per instance and family, and static members are in them", () => {
  const system = new MappingSystem({ ...ON, members: [{ address: A, instance: 7 }] });
  const etr = system.realEtr(["10.1.0.0/16", "[7]10.1.0.0/16"], ON);
  system.realEtr(["10.2.0.0/16", "2001:db8::/48"], ON, { rloc: OTHER_ETR });
  system.world.run(1000);
  assert.deepEqual(members(etr), [
    `0 ipv4 ${ETR}`,
    `0 ipv4 ${OTHER_ETR}`,
    `7 ipv4 ${A}`,
    `7 ipv4 ${ETR}`,
  ]);
});

Deno.test("the decapsulation filter admits members only, once a whole set is known", () => {
  const system = new MappingSystem({ ...ON, members: [{ address: A }] });
  const router = system.realEtr(["10.1.0.0/16"], ON, {
    tun: {},
    etr: { decapsulation_filter: true },
  });
  const admits = (from) => {
    router.receive({ from: ip(from), port: 4341, bytes: dataPacket("10.1.0.1") });
    return router.delivered.splice(0).length === 1;
  };
  assert.equal(admits(STRANGER), true);
  system.world.run(1000);
  system.server.kill();
  system.world.run(1000);
  assert.deepEqual([admits(A), admits(STRANGER), router.drops.not_member], [true, false, 1]);
});

Deno.test("a sidecar that registers nothing follows the set, and re-resolves when an RLOC leaves", () => {
  const system = new MappingSystem(
    { ...ON, members: [{ address: A, key: "member key" }] },
    { prefixes: ["10.0.0.0/24"], accept_more_specifics: false },
  );
  const etr = system.realEtr(["10.0.0.0/24"], { proxy_reply: true });
  const a = system.agent(A, {
    map_servers: [{ address: SERVER, key: "member key", ...ON, member_of: [0] }],
  });
  system.world.run(1000);
  system.warm(a);
  assert.deepEqual(members(a), [`0 ipv4 ${A}`, `0 ipv4 ${ETR}`, `0 ipv6 ${A}`]);
  etr.reload({ database: [entry("10.0.0.0/24", OTHER_ETR)] });
  system.world.run(1000);
  assert.deepEqual(system.ask(a, "10.0.0.1")[0].records.map(summary), [`10.0.0.0/24 ${OTHER_ETR}`]);
  assert.equal(a.counters.smrs_received, 0);
});
