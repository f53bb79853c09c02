/** What `doctor` learns from a running daemon: its problems, and what is only worth knowing. */

import { isAdvice } from "../../../control/health/process.ts";
import type { Status } from "../../../control/status.ts";
import { ago, counted } from "../../format.ts";
import { problemsIn } from "../../health.ts";
import { type Finding, note, ok, problem } from "./finding.ts";

export function* checkDaemon(status: Status): Generator<Finding> {
  const problems = problemsIn(status);
  for (const { check, message, remedy } of problems) yield problem(check, message, remedy);
  for (const each of status.host_problems ?? []) {
    if (!isAdvice(each, status.roles.includes("router"))) continue;
    yield note(each.check, each.message, each.remedy);
  }
  const { supervisor, snapshot } = status;
  if (supervisor?.pid && !supervisor.problem) {
    yield ok("supervisor", `runs as pid ${supervisor.pid}`);
  }
  if (snapshot?.problem && !problems.some(({ check }) => check === "snapshot")) {
    yield note("snapshot", snapshot.problem);
  }
  yield* checkXtr(status);
  yield* checkMappingSystem(status);
}

/** An xTR that has all it needs may be silent for a day, so only `doctor` minds that. */
function* checkXtr({ xtr, service_addresses, rloc }: Status): Generator<Finding> {
  if (!xtr) return;
  // A daemon of the first release lists none.
  const standsBy = service_addresses?.some(({ present }) => !present);
  if (xtr.last_seen !== null) yield ok("xtr", `last asked ${ago(xtr.last_seen)}`);
  else if (standsBy) yield note("xtr", "has not asked, as this agent stands by");
  else if (xtr.routers?.some(({ packets }) => packets > 0)) {
    yield note("xtr", "sends packets, but has not asked for a mapping since this agent started");
  } else {
    yield problem(
      "xtr",
      `${xtr.addresses.join(", ")} has never asked this agent for a mapping`,
      `make ${
        service_addresses?.[0]?.address ?? rloc[0]
      } the xTR's Map-Resolver and Proxy-ETR, and list the xTR's source address in xtr.addresses`,
    );
  }
  for (const { address, requests, packets } of xtr.refill === false ? xtr.routers : []) {
    if (requests === 0 || packets > 0) continue;
    yield note(
      "xtr",
      `${address} asks for mappings but has sent no packet, so it may drop what it has no mapping for`,
      "set xtr.refill = true, or make this agent its Proxy-ETR if it uses one while it waits",
    );
  }
}

function* checkMappingSystem(status: Status): Generator<Finding> {
  const { xtr, resolvers, recovery: { sources }, map_servers } = status;
  for (const { address, prefixes, transport, problem, rejected, pending } of map_servers) {
    // An older daemon does not say what is pending.
    if (problem || rejected > 0 || pending !== false) continue;
    yield ok(
      "map-server",
      `${address}: ${counted(prefixes, "prefix", "prefixes")} over ${transport}`,
    );
  }
  const announced =
    sources.some(({ kind, state }) => kind === "resolver" && state === "following") ||
    resolvers.some(({ subscriptions }) => subscriptions?.state === "active");
  if (xtr?.refill && !announced) {
    yield note(
      "refill",
      "no resolver announces changes, so refilled mappings are polled, and may be a minute or more late",
      "set subscribe = true or bulk = true for a resolver that offers it",
    );
  }
  for (const { address, state, last_seen, subscriptions: each } of resolvers) {
    if (each?.state === "unsigned") yield note("subscribe", `${address}: ${each.problem}`);
    else if (each && !each.problem) {
      yield ok(
        "subscribe",
        `${address}: ${each.state}, ${counted(each.count, "prefix", "prefixes")}`,
      );
    }
    const copy = sources.find((source) => source.kind === "resolver" && source.address === address);
    if (state === "down" || last_seen === null || !copy?.problem || copy.ever_copied) continue;
    yield note(
      "copy",
      `resolver ${address} has given no copy: ${copy.problem}`,
      "list this agent in its server.bulk_allow, or set bulk = false if it has no bulk service",
    );
  }
}
