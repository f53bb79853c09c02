import assert from "node:assert/strict";
import { dispatch } from "../../src/agent/dispatch.ts";
import { ETR, OTHER_ETR, XTR } from "../support/domain.js";
import { ecm, ip, nth, range, record, typeOf } from "../support/messages.js";
import { MappingSystem, mapRegister, SessionProbe } from "../support/registration.js";

/** The `index`th of the Map-Registers with 50 prefixes that `rloc` sends. */
const fifty = (index, rloc = ETR, fields) =>
  mapRegister(range(50, (each) => record(`${nth(index * 50 + each)}/24`, rloc)), fields);

/** As one batch from the socket does: with no turn for other work in between. */
function arrive({ server }, from, messages) {
  for (const bytes of messages) dispatch(server.agent, bytes, ip(from), 4342);
}

const registered = ({ server }) => server.status.server.registrations;

Deno.test("a Map-Request does not wait behind a burst of Map-Registers, which all count in the end", () => {
  const system = new MappingSystem();
  arrive(system, ETR, range(100, (index) => fifty(index)));
  arrive(system, XTR, [ecm(XTR, nth(0, 1))]);
  assert.deepEqual([system.server.counters.map_requests_answered, registered(system)], [1, 150]);
  system.world.run(100);
  assert.deepEqual([registered(system), system.etr.messages.length], [5000, 100]);
});

Deno.test("the Map-Registers of one ETR keep their order, and a bad one that waited is counted", () => {
  const system = new MappingSystem();
  const moves = range(20, (index) => fifty(0, `192.0.2.${100 + index}`));
  arrive(system, ETR, [...moves, moves[0].subarray(0, 70), new Uint8Array([0x30])]);
  system.world.run(100);
  const { registry } = system.server.agent.server;
  assert.equal(`${registry.recordAt(0).locators.addresses()}`, "192.0.2.119");
  assert.equal(system.server.drops.malformed_message, 2);
});

Deno.test("a sender that floods the queue neither shuts out another nor holds it up", () => {
  const system = new MappingSystem();
  const other = system.world.station(OTHER_ETR);
  arrive(system, ETR, Array(12_000).fill(fifty(0, ETR, { wantNotify: false })));
  assert.ok(system.server.drops.table_full > 1000);
  arrive(system, OTHER_ETR, [fifty(1, OTHER_ETR)]);
  while (registered(system) < 100) system.world.run(0.01);
  assert.ok(system.server.counters.map_registers_received < 20);
  system.world.run(5);
  assert.deepEqual(other.messages.map(typeOf), [4]);
  system.server.kill();
});

Deno.test("a Map-Register that still waits when its ETR opens a session does not undo what that says", () => {
  const system = new MappingSystem();
  system.register([record("10.255.0.0/24", ETR)], { reliable: true });
  arrive(system, ETR, range(2000, (index) => fifty(index < 1999 ? 0 : 1)));
  const session = new SessionProbe(system.etr.connect(system.server));
  session.register(record(`${nth(50)}/24`, ETR, 0));
  system.world.run(1000);
  assert.equal(registered(system), 51);
});

Deno.test("a thousand ETRs that connect at once all get their sessions", () => {
  const system = new MappingSystem();
  const etrs = range(1000, (index) => system.world.station(`198.18.${index >>> 7}.${index % 128}`));
  etrs.forEach((etr, index) => {
    const records = [record(`${nth(index)}/24`, etr.address)];
    etr.send(system.server, mapRegister(records, { reliable: true }));
  });
  system.world.run(100);
  for (const etr of etrs) new SessionProbe(etr.connect(system.server));
  system.world.run(200);
  assert.equal(system.server.status.server.sessions, 1000);
});
