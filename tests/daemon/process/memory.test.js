import assert from "node:assert/strict";
import { Lab, ROOT } from "../../support/lab.js";
import { entry, nth, range } from "../../support/messages.js";
import { needs } from "../../support/needs.js";

const MAPPINGS = 4000;

/** Enough for the heap's needs in this test, and less than a table leaves free. */
const HEADROOM = 24 << 20;

Deno.test(
  "under a limit on memory, the map-cache is full, says so, and forwards",
  needs("prlimit"),
  async () => {
    await using lab = new Lab();
    const { deliver } = await lab.traffic();
    const resolvers = [{ address: lab.server }];
    const agent = await lab.daemon(lab.sidecar(lab.a, { resolvers }), {
      command: [`${ROOT}/bin/itr-agent`],
    });
    const { pid } = await agent.until(({ uptime }) => uptime >= 2);
    const limit = (soft) => lab.run(["prlimit", `--pid=${pid}`, `--data=${soft}:`]);
    const status = Deno.readTextFileSync(`/proc/${pid}/status`);
    await limit(status.match(/VmData:\s*(\d+)/)[1] * 1024 + HEADROOM);
    await lab.mapServer(range(MAPPINGS, (index) => entry(`${nth(index)}/24`, lab.etr)));

    const isShort = ({ problems }) => problems.some(({ check }) => check === "memory");
    await agent.until(isShort);
    assert.match(agent.log, /refuses more memory.*raise LimitDATA/);
    await deliver(agent, range(100, (index) => nth(index * MAPPINGS / 100, 1)));
    assert.ok((await agent.status()).cache.evictions > 0);

    await limit("unlimited");
    await agent.until((status) => !isShort(status));
  },
);
