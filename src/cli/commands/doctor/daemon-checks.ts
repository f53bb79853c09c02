/** What `doctor` learns from a running daemon. */

import type { Status } from "../../../control/status-fields.ts";
import { counted } from "../../../host/counts.ts";
import { ago } from "../../format.ts";
import { ok, type Outcome } from "./outcome.ts";

/** The daemon's own verdict, unchanged, and what its status shows to be in order. */
export function* daemonOutcomes(status: Status): Generator<Outcome> {
  const { problems, notes, supervisor, xtr, map_servers, resolvers } = status;
  yield* problems;
  yield* notes;
  if (supervisor?.pid && !supervisor.problem) {
    yield ok("supervisor", `runs as pid ${supervisor.pid}`);
  }
  if (xtr && xtr.last_seen !== null) yield ok("xtr", `last asked ${ago(xtr.last_seen)}`);
  for (const { address, prefixes, transport, problem, rejected, pending } of map_servers) {
    if (problem || rejected > 0 || pending) continue;
    const registered = counted(prefixes, "prefix", "prefixes");
    yield ok("map-server", `${address}: ${registered} over ${transport}`);
  }
  for (const { address, subscriptions } of resolvers) {
    if (!subscriptions || subscriptions.problem) continue;
    const subscribed = counted(subscriptions.count, "prefix", "prefixes");
    yield ok("subscribe", `${address}: ${subscriptions.state}, ${subscribed}`);
  }
}
