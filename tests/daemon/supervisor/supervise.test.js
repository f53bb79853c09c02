/** Real supervisors and daemons on loopback, under 1,000 packets a second. */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { appendMappings } from "../../bench/tables.js";
import { eventually, Lab, ROOT, sleep } from "../../support/lab.js";
import { entry, nth, range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { DESTINATIONS, installation, isAlive, warmSidecar } from "../../support/supervised.js";

for (const [signal, allowed] of [["SIGKILL", 1], ["SIGTERM", 0], ["SIGSTOP", 1]]) {
  Deno.test(`a sidecar's daemon is replaced after ${signal}, with no mapping system, peer or state_dir`, async () => {
    await using lab = new Lab();
    const { a, lostAcross } = await warmSidecar(lab);
    for (const round of range(2)) {
      const lost = await lostAcross(a, DESTINATIONS, () => a.replace(signal));
      assert.ok(lost <= allowed, `${lost} packets were lost in round ${round}\n${a.log}`);
    }
    const { ready, counters, supervisor } = await a.covered();
    assert.deepEqual([ready, counters.misses, supervisor.crashes], [
      true,
      0,
      signal === "SIGTERM" ? 0 : 2,
    ]);
  });
}

Deno.test("a spare is not called ready while it reads the config of a reload", async () => {
  await using lab = new Lab();
  const server = await lab.daemon({ rloc: lab.server, server: {} }, { supervised: true });
  const { supervisor: { spare } } = await server.covered();
  appendMappings(server.file, 100_000, () => lab.etr);
  server.process.signal("SIGHUP");
  await server.until(({ supervisor }) => supervisor.spare === null);
  assert.equal((await server.covered()).supervisor.spare, spare);
});

Deno.test("SIGTERM to the supervisor, or to all its processes, is a stop: registrations and files go", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([], {
    sites: [{ name: "site", key: "k", prefixes: ["10.0.0.0/8"] }],
  });
  const config = {
    rloc: lab.a,
    database: [entry("10.0.0.0/8", lab.a)],
    map_servers: [{ address: lab.server, key: "k" }],
  };
  const a = lab.prepare(config, { supervised: true });
  for (const all of [false, true]) {
    await a.start();
    await server.until((status) => status.server.sessions === 1);
    const { pid, supervisor } = await a.covered();
    if (all) { for (const each of [pid, supervisor.spare]) Deno.kill(each, "SIGTERM"); }
    assert.equal((await a.stop("SIGTERM")).code, 0);
    await server.until((status) => status.server.registrations === 0);
    assert.deepEqual([isAlive(pid), isAlive(supervisor.spare), existsSync(a.socket)], [
      false,
      false,
      false,
    ]);
  }
});

Deno.test("a first start that fails ends the supervisor as it would end run", async () => {
  await using lab = new Lab();
  const running = await lab.daemon({ rloc: lab.a });
  const held = await lab.daemon({ rloc: lab.b }, { supervised: true });
  const { pid } = await held.status();
  for (
    const [file, code, words] of [
      [lab.prepare({ rloc: lab.c, colour: 1 }).file, 2, /colour/],
      [lab.prepare({ rloc: lab.c, io: "portable" }).file, 2, /io: a supervisor cannot hold/],
      [lab.path("absent.toml"), 2, /cannot read the config/],
      [lab.prepare({ rloc: lab.a }).file, 1, /the port is in use/],
      [running.file, 1, /in use by a running agent/],
      [held.file, 1, /in use by a running agent/],
    ]
  ) {
    const result = await lab.cli("supervise", "-c", file);
    assert.match(result.stderr, words);
    assert.deepEqual([result.code, result.stderr.split("\n").length], [code, 2]);
  }
  assert.equal((await held.status()).pid, pid);
});

Deno.test("a reload that the daemon does not live to do is done by its successor", async () => {
  await using lab = new Lab();
  const { a } = await warmSidecar(lab);
  a.configure({ xtr: { addresses: [lab.b] } });
  const { pid } = await a.covered();
  Deno.kill(pid, "SIGSTOP");
  a.process.signal("SIGHUP");
  await eventually(() => a.log.includes("has taken over"));
  await a.until(({ xtr }) => xtr.addresses[0] === lab.b, 3000);
});

Deno.test("SIGHUP is passed on, and a crash brings back the running config, not the file", async () => {
  await using lab = new Lab();
  const { a } = await warmSidecar(lab);
  await a.reload({ xtr: { addresses: [lab.xtr, lab.b] }, data_port: 5000 });
  Deno.writeTextFileSync(a.file, "half an edit");
  for (const _ of range(2)) {
    const { xtr, restart_needed } = await a.replace("SIGKILL");
    assert.deepEqual([xtr.addresses, restart_needed], [[lab.xtr, lab.b], ["data_port"]]);
  }
});

for (const signal of ["SIGKILL", "SIGQUIT"]) {
  Deno.test(`after ${signal} to the supervisor the daemon goes on, and the next supervisor takes over`, async () => {
    await using lab = new Lab();
    const { a, lostAcross } = await warmSidecar(lab);
    const { pid, supervisor: { spare } } = await a.covered();
    lab.defer(() => isAlive(pid) && Deno.kill(pid, "SIGKILL"));
    const lost = await lostAcross(a, DESTINATIONS, async () => {
      a.process.signal(signal);
      await a.until(({ supervisor }) => supervisor.pid === null);
      await eventually(() => !isAlive(spare));
      assert.match((await a.cli("restart")).stderr, /start "itr-agent supervise" again/);
      assert.match((await lab.cli("doctor", "-c", a.file)).stdout, /problem +supervisor/);
      const before = a.process;
      await a.start();
      await a.replace("SIGTERM");
      assert.equal(/ERROR +the supervisor has gone/.test(before.stderr), signal === "SIGKILL");
    });
    assert.deepEqual([lost, isAlive(pid)], [0, false]);
  });
}

Deno.test("a supervisor that finds a daemon keeps it, even if the config has been broken since", async () => {
  await using lab = new Lab();
  const { a, deliver } = await warmSidecar(lab);
  const { pid } = await a.covered();
  lab.defer(() => isAlive(pid) && Deno.kill(pid, "SIGKILL"));
  a.process.signal("SIGKILL");
  a.configure({ colour: 1 });
  a.spawn();
  assert.match(
    (await a.until(({ supervisor }) => supervisor.restart_problem)).supervisor.restart_problem,
    /colour/,
  );
  await a.replace("SIGKILL");
  await deliver(a, DESTINATIONS);
});

Deno.test("daemons that keep failing are started ever more slowly, with the ports closed, and one that works ends that", async () => {
  await using lab = new Lab();
  const { install, works, env } = installation(lab);
  const a = await lab.daemon({ rloc: lab.a }, {
    supervised: true,
    env,
  });
  const { pid, supervisor } = await a.covered();
  install("echo no such module >&2; exit 1");
  Deno.kill(supervisor.spare, "SIGKILL");
  await a.until(({ supervisor }) => supervisor.problem === "no such module");
  Deno.kill(pid, "SIGKILL");
  await eventually(() => a.log.includes("the ports are closed"));
  const waits = Array.from(a.log.matchAll(/starts in (\S+) s/g), ([, wait]) => Number(wait));
  assert.deepEqual(waits.filter((wait) => wait > 0.5).slice(0, 2), [1, 2]);
  assert.match((await a.cli("status")).stderr, /not running/);
  install(works);
  await eventually(() => a.status().then(({ supervisor }) => supervisor.spare, () => false));
});

Deno.test("a daemon that starts from its snapshot after a double crash overflows no hold queue", async () => {
  await using lab = new Lab();
  const { lostAcross } = await lab.traffic();
  const count = 60_000;
  const server = await lab.mapServer(range(count, (index) => entry(`${nth(index)}/24`, lab.etr)));
  const a = await lab.daemon({
    ...lab.sidecar(lab.a, { resolvers: [{ address: lab.server }], peers: undefined }),
    state_dir: "state",
    cache: { snapshot_interval: "100ms" },
    limits: { hold_packets: 4, hold_time: "1ms" },
  }, { supervised: true });
  await a.until(({ snapshot }) =>
    existsSync(snapshot.path) && Deno.statSync(snapshot.path).size > count * 28
  );
  await server.stop();
  const { pid, supervisor } = await a.covered();
  const lost = await lostAcross(a, range(100, (index) => nth(count - 1 - index, 1)), async () => {
    for (const each of [supervisor.spare, pid]) Deno.kill(each, "SIGKILL");
    await eventually(() => a.log.includes(`loaded ${count.toLocaleString("en")} mappings`));
  });
  const { hold_queue_full, unresolved } = (await a.status()).drops;
  assert.deepEqual([hold_queue_full, unresolved], [0, 0]);
  // Without root, the kernel's own queue may be too short for a whole start.
  if (Deno.uid() === 0) assert.ok(lost <= 2, `${lost} packets were lost`);
});

Deno.test(
  "as a container's first process, it reaps strangers, replaces its daemon, and stops",
  needs("root", "unshare"),
  async () => {
    await using lab = new Lab();
    const init = [
      "unshare",
      "--pid",
      "--fork",
      "--mount-proc",
      "--kill-child",
      "sh",
      "-c",
      '(sleep 0.5 &); exec "$@"',
      "sh",
    ];
    const a = lab.prepare({ rloc: lab.a }, {
      supervised: true,
      command: [...init, `${ROOT}/bin/itr-agent`],
    });
    await a.start();
    const childrenOf = (pid) =>
      Deno.readTextFileSync(`/proc/${pid}/task/${pid}/children`).split(" ").filter(Boolean).map(
        Number,
      );
    const [first] = childrenOf(a.process.child.pid);
    lab.defer(() => isAlive(first) && Deno.kill(first, "SIGKILL"));
    const { pid, supervisor } = await a.covered();
    await sleep(500);
    await eventually(() => childrenOf(first).length === 2);
    Deno.kill(Math.min(...childrenOf(first)), "SIGKILL");
    await eventually(() => a.log.includes(`daemon ${pid} was killed by SIGKILL`));
    await a.covered();
    Deno.kill(first, "SIGTERM");
    assert.deepEqual([supervisor.pid, (await a.process.exited).code], [1, 0]);
  },
);
