/** Signals that a host sends to every process of a name, or of a group. */

import assert from "node:assert/strict";
import { eventually, Lab, ROOT, sleep } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { DESTINATIONS, isAlive, warmSidecar } from "../../support/supervised.js";

const STRAY = ["SIGUSR1", "SIGUSR2", "SIGALRM", "SIGPIPE", "SIGWINCH", "SIGXFSZ", "SIGCONT"];
const LAUNCHER = [`${ROOT}/bin/itr-agent`];

/** A debugger that does open must not do so on the machine's own loopback. */
const apart = (...command) => [
  ...["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"],
  ...command,
];
const NEEDS = needs("root", "unshare", "ip");

const read = (pid, name) => {
  try {
    return Deno.readTextFileSync(`/proc/${pid}/${name}`);
  } catch {
    return "";
  }
};
const debuggerListens = (pid) => /:240D 0+:0000 0A/.test(read(pid, "net/tcp"));

/** Sends `signals` to `pid` and its children every few milliseconds, until disposed of. */
function shower(pid, signals) {
  const timer = setInterval(() => {
    for (const each of [pid, ...read(pid, `task/${pid}/children`).match(/\d+/g) ?? []]) {
      try {
        for (const signal of signals) Deno.kill(Number(each), signal);
      } catch {
        // It has ended.
      }
    }
  }, 3);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

for (const supervised of [false, true]) {
  const name = supervised ? "supervise" : "run";
  Deno.test(`${name}: stray signals do nothing, from the launcher's start on`, NEEDS, async () => {
    await using lab = new Lab();
    const a = lab.prepare(lab.sidecar(lab.a), { supervised, command: apart(...LAUNCHER) });
    const { pid } = a.spawn().child;
    await eventually(() => /SigIgn:.*[a-f]..$/m.test(read(pid, "status")), 5000, 1);
    using _ = shower(pid, STRAY);
    const before = await eventually(() => a.status().catch(() => a.process.code !== undefined));
    assert.equal(a.process.code, undefined, a.log);
    if (supervised) await a.covered();
    // The runtime starts to listen for SIGUSR1 after half a second.
    await sleep(1000);
    assert.equal((await a.status()).pid, before.pid);
    assert.ok(!debuggerListens(pid));
    assert.doesNotMatch(a.log, /Debugger|ERROR/);
    assert.equal((await a.stop("SIGTERM")).code, 0);
  });

  Deno.test(`${name}: the same holds without the launcher`, NEEDS, async () => {
    await using lab = new Lab();
    const command = apart(Deno.execPath(), "run", "-A", `${ROOT}/main.ts`);
    const a = await lab.daemon(lab.sidecar(lab.a), { supervised, command });
    const { pid } = await a.status();
    using _ = shower(a.process.child.pid, STRAY);
    if (supervised) await a.covered();
    await sleep(1000);
    assert.equal((await a.status()).pid, pid);
    assert.doesNotMatch(a.log, /Debugger|ERROR/);
  });
}

Deno.test("without libc, the daemon lives on and the debugger is closed again", NEEDS, async () => {
  await using lab = new Lab();
  const command = apart(Deno.execPath(), "run", "-A", "--deny-ffi", `${ROOT}/main.ts`);
  const a = await lab.daemon({ rloc: lab.a }, { command });
  const { pid } = await a.status();
  await sleep(700);
  for (const _ of [1, 2]) {
    for (const signal of STRAY) a.process.signal(signal);
    await sleep(200);
    await eventually(() => !debuggerListens(pid), 2000);
  }
  assert.equal((await a.status()).pid, pid);
});

Deno.test("a file at its size limit fails a save, and ends nothing", needs("prlimit"), async () => {
  await using lab = new Lab();
  const { a } = await warmSidecar(lab, {
    state_dir: "state",
    cache: { snapshot_interval: "100ms" },
  });
  const { pid } = await a.status();
  await lab.run(["prlimit", `--pid=${pid}`, "--fsize=10"]);
  await a.query("clear");
  const status = await a.until(({ snapshot }) => snapshot.problem);
  assert.match(status.snapshot.problem, /file too large; raise LimitFSIZE/);
  assert.equal(status.pid, pid);
});

Deno.test("all processes are stopped and continued, as by a shell, and nothing is lost", async () => {
  await using lab = new Lab();
  const { a, deliver } = await warmSidecar(lab);
  const { pid, supervisor } = await a.covered();
  const all = [supervisor.pid, pid, supervisor.spare];
  for (const each of all) Deno.kill(each, "SIGSTOP");
  const delivered = deliver(a, DESTINATIONS);
  await sleep(1500);
  for (const each of all) Deno.kill(each, "SIGCONT");
  await delivered;
  await sleep(400);
  assert.ok(all.every(isAlive), a.log);
});
