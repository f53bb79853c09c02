/** The HTTP endpoints: Prometheus metrics, health and readiness. Loaded only with `[metrics]`. */

import { Counter, Gauge, Registry } from "prom-client";
import type { Status } from "../control/status.ts";
import { COUNTERS } from "../host/stats.ts";
import { bindError } from "../io/system-error.ts";
import type { Address } from "../wire/address.ts";

type Sample = [labels: Record<string, string>, value: number];
/** A value without labels, or null while it is not known; or labelled values. */
type Reading = number | boolean | null | undefined | Sample[];

const byKey = (label: string, values: Record<string, number>): Sample[] =>
  Object.entries(values).map(([key, value]) => [{ [label]: key }, value]);

/** Names that end in `_total` are counters. Labels hold only our own words and formatted addresses. */
const METRICS: Record<string, [help: string, read: (status: Status) => Reading]> = {
  info: ["The version and the kind of sockets", ({ version, io }) => [[{ version, io }, 1]]],
  ready: ["Whether the agent is ready (the D bit)", (s) => s.ready],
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

async function metricsResponse(status: Status): Promise<Response> {
  const registry = new Registry();
  Object.values(METRICS).forEach(([help, read], index) => {
    const reading = read(status) ?? [];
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
  return new Response(await registry.metrics(), {
    headers: { "content-type": registry.contentType },
  });
}

/** Serves until `signal` aborts. */
export function serveMetrics(
  { address, port }: { address: Address; port: number },
  daemon: { readonly ready: boolean; status(): Status },
  signal: AbortSignal,
): void {
  const answer = (request: Request): Response | Promise<Response> => {
    switch (new URL(request.url, "http://agent").pathname) {
      case "/metrics":
        return metricsResponse(daemon.status());
      case "/healthz":
        return new Response("ok\n");
      case "/readyz":
        return daemon.ready
          ? new Response("ready\n")
          : new Response("not ready\n", { status: 503 });
      default:
        return new Response("try /metrics, /healthz or /readyz\n", { status: 404 });
    }
  };
  try {
    const onError = (): Response => new Response("bad request\n", { status: 400 });
    Deno.serve({ hostname: `${address}`, port, signal, onListen: () => {}, onError }, answer);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    throw bindError("metrics.listen", address, port, code ?? message);
  }
}
