/**
 * `demo`: a failover between real processes on loopback.
 *
 *     this process, as the xTR --+--> agent A <--peers--> agent B --+--> this process, as the far end
 *                                +--> agent C, which has no peer ---+
 *
 * A and C get the same packets and the same failures, side by side. A supervisor hides the death of
 * a daemon. A restart of the whole agent empties its cache, and only a peer hides that.
 */

import { queryAll } from "../../../control/client.ts";
import { type PeerRow, seconds } from "../../../control/rows.ts";
import { count, counted } from "../../../host/counts.ts";
import { sleep } from "../../../io/real-clock.ts";
import type { Address } from "../../../wire/address.ts";
import { parseAddress } from "../../../wire/text.ts";
import { print, printJson, write } from "../../output.ts";
import { alignedLines, tableText } from "../../table.ts";
import { freshKey } from "../init/keys.ts";
import { PEER_COLUMNS } from "../peers.ts";
import { AgentGroup, type AgentProcess } from "./processes.ts";
import { eidAddress, type PacketCount, PACKETS_PER_SECOND, Traffic } from "./traffic.ts";

const MAPPINGS = 10_000;
const PHASES = ["before the kill", "process down", "after the restart"];
const STEADY_TIME = 1000;

interface Report {
  readonly timeline: { readonly time: number; readonly event: string }[];
  peers: PeerRow[];
  /** One tally for each phase. */
  readonly with_peer: PacketCount[];
  readonly without_peers: PacketCount[];
}

export async function demo(json = false): Promise<void> {
  const report: Report = { timeline: [], peers: [], with_peer: [], without_peers: [] };
  const startedAt = performance.now();
  const agents = new AgentGroup();
  try {
    await runScenario(agents, report, (event) => {
      const time = seconds(performance.now() - startedAt);
      report.timeline.push({ time, event });
      if (!json) print(`${time.toFixed(2).padStart(5)} s  ${event}`);
    });
  } finally {
    await agents.close();
  }
  if (json) return printJson({ phases: PHASES, ...report });
  write(`\nAgent A's peers after its restart:\n${tableText(PEER_COLUMNS, report.peers)}`);
  const cell = ({ sent, delivered }: PacketCount): string =>
    `${count(delivered)} of ${count(sent)} (${count(sent - delivered)} lost)`;
  write(`\nPackets counted at the far end:\n${
    alignedLines([
      ["SENT", "WITH A PEER (A)", "WITHOUT PEERS (C)"],
      ...PHASES.map((
        phase,
        index,
      ) => [phase, cell(report.with_peer[index]), cell(report.without_peers[index])]),
    ])
  }`);
}

async function runScenario(
  agents: AgentGroup,
  report: Report,
  note: (event: string) => void,
): Promise<void> {
  // A loopback network of its own lets two demos, or a demo and a daemon, share a machine.
  const [second, third] = crypto.getRandomValues(new Uint8Array(2));
  const net = `127.${second % 64 + 64}.${third}`;
  const [server, xtr, a, b, c, farEnd] = [1, 10, 11, 12, 13, 20].map((host) => `${net}.${host}`);
  const key = freshKey();
  await using traffic = await Traffic.open(xtr, farEnd);

  const mapServer = agents.launch("map-server", "run", {
    rloc: server,
    server: {
      bulk_allow: [`${net}.0/24`],
      sites: [{ name: "far", key, prefixes: ["10.0.0.0/8"] }],
    },
  });
  await mapServer.until("start", () => true);
  note(`Map-Server runs on ${server}`);
  agents.launch("etr", "run", {
    rloc: farEnd,
    map_servers: [{ address: server, key, proxy_reply: true }],
    database: Array.from({ length: MAPPINGS }, (_, index) => ({
      eid: `${eidAddress(index)}/24`,
      locators: [{ address: farEnd }],
    })),
  });
  const { server: registered } = await mapServer.until(
    "get the registrations",
    (status) => status.counters.reliable_registrations_received >= MAPPINGS,
  );
  note(
    `ETR ${farEnd} has registered ${
      counted(registered!.registrations, "prefix", "prefixes")
    } over TCP`,
  );

  const sidecar = { xtr: { addresses: [xtr] }, resolvers: [{ address: server }] };
  const peers = { key, group: `239.255.${second}.${third}`, static: [a, b] };
  const agentA = agents.launch("agent-a", "supervise", { rloc: a, ...sidecar, peers });
  const agentB = agents.launch("agent-b", "supervise", { rloc: b, ...sidecar, peers });
  const agentC = agents.launch("agent-c", "supervise", { rloc: c, ...sidecar });
  await Promise.all(
    [agentA, agentB, agentC].map((agent) =>
      agent.until(
        "fill its cache",
        ({ ready, cache, supervisor }) => ready && cache.entries === MAPPINGS && supervisor?.spare,
      )
    ),
  );
  await agentA.until("find its peer", ({ peers }) => peers.ready > 0);
  note("supervised agents A and B (peers) and C (alone) hold every mapping");

  const subjects: [AgentProcess, Address, PacketCount[]][] = [
    [agentA, parseAddress(a), report.with_peer],
    [agentC, parseAddress(c), report.without_peers],
  ];
  const nextPhase = ([, address, tallies]: typeof subjects[number]): unknown =>
    tallies.push(traffic.beginPhase(address));
  subjects.forEach(nextPhase);
  traffic.start(MAPPINGS);
  note(`the xTR sends ${count(PACKETS_PER_SECOND)} packets a second to A, and the same to C`);
  await sleep(STEADY_TIME);
  await mapServer.stop();
  note("Map-Server stopped");
  await sleep(STEADY_TIME);

  subjects.forEach(nextPhase);
  await Promise.all(subjects.map(async ([agent]) => {
    const { pid } = await agent.until("have a spare", ({ supervisor }) => supervisor?.spare);
    Deno.kill(pid, "SIGKILL");
    await agent.until("replace its daemon", (status) => status.pid !== pid);
  }));
  note("the daemons of A and C killed (SIGKILL); their spares have taken over");
  await sleep(STEADY_TIME);

  await Promise.all(subjects.map(async (subject) => {
    const [agent, address] = subject;
    await traffic.drain(address);
    await agent.stop();
    agent.start();
    await agent.until("restart", () => true);
    nextPhase(subject);
  }));
  note("traffic paused while A and C restarted whole, with empty caches");
  const { cache, recovery, counters } = await agentA.until("recover", ({ ready }) => ready);
  note(
    `A has copied ${counted(cache.entries, "mapping")} from B in ${recovery.seconds} s, ` +
      `and redirected ${counted(counters.redirected, "packet")} to B meanwhile`,
  );
  await sleep(STEADY_TIME);
  report.peers = await queryAll<PeerRow>(agentA.socket, "peers");
  await agentB.stop();
  note("B stopped too; A forwards on its own");
  await sleep(STEADY_TIME);
  traffic.stop();
  await traffic.drain(subjects[0][1]);
  note(
    `traffic stopped; C holds ${
      counted((await agentC.until("answer", () => true)).cache.entries, "mapping")
    }`,
  );
}
