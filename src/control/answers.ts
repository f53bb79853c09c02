/** The requests that the control socket takes, and what answers each. */

import type { Agent } from "../agent/agent.ts";
import { parsePrefix, quote, TextError } from "../wire/text.ts";
import { type ControlRequest, Refusal } from "./protocol.ts";
import {
  cacheDetail,
  cacheRows,
  drainRow,
  memberRows,
  peerRows,
  registrationRows,
} from "./queries.ts";
import type { RestartRow } from "./rows.ts";
import type { Status } from "./status.ts";
import { subscriptionRows } from "./subscriptions.ts";

/** What a daemon that a supervisor has started can do. Both may throw a `Refusal`. */
export interface Supervised {
  /** Resolves to the process ID of the new daemon, once that forwards. */
  restart(): Promise<number>;
  /** Turns to the supervisor at `holder`, which is for the config `file`, having lost its own. */
  adopt(holder: string, file: string): void;
}

const UNSUPERVISED =
  'the daemon has no supervisor to hold its sockets; stop it and start "itr-agent supervise -c FILE", ' +
  'or run "systemctl restart itr-agent" if it is a service';

/** The daemon, as far as the control socket goes. */
export interface Controlled {
  readonly agent: Agent;
  readonly supervision: Supervised | undefined;
  status(): Status;
  drain(on: boolean): void;
  /** Forgets every mapping, and the part of a snapshot that has yet to load. */
  clearCache(): void;
}

/** The rows that answer a request. Throws a `TextError` at a bad one, or a `Refusal`. */
export function answer(
  daemon: Controlled,
  { command, argument }: ControlRequest,
): Iterable<unknown> | Promise<Iterable<unknown>> {
  const { agent, supervision } = daemon;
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
    case "drain":
      if (argument !== undefined) daemon.drain(argument === "on");
      return [drainRow(agent)];
    case "restart":
      if (!supervision) throw new Refusal(UNSUPERVISED);
      return supervision.restart().then((pid): RestartRow[] => [
        {
          pid,
          previous_pid: Deno.pid,
          mappings: agent.cache.size + (agent.server?.registry.rows ?? 0),
        },
      ]);
    case "adopt": {
      if (!supervision) throw new Refusal(UNSUPERVISED);
      const [holder, ...file] = `${argument}`.split(" ");
      supervision.adopt(holder, file.join(" "));
      return [{ pid: Deno.pid }];
    }
    default:
      throw new TextError(`the daemon does not know ${quote(command)}; is it an older release?`);
  }
}
