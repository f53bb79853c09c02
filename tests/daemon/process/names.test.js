/** Host names that do not resolve, hang, or move. */

import assert from "node:assert/strict";
import { testWithDns } from "../../support/dns.js";
import { eventually, sleep } from "../../support/lab.js";
import { entry, nth, range } from "../../support/messages.js";

const test = (name, body) => testWithDns(import.meta.filename, name, body);

const NAME = "ms.example";
const SITES = [{ name: "site", key: "k", prefixes: ["172.16.0.0/12"], replay_protection: true }];

const mapServer = (lab, rloc, more) =>
  lab.daemon({
    rloc,
    server: { sites: SITES, mappings: range(250, (index) => entry(`${nth(index)}/24`, lab.etr)) },
    ...more,
  });
const router = (lab, more) =>
  lab.sidecar(lab.a, {
    peers: undefined,
    proxy_etrs: [lab.stranger],
    resolvers: [{ address: NAME, bulk: false }],
    map_servers: [{ address: NAME, key: "k" }],
    database: [entry("172.16.0.0/24", lab.a)],
    ...more,
  });

const inUse = ({ resolvers, map_servers }) =>
  [...resolvers, ...map_servers].map(({ address }) => address);
const problemsOf = (status) =>
  status.host_problems.filter(({ check }) => check === "dns").map(({ message, fails_readiness }) =>
    `${fails_readiness} ${message}`
  );
const registered = (server) =>
  server.query("registrations").then((rows) => rows.some(({ eid }) => eid === "172.16.0.0/24"));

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

  test(
    `${mode}: a name that moves is followed without loss, and no edit with it`,
    async (lab, dns) => {
      const { deliver } = await lab.traffic();
      const [old, next] = await Promise.all([mapServer(lab, lab.server), mapServer(lab, lab.b)]);
      dns.names[NAME] = [lab.server];
      const a = await lab.daemon(router(lab, { state_dir: "state" }), { supervised });
      await old.until(({ server }) => server.sessions === 1);
      a.configure({ xtr: { addresses: [lab.c] } });
      dns.names[NAME] = [lab.b];
      // Each packet is a miss.
      for (let index = 0; !await registered(next); index++) {
        assert.ok(index < 150, a.log);
        await Promise.all([deliver(a, [nth(index, 1)]), sleep(100)]);
      }
      await old.until(({ server }) => server.sessions === 0);
      assert.ok(await registered(old));
      assert.match(a.log, RegExp(`"ms.example" is ${lab.b}, no longer ${lab.server}`));
      await old.stop();
      await deliver(a, [nth(200, 1)]);

      delete dns.names[NAME];
      const stays = async () => {
        const status = await a.until((each) => problemsOf(each).length === 2);
        assert.deepEqual(inUse(status), [lab.b, lab.b]);
        assert.match(problemsOf(status)[0], /^false .*so it stays at/);
        return status;
      };
      if (supervised) {
        await a.replace("SIGKILL");
        assert.deepEqual((await stays()).xtr.addresses, [lab.xtr]);
        Deno.removeSync(lab.path("state/addresses.json"));
        assert.equal((await a.cli("restart")).code, 0);
        await stays();
      }
      await a.reload();
      assert.equal((await stays()).reload_problem, null);
      await a.stop(supervised ? "SIGTERM" : "SIGKILL");
      await a.start();
      await stays();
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

test(
  "of several addresses one is kept, and two names of one Map-Server count once",
  async (lab, dns) => {
    Object.assign(dns.names, { [NAME]: [lab.c, lab.b], "twin.example": [lab.b] });
    const map_servers = [NAME, "twin.example"].map((address) => ({ address, key: "k" }));
    const a = await lab.daemon(router(lab, { map_servers }));
    const status = await a.status();
    assert.deepEqual(inUse(status), [lab.b, lab.b]);
    assert.match(
      problemsOf(status).join(),
      /^false .*several addresses.*"twin.example" is .* listed already/,
    );
    dns.names[NAME] = [lab.server, lab.b];
    await a.reload();
    assert.deepEqual(inUse(await a.status()), [lab.b, lab.b]);
    // Nobody answers there, so the name is looked up more often.
    dns.names[NAME] = [lab.server];
    await a.until((each) => `${inUse(each)}` === `${[lab.server, lab.server, lab.b]}`, 8000);
  },
);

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
