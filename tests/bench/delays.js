/** The longest that a packet waits while an agent does a long job on a million mappings. */

import { eventually, ITR_AGENT, Lab, sleep } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { loggedAt, median, repeat, report, script, spread, verdict } from "./measure.js";
import { coldAgent } from "./recovery.js";
import { appendMappings, KNOWN, scattered, warmPeer } from "./tables.js";

const COUNT = 1_000_000;

/**
 * Runs `job` under a packet a millisecond for each of `agents`, and returns the longest delay at each.
 * `job` may return the times between which packets count.
 */
async function longestDelays(lab, agents, job) {
  const probe = lab.spawn(script("probe.js", lab.xtr, lab.etr, ...agents));
  await eventually(() => probe.stdout.includes("sending"));
  await sleep(300);
  const startedAt = Date.now();
  const [from, to] = await job() ?? [startedAt, Date.now()];
  const { stdout } = await probe.stop("SIGTERM");
  return JSON.parse(stdout.split("\n")[1]).map((packets) => {
    const during = packets.filter(([sent]) => sent > from && sent < to);
    if (during.length === 0) throw new Error("no packet was sent during the job");
    return during.reduce((longest, [, delay]) => Math.max(longest, delay ?? Infinity), 0);
  });
}

function row(job, delays) {
  report(`Longest delay, ms: ${job}`, "", spread(delays, 1), verdict(10, median(delays) <= 10));
}

const rowOf = async (lab, name, agent, job) =>
  row(name, (await repeat(() => longestDelays(lab, [agent.address], job))).flat());

async function ofCache() {
  await using lab = new Lab();
  const peer = await warmPeer(lab, COUNT);
  await rowOf(lab, "nothing", peer, () => sleep(3000));

  const agent = coldAgent(lab, COUNT);
  const copies = await repeat(() =>
    longestDelays(lab, [lab.a, lab.b], async () => {
      agent.spawn();
      const from = await loggedAt(agent, " is ready");
      const to = await loggedAt(agent, "ready, with");
      await sleep(100);
      await agent.stop();
      return [from, to];
    }), 5);
  row("taking a copy", copies.map(([taking]) => taking));
  row("serving a copy", copies.map(([, serving]) => serving));

  await rowOf(lab, "listing the cache", peer, async () => {
    const listing = [...ITR_AGENT, "cache", "--json", "--socket", peer.socket];
    const { code } = await lab.run(listing, { stdout: "null" });
    if (code !== 0) throw new Error("the listing has failed");
  });

  await peer.reload({ cache: { ...peer.config.cache, snapshot_interval: "100ms" } });
  let cleared = 1;
  await rowOf(lab, "saving a snapshot", peer, async () => {
    const saved = async () => (await peer.status()).counters.snapshots_written;
    await peer.query("clear-part", `${scattered(++cleared)}`);
    const before = await saved();
    await eventually(async () => await saved() > before, 60_000, 500);
  });
}

async function ofConfig(supervised) {
  await using lab = new Lab();
  await lab.mapServer([entry(`${KNOWN}/32`, lab.etr)]);
  const agent = lab.prepare(lab.sidecar(lab.a, { server: {} }), { supervised });
  let edits = 0;
  const edit = () => {
    agent.configure({});
    appendMappings(agent.file, COUNT, (index) => index % 2 ? lab.etr : `192.0.2.${edits + 1}`);
    edits++;
  };
  edit();
  await agent.start();
  await agent.until(({ server }) => server.registrations === COUNT);
  const delays = await repeat(async () => {
    if (supervised) await agent.covered(300_000);
    edit();
    return longestDelays(lab, [lab.a], async () => {
      const from = agent.log.length;
      agent.process.signal("SIGHUP");
      await loggedAt(agent, "reloaded", from);
      if (supervised) await agent.covered(300_000);
    });
  });
  row(
    `a reload that changes half of the static mappings${supervised ? ", supervised" : ""}`,
    delays.flat(),
  );
}

export async function delays() {
  await ofCache();
  await ofConfig(false);
  await ofConfig(true);
}
