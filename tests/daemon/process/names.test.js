/** Host names that do not resolve, or hang. */

import assert from "node:assert/strict";
import { testWithDns } from "../../support/dns.js";
import { eventually, sleep } from "../../support/lab.js";
import { entry, nth, range } from "../../support/messages.js";
import {
  inUse,
  mapServer,
  NAME,
  problemsOf,
  registered,
  router,
} from "../../support/named-servers.js";

const test = (name, body) => testWithDns(import.meta.filename, name, body);

for (const supervised of [false, true]) {
  const mode = supervised ? "supervise" : "run";
  test(
    `${mode}: a start without an address serves what it can, and then the rest`,
    async (lab, dns) => {
      const { deliver } = await lab.traffic();
      const server = await mapServer(lab, lab.server);
      const a = await lab.daemon(router(lab), { supervised });
      const status = await a.status();
      assert.deepEqual([status.ready, inUse(status), status.roles], [false, [], [
        "sidecar",
        "etr",
      ]]);
      assert.match(
        problemsOf(status)[0],
        /^true resolvers\[0\].address: cannot look up "ms.example" \(there is no such name\)/,
      );
      const checked = await lab.cli("check", "-c", a.file);
      assert.equal(checked.code, 0);
      assert.match(checked.stderr, /warning: map_servers\[0\].address: cannot look up/);
      await sleep(2000);
      assert.ok(dns.asked.length >= 3 && dns.asked.length < 10, `${dns.asked.length} queries`);

      dns.names[NAME] = [lab.server];
      await eventually(() => registered(server));
      await deliver(a, [nth(1, 1)]);
      assert.deepEqual(problemsOf(await a.until(({ ready }) => ready)), []);
      assert.doesNotMatch(a.log, /\b0\.0\.0\.\d|there is none|reloaded/);
    },
  );

  test(`${mode}: a mistyped name does not take the last resolver away`, async (lab) => {
    const a = await lab.daemon({ rloc: lab.a, resolvers: [{ address: lab.server }] }, {
      supervised,
    });
    await a.reload({ resolvers: [{ address: "typo.example" }] });
    assert.match((await a.status()).reload_problem, /cannot look up "typo.example"/);
    if (supervised) assert.match((await a.cli("restart")).stderr, /cannot look up "typo.example"/);
    await a.reload({ resolvers: [{ address: "typo.example" }, { address: lab.server }] });
    const status = await a.status();
    assert.deepEqual([status.reload_problem, inUse(status)], [null, [lab.server]]);
    assert.match(problemsOf(status)[0], /^false /);
  });
}

test("a name server that hangs holds up neither a start, a reload nor a stop", async (lab, dns) => {
  dns.hangs = true;
  const resolvers = range(40, (index) => ({ address: `r${index}.example` }));
  const { deliver } = await lab.traffic();
  await mapServer(lab, lab.server);
  const config = lab.sidecar(lab.a, { resolvers: [...resolvers, { address: lab.server }] });
  const a = await lab.daemon(config, { supervised: true });
  assert.match(problemsOf(await a.status())[0], /^false .*the name service does not answer/);
  await deliver(a, [nth(1, 1)]);
  await a.reload();
  // No lookup has ended yet.
  assert.equal(dns.asked.length, 8);
  a.process.signal("SIGTERM");
  await eventually(() => a.process.code === 0, 1500);
});

test("roles and checks do not depend on an address being there", async (lab, dns) => {
  const a = await lab.daemon({
    rloc: lab.a,
    resolvers: [{ address: NAME }],
    map_servers: [{ address: NAME, key: "k", membership: true, member_of: [0] }],
    etr: { decapsulation_filter: true },
  });
  await mapServer(lab, lab.server, {
    server: { mappings: [entry("10.0.0.0/8", lab.etr)], bulk_allow: [`${lab.a}/32`] },
  });
  await a.reload();
  dns.names[NAME] = [lab.server];
  const status = await a.until(({ ready }) => ready);
  assert.deepEqual([status.restart_needed, status.reload_problem, status.cache.entries > 0], [
    [],
    null,
    true,
  ]);
});

test("doctor names what does not resolve, and checks the rest", async (lab) => {
  await mapServer(lab, lab.server);
  const a = lab.prepare({ rloc: lab.a, resolvers: [{ address: NAME }, { address: lab.server }] });
  for (const running of [false, true]) {
    if (running) await a.start();
    const { code, stdout } = await lab.cli("doctor", "-c", a.file, "--json");
    const of = (name) => JSON.parse(stdout).filter(({ check }) => check === name);
    assert.deepEqual([code, of("dns").map(({ result }) => result)], [1, ["problem"]]);
    assert.ok(of("resolver")[0].message.includes(lab.server), stdout);
  }
});
