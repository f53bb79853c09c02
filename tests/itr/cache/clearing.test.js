import assert from "node:assert/strict";
import { NONE } from "../../../src/table/columns.ts";
import { decodeMapRequest } from "../../../src/wire/map-request.ts";
import { loadSnapshot } from "../../support/cache.js";
import { A, B, Domain, ETR, flat, OTHER_ETR, SERVER } from "../../support/domain.js";
import { eid, entry, typeOf } from "../../support/messages.js";

const NESTED = [
  entry("10.0.0.0/8", ETR),
  entry("10.1.0.0/16", OTHER_ETR),
  entry("10.1.1.0/24", ETR),
  entry("10.2.0.0/16", OTHER_ETR),
  entry("[7]10.1.0.0/16", ETR),
];
const FOLLOWS = { resolvers: [{ address: SERVER }] };

function clear({ agent }, text, betweenSlices = () => {}) {
  const work = agent.cacheOwner.clearPart([eid(text)]);
  for (let step = work.next();; step = work.next()) {
    if (step.done) return { ...step.value, covering: step.value.covering.map(String) };
    betweenSlices();
  }
}

function filled(mappings, more) {
  const domain = new Domain(mappings);
  const a = domain.agent(A, { ...FOLLOWS, ...more });
  domain.world.until(() => a.cached.length === mappings.length);
  domain.world.run(1000);
  return { domain, a };
}

for (
  const [named, cleared, covering, left] of [
    ["10.1.0.0/16", 2, ["10.0.0.0/8"], ["10.2.0.0/16"]],
    ["10.1.9.9", 1, ["10.0.0.0/8"], ["10.1.1.0/24", "10.2.0.0/16"]],
    ["10.0.0.0/14", 3, ["10.0.0.0/8"], []],
    ["10.9.0.0/16", 0, [], ["10.1.1.0/24", "10.1.0.0/16", "10.2.0.0/16", "10.0.0.0/8"]],
  ]
) {
  Deno.test(`clearing ${named} leaves the rest, and sends no packet astray`, () => {
    const { domain, a } = filled(NESTED, { peers: false });
    const other = domain.world.station(OTHER_ETR);
    assert.deepEqual(clear(a, named), { cleared, covering, advertised: false });
    assert.deepEqual(a.cached, [...left, "[7]10.1.0.0/16"]);
    domain.send(a, "10.1.9.9");
    domain.world.run(100);
    assert.deepEqual([other.packets.length, domain.etr.packets.length], [1, 0]);
  });
}

Deno.test("a large clearing runs in slices, between which nothing covers a gap", () => {
  const { a } = filled([entry("10.0.0.0/8", OTHER_ETR), ...flat(3000)], { peers: false });
  let slices = 0;
  const { cleared } = clear(a, "0.0.0.0/0", () => {
    slices++;
    assert.equal(a.agent.cache.table.match(eid("10.0.0.1")), NONE);
  });
  assert.deepEqual([cleared, slices, a.cached], [3001, 2, []]);
});

Deno.test("a follower keeps what was cleared; a successor and an old snapshot bring none back", () => {
  const { domain, a } = filled(NESTED, { state_dir: "/state" });
  const b = domain.agent(B);
  domain.world.until(() => b.cached.length === NESTED.length);
  domain.world.run(2000);
  a.save();
  clear(a, "10.1.0.0/16");
  domain.world.run(1000);
  assert.equal(b.cached.length, NESTED.length);
  loadSnapshot(a.agent.cacheOwner, a.disk["map-cache.snapshot"], 1000);
  domain.server.kill();
  b.kill();
  a.succeed({ planned: true });
  domain.world.run(100);
  assert.deepEqual(a.cached, ["10.2.0.0/16", "[7]10.1.0.0/16"]);
});

for (const moved of [true, false]) {
  Deno.test(`an xTR is solicited for a cleared mapping ${moved ? "that has" : "only if it has"} changed`, () => {
    const domain = new Domain(flat(2));
    const a = domain.warm(domain.agent(A, { peers: false }), 2);
    if (moved) {
      const mappings = flat(2).map(({ eid }) => entry(eid, OTHER_ETR));
      domain.server.reload({ server: { mappings } });
    }
    domain.xtr.messages.length = 0;
    assert.equal(clear(a, "10.0.0.0/24").advertised, true);
    domain.world.run(6000);
    const named = domain.xtr.messages.filter((each) => typeOf(each) === 1)
      .map(({ bytes }) => `${decodeMapRequest(bytes).eids[0]}`);
    assert.deepEqual([...new Set(named)], moved ? ["10.0.0.0/24"] : []);
    assert.equal(a.cached.length, 2);
  });
}
