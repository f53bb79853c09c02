/** Daemons that cannot start. */

import assert from "node:assert/strict";
import { eventually, Lab } from "../../support/lab.js";
import { installation } from "../../support/supervised.js";

Deno.test("a first start that fails ends the supervisor as it would end run", async () => {
  await using lab = new Lab();
  const running = await lab.daemon({ rloc: lab.a });
  const supervised = await lab.daemon({ rloc: lab.b }, { supervised: true });
  const { pid } = await supervised.status();
  for (
    const [file, code, words] of [
      [lab.prepare({ rloc: lab.c, colour: 1 }).file, 2, /colour/],
      [lab.prepare({ rloc: lab.c, io: "portable" }).file, 2, /io: a supervisor cannot hold/],
      [lab.path("absent.toml"), 2, /cannot read the config/],
      [lab.prepare({ rloc: lab.a }).file, 1, /the port is in use/],
      [running.file, 1, /in use by a running agent/],
      [supervised.file, 1, /in use by a running agent/],
    ]
  ) {
    const result = await lab.cli("supervise", "-c", file);
    assert.match(result.stderr, words);
    assert.deepEqual([result.code, result.stderr.split("\n").length], [code, 2]);
  }
  assert.equal((await supervised.status()).pid, pid);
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
  const longWaits = () =>
    Array.from(a.log.matchAll(/starts in (\S+) s/g), ([, wait]) => Number(wait))
      .filter((wait) => wait > 0.5);
  await eventually(() => a.log.includes("the ports are closed") && longWaits().length >= 2);
  assert.deepEqual(longWaits().slice(0, 2), [1, 2]);
  assert.match((await a.cli("status")).stderr, /not running/);
  install(works);
  await eventually(() => a.status().then(({ supervisor }) => supervisor.spare, () => false));
});
