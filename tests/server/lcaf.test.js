/** The Map-Server and the ETR, with registered locators inside an LCAF. */

import assert from "node:assert/strict";
import { memberRows } from "../../src/control/queries.ts";
import { encodeMapRequest } from "../../src/wire/map-request.ts";
import { MessageType } from "../../src/wire/types.ts";
import { A, ETR, OTHER_ETR, STRANGER, XTR } from "../support/domain.js";
import * as form from "../support/lcaf.js";
import { eid, typeOf } from "../support/messages.js";
import { MappingSystem, ScriptedServer } from "../support/registration.js";

const { L, lcaf, list, named, nat, path, replication, wrapped } = form;
const [PREFIX, HOST, RTR] = ["10.1.0.0/16", "10.1.0.1", "192.0.2.40"];

Deno.test("a request goes to the ETR inside the LCAF, unless it might not get there", () => {
  for (
    const [locator, forwarded] of [
      [named(ETR), true],
      [path(RTR, ETR), true],
      [lcaf(16, "00000004", ETR), true],
      [nat(ETR, RTR), false],
      [replication(ETR, OTHER_ETR), false],
      [path(RTR, [ETR, L]), false],
      [lcaf(200, ETR), false],
    ]
  ) {
    const system = new MappingSystem({}, { proxy_reply: false });
    const record = wrapped(PREFIX, locator);
    system.register([record], { proxyReply: false });
    const replies = system.ask(system.server, HOST);
    assert.equal(system.etr.messages.some((each) => typeOf(each) === MessageType.ecm), forwarded);
    assert.deepEqual(replies[0]?.records[0].locators, forwarded ? undefined : record.locators);
  }
});

Deno.test("allowed_locators holds for every address that a packet could be sent to", () => {
  for (
    const [locator, allowed] of [
      ...Object.entries(form.wrappings(ETR)).map((
        [what, each],
      ) => [each, !/unknown|MAC/.test(what)]),
      [path(RTR, ETR), true],
      [named(STRANGER), false],
      [list(ETR, STRANGER), false],
      [path(STRANGER, ETR), false],
      [list(STRANGER, path(RTR, ETR)), false],
      [list(ETR, path(RTR, ETR), path(STRANGER, ETR)), false],
      [path([RTR, L], ETR), false],
      [nat(ETR, STRANGER), false],
      [replication(ETR, [STRANGER, 1]), false],
      [list(ETR, form.nested(16, STRANGER)), false],
      [form.name("elsewhere.example"), false],
    ]
  ) {
    const system = new MappingSystem({}, { allowed_locators: ["192.0.2.0/26"] });
    system.register([wrapped(PREFIX, locator)]);
    assert.equal(system.server.status.server.registrations, Number(allowed), locator);
  }
});

Deno.test("the ETR and the hops before it are members, while they are registered", () => {
  const system = new MappingSystem({ membership: true });
  const members = () => Array.from(memberRows(system.server.agent), ({ rloc }) => rloc);
  const locators = [named(ETR), path(["10.9.9.9", L], RTR, ETR), nat(OTHER_ETR)];
  system.register([wrapped(PREFIX, locators)]);
  assert.deepEqual(members(), [ETR, OTHER_ETR, RTR]);
  system.register([wrapped(PREFIX, locators, 0)]);
  assert.deepEqual(members(), []);
});

Deno.test("merging lists a router once, as it describes itself, and in one order", () => {
  const own = (address) => ({ address, local: true });
  const [first, second] = [named(ETR, "a"), named(OTHER_ETR, "b")];
  for (
    const [one, other, merged] of [
      [[own(first), OTHER_ETR], [ETR, own(second)], [first, second]],
      [[path(RTR, ETR)], [second, path(RTR, ETR)], [second, path(RTR, ETR)]],
      [[own(path(RTR, ETR))], [first], [first, path(RTR, ETR)]],
      // Two routers behind one NAT, which only their names tell apart.
      [[own(first)], [own(named(ETR, "b"))], [first, named(ETR, "b")]],
      [[lcaf(200, "01")], [lcaf(200, "02"), lcaf(200, "01")], [lcaf(200, "01"), lcaf(200, "02")]],
    ]
  ) {
    for (const sets of [[one, other], [other, one]]) {
      const system = new MappingSystem();
      const stations = [system.etr, system.world.station(OTHER_ETR)];
      sets.forEach((set, i) =>
        system.register([wrapped(PREFIX, set)], { merge: true }, stations[i])
      );
      const [{ records: [{ locators }] }] = system.ask(system.server, HOST);
      assert.deepEqual(locators.list().map(({ address }) => address), merged.map(form.addressOf));
    }
  }
});

Deno.test("an ETR hears of a move to a locator in an LCAF, and knows its own address in one", () => {
  for (
    const [locator, away] of [[named(OTHER_ETR), true], [path(A, ETR), true], [named(A), false]]
  ) {
    const system = new MappingSystem();
    const { agent } = system.realEtr([PREFIX], {}, { rloc: A });
    system.world.run(1000);
    system.register([wrapped(`${HOST}/32`, locator)]);
    system.world.run(1000);
    assert.equal(agent.etr.isAway(eid(HOST)), away, locator);
  }
});

Deno.test("an ETR takes a member that its Map-Server writes in an LCAF", () => {
  const system = new MappingSystem();
  system.server.kill();
  const server = new ScriptedServer(system.world);
  const { agent } = system.realEtr([PREFIX], { membership: true });
  system.world.run(50);
  const group = { afi: 1, instance: 0 };
  server.session.say({ kind: "refresh", scope: 0, rejectedOnly: false });
  server.session.say({ kind: "ack", eid: eid(PREFIX) });
  server.session.say({ kind: "subscribeAck", group, requestId: 1 });
  for (const [kind, members] of [["memberAdd", [A]], ["memberDelete", []]]) {
    server.session.say({ kind, group, siteId: 0n, rloc: form.addressOf(named(A)) });
    assert.deepEqual(Array.from(memberRows(agent), ({ rloc }) => rloc), members);
  }
});

Deno.test("a request is answered at an ITR-RLOC that is inside an LCAF", () => {
  const system = new MappingSystem();
  for (const locator of [named(XTR), form.wrappings(XTR)["security key"]]) {
    const itrRlocs = [lcaf(200, "ab"), locator].map(form.addressOf);
    const request = encodeMapRequest({ nonce: 1n, itrRlocs, eids: [eid(HOST)] });
    system.xtr.send(system.server, request);
    system.world.run(10);
    assert.equal(system.xtr.messages.splice(0).length, 1);
  }
});
