/** A cold agent copies a peer's cache, and the time from a process's start to its first packet. */

import { DATA_PORT } from "../../src/wire/types.ts";
import { eventually, Lab } from "../support/lab.js";
import { dataPacket, idOf } from "../support/messages.js";
import {
  loggedAt,
  median,
  peakMegabytes,
  repeat,
  report,
  script,
  spread,
  verdict,
} from "./measure.js";
import { KNOWN, warmPeer } from "./tables.js";

/** Sends each agent a packet a millisecond. Each arrival holds its two times and its agent. */
export async function steadyTraffic(lab, ...agents) {
  const [xtr, farEnd] = [await lab.udp(lab.xtr), await lab.udp(lab.etr, DATA_PORT)];
  const [sentAt, arrivals] = [[], []];
  farEnd.listeners.add((bytes) => {
    const id = idOf({ bytes });
    arrivals.push([sentAt[id], performance.now(), agents[id % agents.length]]);
  });
  const send = (to) =>
    xtr.send(to, dataPacket(KNOWN, { id: sentAt.push(performance.now()) - 1 }), DATA_PORT);
  const timer = setInterval(() => agents.forEach(send), 1);
  lab.defer(() => clearInterval(timer));
  return { arrivals, sentAt };
}

/** An agent without a cache, which has not been started. */
export const coldAgent = (lab, count) =>
  lab.prepare(
    lab.sidecar(lab.a, {
      resolvers: [],
      peers: { ...lab.peers, ready_after: "1h" },
      cache: { max_entries: Math.max(count, 2_500_000) },
    }),
  );

/** Starts `agent`, and stops it once it has copied `count` mappings. */
export async function recover(agent, count) {
  agent.spawn();
  const [opened, copied] = [await loggedAt(agent, "runs on"), await loggedAt(agent, "ready, with")];
  const { cache } = await agent.status();
  if (cache.entries !== count) throw new Error(`copied ${cache.entries} of ${count}`);
  const megabytes = peakMegabytes(agent.process);
  await agent.stop();
  return { opened, copied, seconds: (copied - opened) / 1000, megabytes };
}

export async function recovery() {
  const count = 1_000_000;
  await using lab = new Lab();
  await warmPeer(lab, count);
  const agent = coldAgent(lab, count);
  const runs = await repeat(async () => ({
    floor: Number((await lab.run(script("floor.js", count))).stdout),
    ...await recover(agent, count),
  }), 7);
  const [floor, seconds, megabytes] = ["floor", "seconds", "megabytes"]
    .map((name) => runs.map((run) => run[name]));
  const times = median(seconds) / median(floor);
  report(
    "Recover 1,000,000 mappings, seconds",
    `floor ${spread(floor, 2)}`,
    spread(seconds, 2),
    `${times.toFixed(1)} times; ${verdict(3, times <= 3)}`,
  );
  report("Peak MB for that", "", spread(megabytes), verdict(200, median(megabytes) <= 200));
}

export async function start() {
  await using lab = new Lab();
  Deno.writeTextFileSync(lab.path("empty.js"), "");
  const floor = await repeat(async () => {
    const begin = performance.now();
    await lab.run([Deno.execPath(), "run", "empty.js"]);
    return (performance.now() - begin) / 1000;
  }, 7);
  await warmPeer(lab, 10_000);
  const { arrivals } = await steadyTraffic(lab, lab.a);
  const installed = Deno.env.get("ITR_AGENT_BIN");
  for (
    const [name, command] of [
      ["from a checkout"],
      ...installed ? [["installed by npm", [installed]]] : [],
    ]
  ) {
    const agent = lab.prepare(lab.sidecar(lab.a, { resolvers: [] }), { command });
    const seconds = await repeat(async () => {
      const begin = performance.now();
      agent.spawn();
      const [, arrived] = await eventually(() => arrivals.find(([sent]) => sent > begin));
      await agent.stop();
      return (arrived - begin) / 1000;
    }, 7);
    report(
      `Start to first packet ${name}, seconds`,
      `empty program ${spread(floor, 2)}`,
      spread(seconds, 2),
      verdict(0.5, median(seconds) <= 0.5),
    );
  }
}
