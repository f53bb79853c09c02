import assert from "node:assert/strict";
import { MessageType } from "../../../src/wire/types.ts";
import { A, Domain, SERVER } from "../../support/domain.js";
import { nth, typeOf } from "../../support/messages.js";

const MINUTE = 60_000;

function idle(more) {
  const domain = new Domain();
  const a = domain.agent(A, { peers: false, ...more });
  const asked = domain.world.record((each) =>
    `${each.to}` === SERVER && typeOf(each) === MessageType.ecm
  );
  return { domain, world: domain.world, a, asked, state: () => a.status.resolvers[0].state };
}

Deno.test("an idle agent asks its resolver four times a minute, and keeps and counts nothing", () => {
  const { world, a, asked } = idle();
  world.run(10 * MINUTE);
  assert.ok(asked.length >= 38 && asked.length <= 40, `${asked.length}`);
  const { map_requests_sent, map_replies_received } = a.counters;
  assert.deepEqual([a.cached, map_requests_sent, map_replies_received], [[], 0, 0]);
  assert.deepEqual(Object.values(a.drops).filter(Boolean), []);
});

Deno.test("a resolver that dies in silence is down within 20 s, is asked slowly, and comes back", () => {
  for (const phase of [0, 5100, 12_000, 19_900]) {
    const { domain, world, a, asked, state } = idle();
    world.run(phase);
    domain.server.kill();
    world.until(() => state() === "down", 20_000);
    asked.length = 0;
    world.run(MINUTE);
    assert.ok(asked.length <= 12, `${asked.length}`);
    domain.server.start();
    world.until(() => state() === "up", 6000);
    assert.deepEqual([a.logged("resolver_down").length, a.logged("resolver_up").length], [1, 1]);
  }
});

Deno.test("once traffic comes, a resolver that is down is asked each second", () => {
  const { domain, world, a, state } = idle();
  domain.warm(a);
  domain.server.kill();
  world.until(() => state() === "down", 20_000);
  domain.server.start();
  domain.send(a, nth(0, 1));
  world.until(() => state() === "up", 1300);
});

Deno.test("two lost keep-alives in a row take no resolver out of use", () => {
  const { world, a } = idle();
  let count = 0;
  world.taps.push((each) => typeOf(each) !== MessageType.ecm || ++count % 3 === 0);
  world.run(5 * MINUTE);
  assert.ok(count > 30);
  assert.deepEqual(a.logged("resolver_down"), []);
});

Deno.test("a resolver that is followed gets one keep-alive, and is missed all the same", () => {
  const { domain, world, asked, state } = idle({ resolvers: [{ address: SERVER }] });
  world.run(10 * MINUTE);
  assert.equal(asked.length, 1);
  domain.server.kill();
  world.until(() => state() === "down", 20_000);
});
