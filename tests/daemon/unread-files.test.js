/** State files that are sound, but cannot be read for a while. */

import assert from "node:assert/strict";
import { ITR_AGENT, Lab, sleep } from "../support/lab.js";
import { entry, nth, range } from "../support/messages.js";
import { needs } from "../support/needs.js";

const NEEDS = needs("root", "setpriv");

/** Root without the right to pass over a file's mode. */
const command = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", ...ITR_AGENT];

const unread = ({ problems }) => problems.filter(({ check }) => check === "snapshot");
const HOSTS = range(100, (index) => nth(index, 1));

/** A stopped sidecar whose snapshot has 100 mappings, and whose Map-Server is down. */
async function withSnapshot(lab, options) {
  const { deliver } = await lab.traffic();
  const server = await lab.mapServer(range(100, (index) => entry(`${nth(index)}/24`, lab.etr)));
  const config = lab.sidecar(lab.a, { state_dir: "state", cache: { snapshot_interval: "100ms" } });
  const agent = await lab.daemon(config, { command, ...options });
  await deliver(agent, HOSTS);
  await agent.stop("SIGTERM");
  await server.stop();
  return { agent, server, deliver, file: lab.path("state/map-cache.snapshot") };
}

for (const closed of ["state/map-cache.snapshot", "state"]) {
  Deno.test(`a snapshot is loaded once ${closed} can be read`, NEEDS, async () => {
    await using lab = new Lab();
    const { agent, deliver } = await withSnapshot(lab);
    Deno.chmodSync(lab.path(closed), 0);
    await agent.start();
    const named = ({ message, remedy }) =>
      /map-cache.snapshot.*permission denied/.test(message) && /or delete it/.test(remedy);
    await agent.until((status) => unread(status).some(named));
    Deno.chmodSync(lab.path(closed), 0o700);
    await agent.until((status) => unread(status).length === 0);
    await deliver(agent, HOSTS);
  });
}

for (const supervised of [false, true]) {
  const next = supervised ? "a hand-over" : "a stop";
  Deno.test(`an unread snapshot outlasts new mappings and ${next}`, NEEDS, async () => {
    await using lab = new Lab();
    const { agent, server, deliver, file } = await withSnapshot(lab, { supervised });
    const saved = Deno.readFileSync(file);
    Deno.chmodSync(file, 0);
    await Promise.all([agent.start(), server.start()]);
    await deliver(agent, HOSTS.slice(0, 1));
    await server.stop();
    if (supervised) await agent.replace("SIGKILL");
    else await agent.stop("SIGTERM");
    await sleep(600);
    assert.deepEqual(Deno.readFileSync(file), saved);
    Deno.chmodSync(file, 0o600);
    if (!supervised) await agent.start();
    await agent.until(({ cache }) => cache.entries >= 100);
    await deliver(agent, HOSTS);
  });
}

Deno.test("saving resumes when an unread snapshot is deleted", NEEDS, async () => {
  await using lab = new Lab();
  const { agent, server, deliver, file } = await withSnapshot(lab);
  Deno.chmodSync(file, 0);
  await Promise.all([agent.start(), server.start()]);
  await deliver(agent, HOSTS.slice(0, 1));
  Deno.removeSync(file);
  const status = await agent.until(({ counters }) => counters.snapshots_written > 0);
  assert.deepEqual(unread(status), []);
});
