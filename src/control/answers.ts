/** The requests that the control socket takes, and what answers each. */

import type { Prefix } from "../wire/prefix.ts";
import { parsePrefix } from "../wire/text.ts";
import { type Clearable, clearPart } from "./clearing.ts";
import { cacheDetail, cacheRows, peerRows } from "./itr-queries.ts";
import { type Commanded, runCommand } from "./orders.ts";
import type { Answer, ControlRequest } from "./protocol.ts";
import { memberRows, registrationRows } from "./queries.ts";
import type { Status } from "./status-fields.ts";
import { subscriptionRows } from "./subscriptions.ts";
import { startTrace } from "./trace/tracer.ts";
import { trafficRows } from "./traffic.ts";

/** The daemon, as far as the control socket goes. */
export interface ControlledDaemon extends Commanded, Clearable {
  status(): Status;
}

/** The rows that answer a request. Throws a `TextError` at a bad one, or a `Refusal`. */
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
