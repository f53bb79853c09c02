/** The requests that the control socket takes, and what answers each. */

import { parsePrefix } from "../wire/text.ts";
import { obey, type Ordered } from "./orders.ts";
import type { ControlRequest } from "./protocol.ts";
import { cacheDetail, cacheRows, memberRows, peerRows, registrationRows } from "./queries.ts";
import type { Status } from "./status.ts";
import { subscriptionRows } from "./subscriptions.ts";
import { trafficRows } from "./traffic.ts";

/** The daemon, as far as the control socket goes. */
export interface Controlled extends Ordered {
  status(): Status;
  /** Forgets every mapping, and the part of a snapshot that has yet to load. */
  clearCache(): void;
}

/** The rows that answer a request. Throws a `TextError` at a bad one, or a `Refusal`. */
export function answer(
  daemon: Controlled,
  { command, argument }: ControlRequest,
): Iterable<unknown> | Promise<Iterable<unknown>> {
  const { agent } = daemon;
  switch (command) {
    case "status":
      return [daemon.status()];
    case "peers":
      return peerRows(agent);
    case "cache":
      return argument === undefined
        ? cacheRows(agent)
        : [cacheDetail(agent, parsePrefix(argument))];
    case "clear": {
      const cleared = agent.cache.size;
      daemon.clearCache();
      return [{ cleared }];
    }
    case "registrations":
      return registrationRows(agent);
    case "members":
      return memberRows(agent);
    case "subscriptions":
      return subscriptionRows(agent);
    case "traffic":
      return trafficRows(agent);
    default:
      return obey(daemon, { command, argument });
  }
}
