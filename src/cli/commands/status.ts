/** `status`: health, readiness, recovery, counters and drops. */

import { problemText } from "../../control/health/problem.ts";
import type { Status, SupervisorStatus } from "../../control/status-fields.ts";
import { count, counted } from "../../host/counts.ts";
import { DROP_REASONS, type DropReason } from "../../host/stats.ts";
import { printable } from "../../wire/text.ts";
import {
  fetchAnyStatus,
  isOfThisRelease,
  otherRelease,
  type OtherStatus,
} from "../daemon-status.ts";
import { ago, span } from "../format.ts";
import { healthRows } from "../health.ts";
import { type QueryOptions, socketOf } from "../query-options.ts";
import { firstOf, type Labelled, labelledLines, outputSize, type Size } from "../screen.ts";
import { tableText } from "../table.ts";
import { show } from "../watch.ts";

export { fetchStatus } from "../daemon-status.ts";

/** The widest label of the overview. */
const LABELS = "map-server".length;

const MAX_LOCATORS = 16;

/** These labels may have many rows, so on a screen they come last. */
const MANY = ["copy", "path", "locator", "wrong key", "refill", "membership", "note"];

/** The shares of a screen's rows that the problems, and the counters, may take. */
const HEALTH_SHARE = 1 / 2;
const COUNTS_SHARE = 1 / 6;

export function status(options: QueryOptions): Promise<void> {
  const socket = socketOf(options);
  return show({ fetch: () => fetchAnyStatus(socket), text: statusText, screen }, options);
}

function nonzero(all: Record<string, number>): [string, number][] {
  return Object.entries(all).filter(([, value]) => value > 0);
}

function statusText(status: Status | OtherStatus): string {
  const { columns } = outputSize();
  const lines = (rows: readonly Labelled[]): string =>
    `${labelledLines(rows, columns).join("\n")}\n`;
  if (!isOfThisRelease(status)) return lines(otherReleaseRows(status));
  const notes = status.notes.map((note): Labelled => ["note", printable(problemText(note))]);
  const [counters, drops] = [nonzero(status.counters), nonzero(status.drops)];
  const width = Math.max("DROPPED".length, ...drops.map(([reason]) => reason.length)) + 2;
  return [
    lines([...healthRows(status), ...notes, ...overview(status)]),
    counters.length > 0 &&
    tableText([["COUNTER", ([name]) => name], ["COUNT", ([, n]) => count(n)]], counters),
    drops.length === 0 ? "Nothing was dropped.\n" : lines([
      [`${"DROPPED".padEnd(width)}COUNT`, "BECAUSE"],
      ...drops.map(([reason, n]): Labelled => [
        reason.padEnd(width) + count(n),
        DROP_REASONS[reason as DropReason],
      ]),
    ]),
  ].filter(Boolean).join("\n");
}

function otherReleaseRows(status: OtherStatus): Labelled[] {
  return [...healthRows(status), ["note", problemText(otherRelease(status))]];
}

/** Health comes first, then the counters, which change most, and as much of the rest as fits. */
function screen(status: Status | OtherStatus, { columns, rows }: Size): string[] {
  if (!isOfThisRelease(status)) return labelledLines(otherReleaseRows(status), columns);
  const room = Math.ceil(rows * HEALTH_SHARE);
  const whole = labelledLines(healthRows(status), columns, LABELS);
  const health = whole.length <= room
    ? whole
    : labelledLines(healthRows(status, room), Infinity, LABELS);
  const notes = status.notes.map(({ summary }): Labelled => ["note", summary]);
  const rest = labelledLines(
    [...overview(status), ...notes].sort(([a], [b]) => +MANY.includes(a) - +MANY.includes(b)),
    Infinity,
    LABELS,
  );
  const share = Math.max(Math.floor(rows * COUNTS_SHARE), 2);
  const counts = (label: string, all: [string, number][], free = 0): string[] => {
    // The equals sign keeps a name and its count on one line.
    const text = all.map(([name, n]) => `${name}=${count(n)}`).join(" ") || "nothing";
    return firstOf(labelledLines([[label, text]], columns, LABELS), Math.max(share, free));
  };
  const dropped = counts("dropped", nonzero(status.drops).sort(([, a], [, b]) => b - a));
  const free = rows - 1 - health.length - dropped.length - rest.length;
  return [...health, ...dropped, ...counts("counted", nonzero(status.counters), free), ...rest];
}

function* supervision(
  { pid, spare, crashes, problem, restart_problem }: SupervisorStatus,
): Generator<[string, string]> {
  const spareState = spare
    ? `spare ${spare} is ready`
    : problem
    ? `no spare: ${problem}`
    : "a spare is starting";
  yield ["supervisor", pid ? `pid ${pid}; ${spareState}; crashes: ${count(crashes)}` : problem!];
  if (restart_problem) yield ["restart", `failed: ${restart_problem}`];
}

function* overview(status: Status): Generator<[string, string]> {
  const { cache, recovery, snapshot, xtr, server } = status;
  yield [
    "agent",
    `${status.version}, pid ${status.pid}, up ${span(status.uptime)}, ${status.io} sockets`,
  ];
  yield ["rloc", `${status.rloc.join(", ")} (${status.roles.join(", ") || "no role"})`];
  for (const { address, state, interface: link, mtu } of status.rlocs) {
    yield ["uplink", `${address}: ${state}${link ? `, on ${link}` : ""}, MTU ${mtu}`];
  }
  for (const { address, mtu } of status.path_mtus) yield ["path", `${address}: MTU ${mtu}`];
  for (const { address, present } of status.service_addresses) {
    yield [
      "service",
      `${address}: ${present ? "on this machine" : "not on this machine just now"}`,
    ];
  }
  if (status.supervisor) yield* supervision(status.supervisor);
  const stale = cache.serving_stale ? "; no resolver answers, so expired ones stay in use" : "";
  yield [
    "cache",
    `${count(cache.entries)} of ${counted(cache.max_entries, "entry", "entries")}${stale}`,
  ];
  if (cache.held_packets > 0) {
    yield ["held", `${counted(cache.held_packets, "packet waits", "packets wait")} for a mapping`];
  }
  if (recovery.seconds !== null) yield ["recovery", `finished in ${recovery.seconds} s`];
  for (const { kind, address, state, records, problem, retry_in } of recovery.sources) {
    const retry = retry_in === null ? "" : `; next try in ${span(retry_in)}`;
    yield [
      "copy",
      `${kind} ${address}: ${state}, ${counted(records, "record")}${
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
      `${address}: ${counted(n, "message")}, the last ${ago(last_seen)}; compare peers.key`,
    ];
  }
  if (xtr) yield ["xtr", `${xtr.addresses.join(", ")}: last request ${ago(xtr.last_seen)}`];
  for (const { address, used, last_refill } of xtr?.refill ? xtr.routers : []) {
    yield [
      "refill",
      `${address}: has used ${counted(used, "mapping")}; last refilled ${ago(last_refill)}`,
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
        `${address}: ${each.state}; ${each.problem ?? counted(each.count, "prefix", "prefixes")}`,
      ];
    }
  }
  for (const address of status.locators_down.slice(0, MAX_LOCATORS)) {
    yield ["locator", `${address} does not answer probes`];
  }
  const unlisted = status.locators_down.length - MAX_LOCATORS;
  if (unlisted > 0) yield ["locator", `and ${count(unlisted)} more; --json lists all`];
  for (const link of status.map_servers) {
    const { address, transport, prefixes, rejected, unconfirmed, membership } = link;
    yield [
      "map-server",
      `${address}: ${counted(prefixes, "prefix", "prefixes")} over ${transport}, ${
        count(rejected)
      } rejected${unconfirmed ? `, ${count(unconfirmed)} unconfirmed` : ""}`,
    ];
    for (const { instance, family, state, members, problem } of membership) {
      yield [
        "membership",
        `instance ${instance} ${family}: ${state}, ${problem ?? counted(members, "member")}`,
      ];
    }
  }
  if (server) {
    yield [
      "server",
      `${counted(server.registrations, "mapping")}, ${count(server.refused)} refused, ${
        counted(server.sessions, "session")
      }${server.subscriptions ? `, ${counted(server.subscriptions, "subscription")}` : ""}`,
    ];
  }
  for (const { address, state, records, problem } of status.siblings) {
    yield ["sibling", `${address}: ${state}, ${problem ?? counted(records, "record")}`];
  }
  if (snapshot) {
    yield ["snapshot", snapshot.problem ?? `${snapshot.path}, last saved ${ago(snapshot.age)}`];
  }
  if (status.reload_problem) yield ["reload", "failed, so the config before it is in force"];
}
