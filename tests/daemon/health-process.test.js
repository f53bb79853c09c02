/** The problems that need a real process: its files, its supervisor, and the probes of `doctor`. */

import assert from "node:assert/strict";
import { assertCleared, assertNamed, findingsOf, METRICS_PORT } from "../support/health.js";
import { eventually, Lab } from "../support/lab.js";
import { entry } from "../support/messages.js";

const SITES = { sites: [{ name: "site", key: "site-secret", prefixes: ["10.1.0.0/16"] }] };
const withMetrics = (config) => ({
  ...config,
  metrics: { listen: `${config.rloc}:${METRICS_PORT}` },
});
const etr = (lab, key = "site-secret") => ({
  rloc: lab.a,
  database: [entry("10.1.0.0/24", lab.a)],
  map_servers: [{ address: lab.server, key }],
});

Deno.test("a wrong key fails doctor even just after the start, and a reload clears it", async () => {
  await using lab = new Lab();
  await lab.mapServer([], SITES);
  const a = await lab.daemon(withMetrics(etr(lab, "typo")));
  assert.equal((await findingsOf(a)).problems.at(0)?.code, "registration_unconfirmed");
  const expected = {
    check: "map-server",
    severity: "error",
    comes: /does not confirm 10.1.0.0\/24/,
    goes: /no registration with .* is overdue/,
    secrets: ["secret", "typo"],
  };
  await assertNamed(a, expected);
  await a.reload(etr(lab));
  await assertCleared(a, expected);
});

Deno.test("a Map-Server names a state_dir that it loses while idle", async () => {
  await using lab = new Lab();
  const a = await lab.daemon(withMetrics({ rloc: lab.a, server: {}, state_dir: "state" }));
  await a.until(({ uptime }) => uptime > 1);
  await Deno.remove(lab.path("state"), { recursive: true }).catch(() => {});
  Deno.writeTextFileSync(lab.path("state"), "");
  const comes = /cannot write to state_dir/;
  const expected = { check: "snapshot", comes, goes: /no longer so: cannot write/ };
  await assertNamed(a, expected);
  await Deno.remove(lab.path("state"));
  await assertCleared(a, expected);
});

Deno.test("a Map-Server names a reload of a bad file", async () => {
  await using lab = new Lab();
  const a = await lab.daemon(withMetrics({ rloc: lab.a, server: {} }));
  await a.reload({ colour: 1 });
  // Of a bad file, `doctor` would give just the error.
  a.configure({ colour: undefined });
  const expected = {
    check: "reload",
    comes: /reload failed/,
    goes: /reloaded /,
    secrets: ["colour"],
  };
  await assertNamed(a, expected);
  await a.reload();
  await assertCleared(a, expected);
});

Deno.test("doctor names a silent resolver or peer once, though the daemon has found it too", async () => {
  await using lab = new Lab();
  const [a, b] = await Promise.all([
    lab.daemon({
      rloc: lab.a,
      resolvers: [{ address: lab.server, bulk: false }],
      peers: { ...lab.peers, multicast: false, static: [lab.c] },
    }),
    lab.daemon({ rloc: lab.b, peers: lab.peers }),
  ]);
  await Promise.all([
    [a, ["resolver_down", "peer_never_answered"]],
    [b, ["no_peer"]],
  ].map(async ([daemon, codes]) => {
    await eventually(async () => (await daemon.status()).problems.length === codes.length);
    assert.deepEqual((await findingsOf(daemon)).problems.map(({ code }) => code), codes);
  }));
});

Deno.test("a sound set-up shows no problem at its start, nor after a hand-over or a crash", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([], SITES);
  const config = { ...etr(lab), ...lab.sidecar(lab.a), state_dir: "state" };
  const peers = { ...lab.peers, dead_after: "5s" };
  const b = await lab.daemon(lab.sidecar(lab.b, { peers }));
  const a = await lab.daemon({ ...config, peers }, { supervised: true });
  const seen = [];
  const timer = setInterval(() => a.status().then((s) => seen.push(...s.problems), () => {}), 100);
  lab.defer(() => clearInterval(timer));
  await a.covered();
  assert.equal((await a.cli("restart")).code, 0);
  await a.replace("SIGKILL");
  await a.until(({ uptime }) => uptime > 6);
  assert.deepEqual([seen, (await b.status()).problems, (await server.status()).problems], [
    [],
    [],
    [],
  ]);
});
