/** State files that are sound, but cannot be read for a while. */

import assert from "node:assert/strict";
import { eventually, ITR_AGENT, Lab, sleep } from "../support/lab.js";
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

Deno.test(
  "clock.json and addresses.json are kept until they can be read",
  needs("root", "setpriv", "unshare", "ip"),
  async () => {
    await using lab = new Lab();
    Deno.mkdirSync(lab.path("state"));
    const steady = Date.UTC(2100, 0);
    const files = {
      "state/clock.json": JSON.stringify({ $version: 1, steady }),
      "state/addresses.json": JSON.stringify({ $version: 1, "ms.invalid": [lab.server] }),
    };
    for (const [name, text] of Object.entries(files)) {
      Deno.writeTextFileSync(lab.path(name), text, { mode: 0 });
    }
    // The daemon has no name service, and the test asks none.
    const config = { rloc: "127.0.0.1", xtr: { addresses: ["127.0.0.2"] }, state_dir: "state" };
    const isolated = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"];
    const agent = await lab.daemon({ ...config, resolvers: [{ address: "ms.invalid" }] }, {
      command: [...isolated, ...command],
    });
    await agent.until((status) => unread(status).length === 2);
    await agent.stop("SIGTERM");
    await agent.start();
    for (const [name, text] of Object.entries(files)) {
      assert.equal(Deno.readTextFileSync(lab.path(name)), text);
      Deno.chmodSync(lab.path(name), 0o600);
    }
    await agent.until((status) => unread(status).length === 0 && status.resolvers.length > 0);
    assert.match(agent.log, new RegExp(`"ms.invalid" is ${lab.server}`));
    await eventually(() =>
      JSON.parse(Deno.readTextFileSync(lab.path("state/clock.json"))).steady > steady
    );
  },
);
