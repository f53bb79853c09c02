import assert from "node:assert/strict";
import { A, Domain, ETR, SERVER } from "../../support/domain.js";
import { nth, range, record } from "../../support/messages.js";

const CONFIG = { peers: false, resolvers: [{ address: SERVER, bulk: false }] };
const answer = ({ eids }) => [{ records: [record(eids[0].masked(24), ETR)] }];

/** Ten thousand new destinations a second, none of them near `nth`. */
function scan(domain, agent) {
  let next = 0;
  domain.world.every(10, () => {
    for (const end = next + 100; next < end; next++) {
      domain.send(agent, `12.0.${next >>> 8}.${next & 255}`);
    }
  });
}

Deno.test("a scan does not flood a silent resolver, or fill the table of lookups", () => {
  const domain = new Domain(null);
  const a = domain.agent(A, { ...CONFIG, limits: { hold_packets: 1000 } });
  scan(domain, a);
  domain.world.run(2000);
  assert.ok(a.counters.map_requests_sent < 3000, `${a.counters.map_requests_sent} requests`);
  const { size } = a.agent.itr.parts.scheduler;
  assert.ok(size < 4000, `${size} lookups`);
});

Deno.test("what waited for a silent resolver is asked for as soon as it answers", () => {
  const domain = new Domain(null);
  let lives = false;
  domain.scriptedResolver((request) => lives ? answer(request) : []);
  const a = domain.agent(A, CONFIG);
  for (const index of range(4000)) domain.send(a, nth(index, 1));
  domain.world.run(1500);
  lives = true;
  domain.world.run(1000);
  assert.equal(domain.etr.packets.length, 4000);
});

Deno.test("requests that dead ETRs leave unanswered do not hold up the others", () => {
  const domain = new Domain(null);
  domain.scriptedResolver((request) => request.eids[0].w0 >>> 24 === 12 ? [] : answer(request));
  const a = domain.agent(A, { ...CONFIG, limits: { hold_packets: 100_000 } });
  scan(domain, a);
  for (const index of range(10)) {
    domain.world.run(100);
    domain.send(a, nth(index, 1));
    domain.world.run(20);
    assert.equal(domain.etr.packets.length, index + 1);
  }
});
