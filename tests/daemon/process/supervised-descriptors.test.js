/** Hand-overs, and supervisors and their daemons that run short of descriptors. */

import assert from "node:assert/strict";
import { openIn } from "../../support/descriptors.js";
import { eventually, Lab } from "../../support/lab.js";
import { range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";

const NEEDS = needs("prlimit");

Deno.test("a daemon with no descriptor for its spare gets one once it has", NEEDS, async () => {
  await using lab = new Lab();
  const a = await lab.daemon({ rloc: lab.a }, { supervised: true });
  const { pid, supervisor } = await a.covered();
  await lab.run(["prlimit", `--pid=${pid}`, "--nofile=3:"]);
  Deno.kill(supervisor.spare, "SIGKILL");
  await eventually(() => /could not be given.*LimitNOFILE/.test(a.log), 10_000);
  await lab.run(["prlimit", `--pid=${pid}`, "--nofile=1024:"]);
  assert.equal((await a.covered()).pid, pid);
});

Deno.test("no client is dropped in a hand-over", async () => {
  await using lab = new Lab();
  const a = await lab.daemon({ rloc: lab.a }, { supervised: true });
  let asking = true;
  const askers = Promise.all(range(3, async () => {
    while (asking) await a.status();
  }));
  const handOvers = (async () => {
    for (const _ of range(4)) await a.replace("SIGTERM");
  })();
  await Promise.all([askers, handOvers.finally(() => asking = false)]);
});

Deno.test(
  "a supervisor without descriptors says so, and still replaces a daemon",
  NEEDS,
  async () => {
    await using lab = new Lab();
    const a = await lab.daemon({ rloc: lab.a }, { supervised: true });
    const { supervisor: { pid } } = await a.covered();
    await lab.run(["prlimit", `--pid=${pid}`, `--nofile=${openIn(pid)}:`]);
    await eventually(() => /supervisor is out of descriptors.*LimitNOFILE/.test(a.log), 3000);
    await a.replace("SIGKILL");
    assert.equal((await a.cli("restart")).code, 0, a.log);
  },
);

Deno.test(
  "a supervisor that has run short in a restart still brings a daemon back",
  NEEDS,
  async () => {
    await using lab = new Lab();
    const a = await lab.daemon(lab.sidecar(lab.a), { supervised: true });
    const { supervisor } = await a.covered();
    // Too few for the old daemon's descriptors and the new one's together.
    await lab.run([
      "prlimit",
      `--pid=${supervisor.pid}`,
      `--nofile=${openIn(supervisor.pid) + 24}:`,
    ]);
    assert.equal((await a.cli("restart")).code, 0);
    await lab.run(["prlimit", `--pid=${supervisor.pid}`, "--nofile=1024:"]);
    const { pid } = await a.status();
    Deno.kill(pid, "SIGKILL");
    await eventually(
      () => a.status().then((status) => status.pid !== pid, () => false),
      20_000,
      100,
    );
    assert.doesNotMatch(a.log, /TypeError/);
  },
);
