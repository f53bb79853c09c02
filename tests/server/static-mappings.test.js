import assert from "node:assert/strict";
import { Domain, ETR, flat, OTHER_ETR } from "../support/domain.js";
import { eid, entry, nth, range } from "../support/messages.js";

const halves = (count) =>
  range(2 * count, (index) => entry(`${nth(index >>> 1, index % 2 * 128)}/25`, OTHER_ETR));

/** Reloads, and returns the answers for `hosts` between each two slices of that. */
function answersDuring({ world, server }, changes, hosts) {
  const answers = [];
  server.reload({ server: changes });
  for (let slice = 0; slice < 100; slice++, world.run(0.01)) {
    const { resolver } = server.agent.server;
    answers.push(
      hosts.map((host) => `${resolver.answerFor(eid(host), 1400).at(-1).locators.addresses()}`),
    );
  }
  return answers;
}

Deno.test("a reload replaces many static mappings in slices, with the old or the new answer throughout", () => {
  const domain = new Domain(flat(600));
  const hosts = [nth(0, 1), nth(300, 200), nth(599, 1)];
  const answers = answersDuring(domain, { mappings: halves(600) }, hosts);
  assert.deepEqual(new Set(answers.flat()), new Set([ETR, OTHER_ETR]));
  assert.deepEqual([answers[0].at(-1), answers.at(-1)], [ETR, hosts.map(() => OTHER_ETR)]);
  assert.equal(domain.server.status.server.registrations, 1200);
});

Deno.test("a covering mapping never answers for a part that is on its way in or out with it", () => {
  const family = [...flat(600), entry("10.0.0.0/8", OTHER_ETR)];
  for (const [before, after] of [[[], family.toReversed()], [family, []]]) {
    const answers = answersDuring(new Domain(before), { mappings: after }, [
      nth(0, 1),
      nth(599, 1),
    ]);
    assert.deepEqual(new Set(answers.flat()), new Set([ETR, ""]));
  }
});

Deno.test("static mappings that fill the registry are all replaced, and a second reload overtakes the first", () => {
  const { world } = new Domain(null);
  const limit = { max_registrations: 600 };
  const server = world.agent({ rloc: "192.0.2.1", server: { ...limit, mappings: flat(600) } });
  server.reload({ server: { ...limit, mappings: flat(600, { ttl: "5m" }).slice(100) } });
  server.reload({ server: { ...limit, mappings: halves(300) } });
  world.run(10);
  const { table } = server.agent.server.registry;
  assert.deepEqual(
    Array.from(table.slots(), (slot) => `${table.prefixOf(slot)}`),
    halves(300).map((each) => each.eid),
  );
  assert.equal(server.status.drops.table_full, 0);
});
