/**
 * The daemon's side of the control socket: which function answers each request.
 *
 * A client sends one line of JSON, and gets rows in batches until the answer ends (`protocol.ts`).
 * `listener.ts` opens the socket, `connection-limiter.ts` bounds its clients, and `server.ts` reads
 * the rows from a generator between packets, so that a listing of a million mappings stops no
 * traffic.
 *
 * Queries read the agent and change nothing: `status.ts`, `queries.ts`, `itr-queries.ts`. Commands
 * change how the daemon runs: `commands.ts`. The types in `rows.ts` and `status-fields.ts` are the
 * JSON that users see, and `problems.ts` turns a status into a verdict on the agent's health.
 */

import type { Prefix } from "../wire/prefix.ts";
import { parsePrefix } from "../wire/text.ts";
import { type Clearable, clearPart } from "./clearing.ts";
import { cacheDetail, cacheRows, peerRows } from "./itr-queries.ts";
import { type Commanded, runCommand } from "./commands.ts";
import type { Answer, ControlRequest } from "./protocol.ts";
import { memberRows, registrationRows } from "./queries.ts";
import type { Status } from "./status-fields.ts";
import { subscriptionRows } from "./subscriptions.ts";
import { startTrace } from "./trace/tracer.ts";
import { trafficRows } from "./traffic.ts";

/** What the control socket needs of the daemon. */
export interface ControlledDaemon extends Commanded, Clearable {
  status(): Status;
}

/** The rows that answer a request. Throws a `TextError` for a bad request, or a `Refusal`. */
export function answer(
  daemon: ControlledDaemon,
  { command, argument, within }: ControlRequest,
): Answer {
  const { agent } = daemon;
  const scope = within === undefined ? undefined : prefixesOf(within);
  switch (command) {
    case "status":
      return [daemon.status()];
    case "peers":
      return peerRows(agent);
    case "cache":
      return argument === undefined
        ? cacheRows(agent, scope)
        : [cacheDetail(agent, parsePrefix(argument))];
    case "clear": {
      const cleared = agent.cache.size;
      daemon.clearCache();
      return [{ cleared, ...!agent.itr && { recovering: false } }];
    }
    case "clear-part":
      return clearPart(daemon, prefixesOf(argument ?? ""));
    case "registrations":
      return registrationRows(agent);
    case "members":
      return memberRows(agent);
    case "subscriptions":
      return subscriptionRows(agent);
    case "trace":
      return startTrace(agent, scope);
    case "traffic":
      return trafficRows(agent);
    default:
      return runCommand(daemon, { command, argument });
  }
}

function prefixesOf(text: string): Prefix[] {
  return text.split(" ").map((each) => parsePrefix(each));
}
