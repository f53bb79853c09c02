/** A cold agent copies a peer's cache, and the time from a process's start to its first packet. */

import { Origin } from "../../src/table/cache-events.ts";
import { MapCache } from "../../src/table/map-cache.ts";
import { encodeSnapshot } from "../../src/table/snapshot-format.ts";
import { Address } from "../../src/wire/address.ts";
import { Prefix } from "../../src/wire/prefix.ts";
import { mapping } from "../../src/wire/record.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { eventually, Lab } from "../support/lab.js";
import { dataPacket, idOf, range, record } from "../support/messages.js";
import { VirtualClock } from "../support/virtual-clock.js";
import { median, peakMegabytes, repeat, report, script, spread } from "./measure.js";

export const RECORD_SIZE = 28;
const [KNOWN, LOCATOR_SETS] = ["0.0.1.1", 10_000];

/** The `index`th of 8 million different /24s in 0.0.0.0/1. */
export const scattered = (index) => (Math.imul(index, 0x5bd1e9) + 1 & 0x7fffff) << 8;

/** A ready peer with `count` mappings, of which the first leads to the lab's far end. */
export async function warmPeer(lab, count, options) {
  const cache = new MapCache(new VirtualClock(), { maxEntries: count, staleFor: 0 });
  const sets = range(
    LOCATOR_SETS,
    (index) => record("::/0", Address.of(4, 0x7fc80000 + index)).locators,
  );
  for (let index = 0; index < count; index++) {
    const locators = index === 0 ? record("::/0", lab.etr).locators : sets[index % sets.length];
    cache.store(
      mapping(new Prefix(0, 4, 24, scattered(index)), 1440, locators),
      86_400_000,
      0,
      { origin: Origin.peer },
    );
  }
  Deno.writeFileSync(
    lab.path("map-cache.snapshot"),
    await new Blob([...encodeSnapshot(cache, Date.now())]).bytes(),
  );
  const peer = await lab.daemon(
    lab.sidecar(lab.b, {
      resolvers: [],
      state_dir: lab.folder,
      cache: { snapshot_interval: "1h" },
    }),
    options,
  );
  await peer.until(({ counters }) => counters.snapshots_written > 0, 120_000);
  return peer;
}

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

async function copy(count) {
  await using lab = new Lab();
  const floor = await repeat(async () => Number((await lab.run(script("floor.js", count))).stdout));
  await warmPeer(lab, count);
  const agent = lab.prepare(
    lab.sidecar(lab.a, { resolvers: [], peers: { ...lab.peers, ready_after: "1h" } }),
  );
  const recover = async () => {
    await agent.start();
    await eventually(() => agent.log.includes("ready, with"));
    const { recovery, cache } = await agent.status();
    if (cache.entries !== count) throw new Error(`copied ${cache.entries} of ${count}`);
    const megabytes = peakMegabytes(agent.process);
    await agent.stop();
    return { seconds: recovery.seconds, megabytes };
  };
  const runs = await repeat(recover);
  const { arrivals } = await steadyTraffic(lab, lab.a, lab.b);
  await recover();
  const delays = [lab.a, lab.b].map((address) =>
    arrivals.filter(([, , to]) => to === address).map(([sent, arrived]) => arrived - sent)
  );
  return {
    floor,
    seconds: runs.map((run) => run.seconds),
    megabytes: runs.map((run) => run.megabytes),
    delays,
  };
}

export async function recovery() {
  for (const count of [100_000, 1_000_000]) {
    const { floor, seconds, megabytes, delays } = await copy(count);
    const times = median(seconds) / median(floor);
    const verdict = `${times.toFixed(1)} times; target 5 and 300 MB: ${
      times <= 5 && median(megabytes) <= 300 ? "met" : "MISSED"
    }`;
    const large = count === 1_000_000;
    report(
      `Recover ${count.toLocaleString("en")} mappings, seconds`,
      `floor ${spread(floor, 2)}`,
      `${spread(seconds, 2)}; ${spread(megabytes)} MB`,
      large ? verdict : "",
    );
    if (large) {
      report(
        "Delay of packets during that copy, ms",
        `serving ${spread(delays[1], 1)}`,
        `copying ${spread(delays[0], 1)}`,
      );
    }
  }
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
    const verdict = `target 0.5: ${median(seconds) <= 0.5 ? "met" : "MISSED"}`;
    report(
      `Start to first packet ${name}, seconds`,
      `empty program ${spread(floor, 2)}`,
      spread(seconds, 2),
      verdict,
    );
  }
}
