/** The daemon as a service: reloads, logs, metrics, permissions and the service manager. */

import assert from "node:assert/strict";
import { METRIC_NAMES } from "../../src/daemon/metrics.ts";
import { eventually, Lab, ROOT } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { needs } from "../support/needs.js";

const CONFIG = `${ROOT}/config`;

Deno.test("SIGHUP applies what can change, keeps the cache, and names what needs a restart", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  const server = await lab.mapServer([entry("10.0.0.0/8", lab.etr)]);
  const a = await lab.daemon(lab.sidecar(lab.a));
  await deliver(a, ["10.0.0.1"]);
  await server.stop();
  await a.reload({
    data_port: 5000,
    server: {},
    xtr: { addresses: [lab.xtr, lab.b] },
    log: { format: "json" },
  });
  await eventually(() =>
    a.log.includes(
      '"event":"restart_needed","message":"these changes need a restart: server, data_port"',
    )
  );
  assert.deepEqual((await a.status()).xtr.addresses, [lab.xtr, lab.b]);
  await deliver(a, ["10.0.0.1"]);
  await a.reload({
    data_port: undefined,
    server: undefined,
    resolvers: [{ address: "localhost", port: 14_343, bulk: false }],
  });
  const { restart_needed, resolvers } = await a.status();
  assert.deepEqual([restart_needed, resolvers[0].address], [[], "127.0.0.1"]);
});

Deno.test("logs are JSON on request, keep to their level, and never hold a key", async () => {
  await using lab = new Lab();
  const key = "never-print-this";
  const a = await lab.daemon({
    ...lab.sidecar(lab.a, {
      peers: { ...lab.peers, key },
      log: { format: "json", level: "debug" },
    }),
    database: [entry("10.0.0.0/8", lab.a)],
    map_servers: [{ address: lab.a, key }],
    server: { sites: [{ name: "paris", key: `${key}-either`, prefixes: ["10.0.0.0/8"] }] },
  });
  await a.until(({ drops }) => drops.bad_auth > 0);
  Deno.writeTextFileSync(a.file, `rloc = "${lab.a}"\n[peers]\nkey = "${key}\nallow = "${key}"`);
  await a.reload();
  const results = await Promise.all([
    a.cli("status", "--json"),
    a.cli("registrations"),
    lab.cli("check", "-c", a.file),
  ]);
  assert.ok(![a.process, ...results].some(({ stdout, stderr }) => (stdout + stderr).includes(key)));
  const records = a.log.trimEnd().split("\n").map(JSON.parse);
  assert.deepEqual(Object.keys(records[0]), ["time", "level", "event", "message"]);
  assert.deepEqual(
    new Set(records.map(({ level }) => level)),
    new Set(["info", "warning", "error"]),
  );
  assert.match(a.log, /non-LISP traffic is dropped/);
  await a.reload({ log: { level: "info" } });
  const quiet = lab.prepare({
    ...lab.sidecar(lab.b, { peers: undefined, proxy_etrs: [lab.etr] }),
    log: { level: "warning" },
  });
  quiet.spawn();
  await eventually(() => quiet.status().catch(() => false));
  assert.equal((await quiet.stop("SIGTERM")).stderr, "");
});

Deno.test(
  "metrics pass promtool, and health and readiness follow the agent",
  needs("promtool"),
  async () => {
    await using lab = new Lab();
    const { deliver } = await lab.traffic();
    await lab.mapServer([entry("10.0.0.0/8", lab.etr)]);
    const a = await lab.daemon(
      lab.sidecar(lab.a, { metrics: { listen: `${lab.a}:9342` }, state_dir: "state" }),
      { command: [`${ROOT}/bin/itr-agent`] },
    );
    const get = async (path) => {
      const { stdout } = await lab.run([
        "bash",
        "-c",
        `exec 3<>/dev/tcp/${lab.a}/9342; printf 'GET ${path} HTTP/1.0\r\nHost: agent\r\n\r\n' >&3; cat <&3`,
      ]);
      return { status: Number(stdout.split(" ")[1]), body: stdout.split("\r\n\r\n")[1] };
    };
    const codes = () =>
      Promise.all(["/healthz", "/readyz", "/other"].map(async (path) => (await get(path)).status));
    assert.deepEqual(await codes(), [200, 503, 404]);
    await deliver(a, ["10.0.0.1"]);
    await a.until(({ ready }) => ready);
    assert.deepEqual(await codes(), [200, 200, 404]);
    const { body } = await get("/metrics");
    for (
      const line of [
        'peers{state="ready"} 0',
        "cache_entries 1",
        "misses_total 1",
        'drops_total{reason="bad_auth"} 0',
        `resolver_up{address="${lab.server}"} 1`,
      ]
    ) {
      assert.ok(body.includes(`\nitr_agent_${line}\n`), line);
    }
    Deno.writeTextFileSync(lab.path("metrics"), body);
    const check = await lab.run([
      "sh",
      "-c",
      `promtool check metrics < metrics && promtool check rules ${CONFIG}/alerts.yml`,
    ]);
    assert.equal(check.code, 0, check.stderr);
    for (
      const name of Deno.readTextFileSync(`${CONFIG}/alerts.yml`).match(/itr_agent_\w+/g)
    ) assert.ok(METRIC_NAMES.includes(name), name);
  },
);

Deno.test("a running daemon has given up the permissions that its roles do not need", async () => {
  await using lab = new Lab();
  const [plain, saving] = await Promise.all([
    lab.daemon({ rloc: lab.a }),
    lab.daemon(lab.sidecar(lab.b, { state_dir: "state" })),
  ]);
  assert.deepEqual([(await plain.status()).permissions, (await saving.status()).permissions], [[
    "read",
    "net",
  ], ["read", "write", "net"]]);
  assert.equal(Deno.statSync(plain.socket).mode & 0o777, 0o600);
});

Deno.test("agents that name no control socket each get one", async () => {
  await using lab = new Lab();
  const env = { RUNTIME_DIRECTORY: lab.folder };
  for (const rloc of [lab.a, lab.b]) await lab.daemon({ rloc, control_socket: undefined }, { env });
  const rlocOf = async (...options) =>
    JSON.parse(
      (await lab.run([`${ROOT}/bin/itr-agent`, "status", "--json", ...options], { env })).stdout,
    ).rloc[0];
  assert.deepEqual([await rlocOf(), await rlocOf("-c", "agent1.toml")], [
    lab.a,
    lab.b,
  ]);
});

Deno.test(
  "the service manager hears of readiness, life, reloads and the stop",
  needs("socat"),
  async () => {
    await using lab = new Lab();
    const manager = lab.spawn(["socat", "-u", `UNIX-RECV:${lab.path("notify")}`, "-"]);
    await eventually(() => Deno.stat(lab.path("notify")).catch(() => false));
    const a = await lab.daemon({ rloc: lab.a }, {
      env: { NOTIFY_SOCKET: lab.path("notify"), WATCHDOG_USEC: "150000" },
    });
    await eventually(() => manager.stdout.startsWith("READY=1WATCHDOG=1WATCHDOG=1"));
    await a.reload();
    await a.stop("SIGTERM");
    await eventually(() =>
      manager.stdout.replaceAll("WATCHDOG=1", "") === "READY=1RELOADING=1READY=1STOPPING=1"
    );
  },
);

Deno.test(
  "the unit passes systemd-analyze, with and without the router's drop-in",
  needs("systemd-analyze"),
  async () => {
    await using lab = new Lab();
    Deno.copyFileSync(`${CONFIG}/itr-agent.service`, lab.path("itr-agent.service"));
    Deno.mkdirSync(lab.path("itr-agent.service.d"));
    for (const router of [false, true]) {
      if (router) {
        Deno.copyFileSync(
          `${CONFIG}/router.conf`,
          lab.path("itr-agent.service.d/router.conf"),
        );
      }
      const { code, stderr } = await lab.run(["systemd-analyze", "verify", "./itr-agent.service"]);
      assert.deepEqual([code, stderr], [0, ""]);
      const security = await lab.run([
        "systemd-analyze",
        "security",
        "--offline=true",
        "--threshold=25",
        "./itr-agent.service",
      ]);
      assert.equal(security.code, 0, security.stdout);
    }
  },
);
