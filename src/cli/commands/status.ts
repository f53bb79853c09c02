/** `status`: readiness, recovery, counters and drops. */

import { queryAll } from "../../control/client.ts";
import type { Status, SupervisorStatus } from "../../control/status.ts";
import { DROP_REASONS, type DropReason } from "../../host/stats.ts";
import { ago, count, span } from "../format.ts";
import { type QueryOptions, socketOf } from "../query-options.ts";
import { alignedLines, tableText } from "../table.ts";
import { show } from "../watch.ts";

export async function fetchStatus(socket: string): Promise<Status> {
  return (await queryAll<Status>(socket, "status"))[0];
}

export function status(options: QueryOptions): Promise<void> {
  const socket = socketOf(options);
  return show({ fetch: () => fetchStatus(socket), text: statusText }, options);
}

function statusText(status: Status): string {
  const nonzero = (all: Record<string, number>): [string, number][] =>
    Object.entries(all).filter(([, value]) => value > 0);
  const [counters, drops] = [nonzero(status.counters), nonzero(status.drops)];
  return [
    alignedLines([...overview(status)]),
    counters.length > 0 &&
    tableText([["COUNTER", ([name]) => name], ["COUNT", ([, n]) => count(n)]], counters),
    drops.length === 0 ? "Nothing was dropped.\n" : tableText([
      ["DROPPED", ([reason]) => reason],
      ["COUNT", ([, n]) => count(n)],
      ["BECAUSE", ([reason]) => DROP_REASONS[reason as DropReason] ?? ""],
    ], drops),
  ].filter(Boolean).join("\n");
}

function* supervision(
  { pid, spare, crashes, problem, restart_problem }: SupervisorStatus,
): Generator<[string, string]> {
  const standing = spare
    ? `spare ${spare} is ready`
    : problem
    ? `no spare: ${problem}`
    : "a spare is starting";
  yield ["supervisor", pid ? `pid ${pid}; ${standing}; crashes: ${count(crashes)}` : problem!];
  if (restart_problem) yield ["restart", `failed: ${restart_problem}`];
}

function* overview(status: Status): Generator<[string, string]> {
  const { cache, recovery, snapshot, xtr, server } = status;
  yield [
    "state",
    status.drained
      ? 'drained; "itr-agent drain --undo" ends that'
      : status.ready
      ? "ready"
      : status.host_problems?.some(({ fails_readiness }) => fails_readiness)
      ? "not ready, for a problem of the host"
      : "recovering",
  ];
  for (const { message, remedy } of status.host_problems ?? []) {
    yield ["host", `${message}; ${remedy}`];
  }
  yield [
    "agent",
    `${status.version}, pid ${status.pid}, up ${span(status.uptime)}, ${status.io} sockets`,
  ];
  yield ["rloc", `${status.rloc.join(", ")} (${status.roles.join(", ") || "no role"})`];
  for (const { address, state, interface: link, mtu } of status.rlocs ?? []) {
    yield ["uplink", `${address}: ${state}${link ? `, on ${link}` : ""}, MTU ${mtu}`];
  }
  for (const { address, mtu } of status.path_mtus ?? []) yield ["path", `${address}: MTU ${mtu}`];
  // A daemon of the first release has neither.
  for (const { address, present } of status.service_addresses ?? []) {
    yield [
      "service",
      `${address}: ${present ? "on this machine" : "not on this machine just now"}`,
    ];
  }
  if (status.supervisor) yield* supervision(status.supervisor);
  const stale = cache.serving_stale ? "; no resolver answers, so expired ones stay in use" : "";
  yield ["cache", `${count(cache.entries)} of ${count(cache.max_entries)} entries${stale}`];
  if (cache.held_packets > 0) {
    yield ["held", `${count(cache.held_packets)} packets wait for a mapping`];
  }
  if (recovery.seconds !== null) yield ["recovery", `finished in ${recovery.seconds} s`];
  for (const { kind, address, state, records, problem, retry_in } of recovery.sources) {
    const retry = retry_in === null ? "" : `; next try in ${span(retry_in)}`;
    yield [
      "copy",
      `${kind} ${address}: ${state}, ${count(records)} records${
        problem ? `; ${problem}` : ""
      }${retry}`,
    ];
  }
  if (status.roles.includes("peer")) {
    const states = Object.entries(status.peers).filter(([, n]) => n > 0);
    yield ["peers", states.map(([state, n]) => `${n} ${state}`).join(", ") || "none"];
  }
  for (const { address, count: n, last_seen } of status.wrong_keys) {
    yield [
      "wrong key",
      `${address}: ${count(n)} messages, the last ${ago(last_seen)}; compare peers.key`,
    ];
  }
  if (xtr) yield ["xtr", `${xtr.addresses.join(", ")}: last request ${ago(xtr.last_seen)}`];
  for (const { address, used, last_refill } of xtr?.refill ? xtr.routers : []) {
    yield [
      "refill",
      `${address}: has used ${count(used)} mappings; last refilled ${ago(last_refill)}`,
    ];
  }
  for (const { address, state, last_seen } of status.resolvers) {
    const unasked = state === "up" && last_seen === null;
    yield [
      "resolver",
      `${address}: ${unasked ? "no Map-Reply yet" : `${state}, last answer ${ago(last_seen)}`}`,
    ];
  }
  for (const { address, subscriptions: each } of status.resolvers) {
    if (each) {
      yield [
        "subscribed",
        `${address}: ${each.state}; ${each.problem ?? `${count(each.count)} prefixes`}`,
      ];
    }
  }
  for (const address of status.locators_down) {
    yield ["locator", `${address} does not answer probes`];
  }
  for (const link of status.map_servers) {
    const { address, transport, prefixes, rejected, unconfirmed, membership } = link;
    yield [
      "map-server",
      `${address}: ${count(prefixes)} prefixes over ${transport}, ${count(rejected)} rejected`,
    ];
    if (unconfirmed) yield ["", `${count(unconfirmed)} unconfirmed, ${link.problem}`];
    for (const { instance, family, state, members, problem } of membership) {
      yield [
        "membership",
        `instance ${instance} ${family}: ${state}, ${problem ?? `${count(members)} members`}`,
      ];
    }
  }
  if (server) {
    yield [
      "server",
      `${count(server.registrations)} mappings, ${count(server.refused)} refused, ${
        count(server.sessions)
      } sessions${server.subscriptions ? `, ${count(server.subscriptions)} subscriptions` : ""}`,
    ];
  }
  // A daemon of the first release lists none.
  for (const { address, state, records, problem } of status.siblings ?? []) {
    yield ["sibling", `${address}: ${state}, ${problem ?? `${count(records)} records`}`];
  }
  if (snapshot) {
    yield ["snapshot", snapshot.problem ?? `${snapshot.path}, last saved ${ago(snapshot.age)}`];
  }
  if (status.reload_problem) yield ["reload", `failed: ${status.reload_problem}`];
  if (status.restart_needed.length > 0) {
    yield ["restart", `needed for ${status.restart_needed.join(", ")}`];
  }
}
