/** The problems that take minutes, or a network that loses just one thing, in virtual time. */

import assert from "node:assert/strict";
import { problemsOf } from "../../src/control/problems.ts";
import { A, B, Domain, ETR, flat, OTHER_ETR, SERVER } from "../support/domain.js";
import { entry, ip, range, record } from "../support/messages.js";
import { PUBLISHES, subscribes } from "../support/pubsub.js";
import { MappingSystem, SITE } from "../support/registration.js";

const MINUTE = 60_000;

const problemsAt = ({ status }, roles = []) => problemsOf({ ...status, roles });
const checksAt = (...terms) => problemsAt(...terms).map(({ check }) => check);

/** From now on, no TCP connection of `machine` gets anywhere. Returns what ends that. */
function blockTcp({ agent: { host } }) {
  const connect = host.connect.bind(host);
  host.connect = () => connect(ip("192.0.2.99"));
  return () => host.connect = connect;
}

for (const reliable of [true, false]) {
  Deno.test(`a wrong key is logged once within 4 s, with reliable = ${reliable}`, () => {
    const system = new MappingSystem();
    const etr = system.realEtr(["10.1.0.0/16"], { key: "typo", reliable });
    system.world.run(4000);
    assert.equal(etr.logged("registration_unanswered").length, 1);
    system.world.run(10 * MINUTE);
    assert.equal(etr.logged("registration_unanswered").length, 1);
    assert.deepEqual([checksAt(etr), checksAt(system.server)], [["map-server"], ["registrations"]]);
    etr.kill();
    system.world.run(2 * MINUTE);
    assert.deepEqual(checksAt(system.server), []);
  });

  Deno.test(`a refusal stands until the ETR drops the prefix, with reliable = ${reliable}`, () => {
    const system = new MappingSystem();
    const etr = system.realEtr(["10.1.0.0/16", "172.16.0.0/16"], { reliable });
    system.world.run(5000);
    for (let time = 0; time < 10 * MINUTE; time += 1000) {
      system.world.run(1000);
      assert.deepEqual([checksAt(etr), checksAt(system.server)], [["map-server"], [
        "registrations",
      ]]);
    }
    assert.equal(etr.logged(`registration_${reliable ? "refused" : "unanswered"}`).length, 1);
    etr.reload({ database: [entry("10.1.0.0/16", ETR)] });
    system.world.run(2 * MINUTE);
    assert.deepEqual([checksAt(etr), checksAt(system.server)], [[], []]);
  });
}

Deno.test("a static member with a wrong key is told so, though it registers nothing", () => {
  const system = new MappingSystem({ membership: true, members: [{ address: ETR, key: "right" }] });
  const link = { membership: true, member_of: [0] };
  const etr = system.realEtr([], { ...link, key: "typo" });
  system.world.run(4000);
  assert.deepEqual([checksAt(etr), etr.logged("registration_unanswered").length], [
    ["map-server"],
    1,
  ]);
  etr.reload({ map_servers: [{ address: SERVER, ...link, key: "right" }] });
  system.world.run(1000);
  assert.deepEqual([checksAt(etr), etr.logged("registration_answered").length], [[], 1]);
});

Deno.test("nonces that replay_protection refuses are blamed on the clock at both ends", () => {
  const system = new MappingSystem({}, { replay_protection: true });
  system.register([record("10.1.0.0/16", [OTHER_ETR])], { nonce: 2n ** 63n });
  const etr = system.realEtr(["10.1.0.0/16"]);
  system.world.run(4000);
  for (const each of [etr, system.server]) assert.match(problemsAt(each)[0].remedy, /clock/);
});

Deno.test("one dead Map-Server of two is a warning, and sessions that keep failing are one", () => {
  const system = new MappingSystem();
  const etr = system.realEtr(["10.1.0.0/16"], {}, {
    map_servers: [SERVER, "192.0.2.2"].map((address) => ({ address, key: SITE.key })),
  });
  const unblock = blockTcp(etr);
  system.world.run(30_000);
  assert.deepEqual(problemsAt(etr).map(({ check, severity }) => `${check} ${severity}`), [
    "session warning",
    "map-server warning",
  ]);
  unblock();
  system.world.run(2 * MINUTE);
  assert.deepEqual(checksAt(etr), ["map-server"]);
});

Deno.test("copies from a peer that keep failing are a problem, unlike a resolver without bulk", () => {
  const domain = new Domain();
  domain.agent(B);
  const a = domain.agent(A, { resolvers: [{ address: SERVER }] });
  const unblock = blockTcp(a);
  domain.world.run(20_000);
  assert.deepEqual(problemsAt(a, ["peer"]).map(({ summary }) => summary), [
    `Copies from peer ${B} fail`,
  ]);
  unblock();
  domain.world.run(MINUTE);
  assert.deepEqual(checksAt(a, ["peer"]), []);
});

Deno.test("subscriptions that find no room are logged once, and a problem until there is room", () => {
  const domain = new Domain();
  const server = { mappings: flat(4), ...PUBLISHES };
  domain.server.reload({ server: { ...server, max_subscriptions: 3 } });
  const a = domain.agent(A, { peers: false, ...subscribes() });
  domain.world.run(10_000);
  domain.warm(a, 4);
  assert.deepEqual(checksAt(domain.server), ["subscriptions"]);
  assert.equal(domain.server.logged("subscription_problem").length, 1);
  domain.server.reload({ server });
  domain.world.run(MINUTE);
  assert.deepEqual(checksAt(domain.server), []);
});

Deno.test("a Proxy-ETR in use is a problem while it answers no probes, and is listed", () => {
  const domain = new Domain();
  const a = domain.agent(A, { peers: false, proxy_etrs: [B] });
  domain.world.every(500, () => domain.send(a, "172.16.0.1"));
  domain.world.run(20_000);
  assert.deepEqual([a.status.locators_down, checksAt(a)], [[B], ["proxy-etr"]]);
  const b = domain.agent(B, { peers: false, xtr: { addresses: [A] } });
  domain.world.run(20_000);
  assert.deepEqual(checksAt(a), []);
  b.kill();
  domain.world.run(20_000);
  assert.deepEqual(checksAt(a), ["proxy-etr"]);
  a.reload({ proxy_etrs: [] });
  assert.deepEqual(checksAt(a), []);
});

Deno.test("a Map-Server names a site without a registration for as long as it is asked for", () => {
  const system = new MappingSystem();
  const { world, server } = system;
  let etr = system.realEtr(["10.1.0.0/16"]);
  world.run(1000);
  const a = system.agent(A, { peers: false, resolvers: [{ address: SERVER, bulk: false }] });
  let sends = true;
  world.every(500, () => sends && system.send(a, "10.1.0.1"));
  const after = (time) => (world.run(time), checksAt(server));
  assert.deepEqual(after(5000), []);
  etr.stop();
  assert.deepEqual([after(30_000), after(10 * MINUTE)], [["unregistered"], ["unregistered"]]);
  etr = system.realEtr(["10.1.0.0/16"]);
  assert.deepEqual(after(1000), []);
  etr.stop();
  assert.deepEqual(after(30_000), ["unregistered"]);
  sends = false;
  assert.deepEqual(after(3 * MINUTE), []);
});

for (const reliable of [true, false]) {
  Deno.test(`a reload to a wrong port shows within 5 s, with reliable = ${reliable}`, () => {
    const system = new MappingSystem();
    const etr = system.realEtr(["10.1.0.0/16"], { reliable });
    system.world.run(5000);
    etr.reload({ map_servers: [{ address: SERVER, key: SITE.key, reliable, port: 4343 }] });
    system.world.run(5000);
    assert.match(problemsAt(etr)[0].remedy, /check its address/);
  });
}

for (const planned of [true, false]) {
  Deno.test(`a dead locator that is out of use stays so after a ${planned ? "restart" : "crash"}`, () => {
    const domain = new Domain();
    const { world } = domain;
    const a = domain.agent(A, { peers: false, proxy_etrs: [B] });
    for (const _ of range(40)) {
      domain.send(a, "172.16.0.1");
      world.run(500);
    }
    assert.deepEqual(checksAt(a), ["proxy-etr"]);
    world.run(MINUTE);
    const sent = world.record(({ to }) => `${to}` === B);
    for (const _ of range(5)) {
      a.succeed({ planned });
      world.run(1000);
      assert.deepEqual(checksAt(a), []);
      world.run(MINUTE);
    }
    assert.deepEqual([sent, a.agent.itr.parts.prober.locators.size], [[], 0]);
  });
}
