/** The supervisor's own stop, also as a container's first process. */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, Lab, ROOT, sleep } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { isAlive } from "../../support/supervised.js";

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
