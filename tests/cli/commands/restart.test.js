import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, Lab } from "../../support/lab.js";
import { entry, nth, range } from "../../support/messages.js";
import { DESTINATIONS, installation, isAlive, warmSidecar } from "../../support/supervised.js";

Deno.test("restart applies the keys that need it, keeps the cache confirmed, and loses nothing", async () => {
  await using lab = new Lab();
  const { a, lostAcross } = await warmSidecar(lab, { metrics: { listen: `${lab.a}:9342` } });
  const [{ pid }, oldSocket] = [await a.status(), a.socket];
  const tcp_auth = [{ peer: `${lab.b}/32`, method: "md5", key: "k" }];
  a.configure({
    mtu: 1400,
    tcp_auth,
    limits: { source_ports: 3 },
    metrics: { listen: `${lab.a}:9343` },
    control_socket: lab.path("new.sock"),
  });
  let result;
  assert.equal(
    await lostAcross(a, DESTINATIONS, async () => result = await a.cli("restart", "--json")),
    0,
  );
  a.socket = lab.path("new.sock");
  const status = await a.status();
  const { changes, ...row } = JSON.parse(result.stdout);
  assert.deepEqual(row, { pid: status.pid, previous_pid: pid, mappings: 100 });
  assert.deepEqual(
    changes.map(({ key }) => key).sort(),
    ["control_socket", "limits.source_ports", "metrics.listen.port", "mtu", "tcp_auth"],
  );
  assert.deepEqual([status.mtu, status.restart_needed, existsSync(oldSocket), isAlive(pid)], [
    1400,
    [],
    false,
    false,
  ]);
  assert.deepEqual(
    new Set((await a.query("cache")).map(({ standing }) => standing)),
    new Set(["confirmed"]),
  );
  assert.equal(await (await fetch(`http://${lab.a}:9343/readyz`)).text(), "ready\n");
  await assert.rejects(Deno.connect({ hostname: lab.a, port: 9342 }));
  assert.match((await lab.cli("bulk", lab.a, "--source", lab.xtr)).stdout, /10\.0\.99\.0\/24/);
});

Deno.test("restart starts the installed code, and says why if that fails, while the old daemon goes on", async () => {
  await using lab = new Lab();
  const { install, works, env } = installation(lab);
  const { a, lostAcross } = await warmSidecar(lab, {}, { env });
  const [{ pid }, { config }] = [await a.status(), a];
  await lab.udp(lab.a, 5000);
  const lost = await lostAcross(a, DESTINATIONS, async () => {
    for (
      const [changes, script, code, words] of [
        [{ colour: 1 }, works, 2, /colour: unknown key/],
        [{ data_port: 5000 }, works, 1, /5000: the port is in use/],
        [
          {},
          "printf '\\033[31mSyntaxError\\033[0m\\n    at main.ts:1\\n' >&2; exit 1",
          1,
          /:\nSyntaxError\n$/,
        ],
        [{}, "kill -SEGV $$", 1, /killed by SIGSEGV/],
      ]
    ) {
      a.config = config;
      a.configure(changes);
      install(script);
      const result = await a.cli("restart");
      assert.match(result.stderr, words);
      assert.deepEqual([result.code, (await a.status()).pid], [code, pid]);
    }
    assert.match((await a.cli("status")).stdout, /restart +failed: .*SIGSEGV/);
    install(`touch upgraded; ${works}`);
    assert.equal((await a.cli("restart")).code, 0);
  });
  assert.deepEqual([
    lost,
    existsSync(lab.path("upgraded")),
    (await a.status()).supervisor.restart_problem,
  ], [0, true, null]);
});

Deno.test("restart and a crash of an ETR's daemon withdraw nothing, and no view flaps", async () => {
  await using lab = new Lab();
  const sites = [{ name: "site", key: "k", prefixes: ["10.0.0.0/8"] }];
  const server = await lab.mapServer([], { sites, membership: true });
  const [a, b] = await Promise.all([lab.a, lab.b].map((rloc) =>
    lab.daemon({
      rloc,
      database: range(50, (index) => entry(`${nth(index)}/24`, rloc)),
      map_servers: [{ address: lab.server, key: "k", membership: true }],
    }, { supervised: true })
  ));
  const view = async () =>
    JSON.stringify([
      (await server.query("registrations")).map(({ eid, state }) => [eid, state]).sort(),
      (await b.query("members")).map(({ rloc }) => rloc).sort(),
    ]);
  await b.until(({ map_servers: [{ membership }] }) => membership[0]?.members === 2);
  await server.until(({ counters }) => counters.reliable_registrations_received === 100);
  const views = new Set();
  let over = false;
  const watching = eventually(async () => views.add(await view()) && over, 60_000, 1);
  assert.equal((await a.cli("restart")).code, 0);
  await server.until(({ counters }) => counters.reliable_registrations_received === 150);
  await a.replace("SIGKILL");
  await server.until(({ counters }) => counters.reliable_registrations_received === 200);
  over = true;
  await watching;
  assert.equal(views.size, 1);
  assert.doesNotMatch(server.log, /is down/);
});

Deno.test("without a supervisor, restart says what to run", async () => {
  await using lab = new Lab();
  const { code, stderr } = await (await lab.daemon({ rloc: lab.a })).cli("restart");
  assert.equal(code, 1);
  assert.match(
    stderr,
    /no supervisor.*"itr-agent supervise -c FILE".*"systemctl restart itr-agent"/,
  );
});

Deno.test("restart moves the metrics to a wider address on their port, which no other agent can then share", async () => {
  await using lab = new Lab();
  const port = 20_000 + Number(lab.net.split(".")[2]);
  const a = await lab.daemon({ rloc: lab.a, metrics: { listen: `${lab.a}:${port}` } }, {
    supervised: true,
  });
  for (const address of ["0.0.0.0", lab.a]) {
    a.configure({ metrics: { listen: `${address}:${port}` } });
    assert.equal((await a.cli("restart")).stderr, "");
    assert.equal(
      await (await fetch(`http://${lab.a}:${port}/healthz`, { headers: { connection: "close" } }))
        .text(),
      "ok\n",
    );
  }
  const other = lab.prepare({ rloc: lab.b, metrics: a.config.metrics });
  assert.match((await lab.cli("supervise", "-c", other.file)).stderr, /the port is in use/);
});
