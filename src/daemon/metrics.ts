/** The Prometheus metrics. Loaded only with `[metrics]`. */

import { Counter, Gauge, Registry } from "prom-client";
import type { Agent } from "../agent/agent.ts";
import type { Page } from "../control/http.ts";
import type { Status } from "../control/status-fields.ts";
import { COUNTERS } from "../host/stats.ts";
import type { Tally } from "../itr/forwarding/traffic/by-address.ts";

type Sample = [labels: Record<string, string>, value: number];
/** A value without labels, or null while it is not known; or labelled values. */
type Reading = number | boolean | null | undefined | Sample[];

const byKey = (label: string, values: Record<string, number>): Sample[] =>
  Object.entries(values).map(([key, value]) => [{ [label]: key }, value]);

/** The traffic of the addresses that have a label, and of the rest together. */
type Traffic = Record<"peer" | "locator", Tally[]>;

type Metric = [help: string, read: (status: Status, traffic: Traffic) => Reading];

function trafficMetric(end: keyof Traffic, unit: "packets" | "bytes"): Metric {
  const samples = (tally: Tally): Sample[] =>
    (["sent", "received"] as const).map((direction) => [
      { address: `${tally.address ?? "other"}`, direction },
      tally[direction][unit],
    ]);
  return [`Inner ${unit} tunnelled to and from a ${end}`, (_, all) => all[end].flatMap(samples)];
}

/**
 * Names that end in `_total` are counters. Labels hold only fixed words and formatted addresses.
 */
const METRICS: Record<string, Metric> = {
  info: ["The version and the kind of sockets", ({ version, io }) => [[{ version, io }, 1]]],
  ready: ["Whether the agent is ready", (s) => s.ready],
  healthy: ["Whether the agent knows of no problem", (s) => s.healthy],
  problems: ["What is wrong, by what is broken and how gravely", (s) => {
    const groups = Map.groupBy(s.problems, ({ check, severity }) => `${check} ${severity}`);
    return Array.from(
      groups.values(),
      (all) => [{ check: all[0].check, severity: all[0].severity }, all.length],
    );
  }],
  host_problems: [
    "What is wrong with the host, by whether it fails readiness",
    (s) =>
      [true, false].map((fails) => [
        { fails_readiness: `${fails}` },
        s.host_problems.filter(({ fails_readiness }) => fails_readiness === fails).length,
      ]),
  ],
  drained: ["Whether the agent is drained", (s) => s.drained],
  spare_ready: [
    "Whether a supervisor has a spare daemon with all the state",
    ({ supervisor }) => supervisor && supervisor.spare !== null,
  ],
  crashes_total: ["Daemons that the supervisor has lost", (s) => s.supervisor?.crashes],
  restart_ok: [
    "Whether the last restart succeeded",
    ({ supervisor }) => supervisor && supervisor.restart_problem === null,
  ],
  service_address_present: [
    "Whether the machine has a service address",
    (s) => s.service_addresses.map(({ address, present }) => [{ address }, Number(present)]),
  ],
  uptime_seconds: ["Time since the start", (s) => s.uptime],
  resident_memory_bytes: ["Resident memory", () => Deno.memoryUsage().rss],
  peers: [
    "Entries of the ITR-PEER-LIST",
    (s) => s.roles.includes("peer") ? byKey("state", s.peers) : null,
  ],
  cache_entries: ["Entries in the map-cache", (s) => s.cache.entries],
  cache_max_entries: ["The limit of the map-cache", (s) => s.cache.max_entries],
  cache_evictions_total: ["Entries evicted for lack of room", (s) => s.cache.evictions],
  serving_stale: ["Whether expired mappings are in use", (s) => s.cache.serving_stale],
  held_packets: ["Packets in the hold queue", (s) => s.cache.held_packets],
  recovery_seconds: ["Time that the last recovery took", (s) => s.recovery.seconds],
  resolver_up: [
    "Whether a resolver answers",
    (s) => s.resolvers.map(({ address, state }) => [{ address }, Number(state !== "down")]),
  ],
  subscribed: [
    "Whether a resolver with subscribe = true publishes to this agent",
    (s) =>
      s.resolvers.flatMap(({ address, subscriptions: each }) =>
        each ? [[{ address }, Number(each.state === "active" || each.state === "unsigned")]] : []
      ),
  ],
  subscriptions: ["Subscriptions that were made, and that are served", (s) =>
    byKey("role", {
      subscriber: s.resolvers.reduce((sum, each) => sum + (each.subscriptions?.count ?? 0), 0),
      publisher: s.server?.subscriptions ?? 0,
    })],
  locators_down: ["Locators that do not answer RLOC-probes", (s) => s.locators_down.length],
  sessions: ["Reliable-transport sessions that are up", (s) =>
    byKey("role", {
      etr: s.map_servers.filter(({ transport }) => transport === "tcp").length,
      server: s.server?.sessions ?? 0,
    })],
  rejected_prefixes: [
    "Database prefixes that a Map-Server rejects",
    (s) => s.map_servers.map(({ address, rejected }) => [{ address }, rejected]),
  ],
  unconfirmed_prefixes: [
    "Database prefixes whose Map-Registers a Map-Server does not confirm",
    (s) => s.map_servers.map(({ address, unconfirmed }) => [{ address }, unconfirmed]),
  ],
  registrations: [
    "Registrations and static mappings of the Map-Server",
    (s) => s.server?.registrations,
  ],
  bulk_transactions: ["Bulk transactions being served", (s) => s.bulk_transactions],
  snapshot_ok: [
    "Whether the last snapshot was read or written",
    (s) => s.snapshot && !s.snapshot.problem,
  ],
  reload_ok: ["Whether the last reload succeeded", (s) => s.reload_problem === null],
  peer_packets_total: trafficMetric("peer", "packets"),
  peer_bytes_total: trafficMetric("peer", "bytes"),
  locator_packets_total: trafficMetric("locator", "packets"),
  locator_bytes_total: trafficMetric("locator", "bytes"),
  drops_total: ["Packets and messages dropped", (s) => byKey("reason", s.drops)],
  ...Object.fromEntries(
    Object.entries(COUNTERS).map(([name, help]) => [
      `${name}_total`,
      [help, (s: Status) => s.counters[name as keyof typeof COUNTERS]],
    ]),
  ),
};

export const METRIC_NAMES: readonly string[] = Object.keys(METRICS).map((name) =>
  `itr_agent_${name}`
);

export async function metricsPage(status: Status, agent?: Agent): Promise<Page> {
  const counters = agent?.itr?.traffic;
  const traffic = {
    peer: counters?.peers.lasting() ?? [],
    locator: counters?.locators.lasting() ?? [],
  };
  const registry = new Registry();
  Object.values(METRICS).forEach(([help, read], index) => {
    const reading = read(status, traffic) ?? [];
    const samples: Sample[] = Array.isArray(reading) ? reading : [[{}, Number(reading)]];
    if (samples.length === 0) return;
    const name = METRIC_NAMES[index];
    const options = { name, help, labelNames: Object.keys(samples[0][0]), registers: [registry] };
    const metric = name.endsWith("_total") ? new Counter(options) : new Gauge(options);
    for (const [labels, value] of samples) {
      if (metric instanceof Gauge) metric.set(labels, value);
      else metric.inc(labels, value);
    }
  });
  return [200, await registry.metrics(), registry.contentType];
}
