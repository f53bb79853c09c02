/** The answer to `status`, from which the metrics are made too. */

import type { Agent } from "../agent/agent.ts";
import type { Refusal } from "../server/admission.ts";
import { itrStatus } from "./itr-status.ts";
import { familyName } from "./queries.ts";
import { since } from "./rows.ts";
import type { AgentStatus } from "./status-fields.ts";

export type * from "./status-fields.ts";

/** Failed sessions in a row that count as a problem. One may fail as a Map-Server restarts. */
const MAX_FAILED_SESSIONS = 2;

export function statusOf(agent: Agent): AgentStatus {
  const { host, etr, server } = agent;
  const now = host.clock.now();
  return {
    ready: agent.ready,
    drained: agent.drained,
    rloc: host.rlocs.map(String),
    ...itrStatus(agent),
    map_servers: etr.links.map((
      { settings, up, entries, members, udp, failedSessions, pending },
    ) => ({
      address: `${settings.address}`,
      transport: up ? "tcp" : "udp",
      prefixes: entries.size,
      rejected: entries.values().reduce(
        (sum, { problem }) => sum + Number(problem !== undefined),
        0,
      ),
      ...udp.unanswered(),
      pending,
      session_problem: failedSessions && failedSessions.tries >= MAX_FAILED_SESSIONS
        ? failedSessions.reason
        : null,
      membership: Array.from(members.subscriptions.values(), (set) => ({
        instance: set.group.instance,
        family: familyName(set.group),
        state: set.state,
        members: set.members.size,
        problem: set.problem ?? null,
      })),
    })),
    server: server
      ? {
        registrations: server.registry.rows,
        refused: server.registrar.admission.refusals.size,
        sessions: server.sessions.open.size,
        ...server.settings.subscribers.size > 0 &&
          { subscriptions: server.publisher.subscriptions.size },
      }
      : null,
    server_faults: server
      ? {
        refusing: refusing(server.registrar.admission.standing),
        vacant_sites: server.resolver.unregisteredSites.review(),
        last_crowded: since(now, server.publisher.crowdedAt),
        lost_siblings: server.siblingWatch.lost
          .map(({ address, problem }) => ({ address: `${address}`, problem })),
      }
      : null,
    siblings: (server?.siblings.all ?? []).map(({ address, state, records, problem }) => ({
      address: `${address}`,
      state,
      records,
      problem: problem ?? null,
    })),
    bulk_transactions: agent.bulk.transactions(),
    counters: host.stats.counters,
    drops: host.stats.drops,
  };
}

function refusing(all: readonly Refusal[]): NonNullable<AgentStatus["server_faults"]>["refusing"] {
  const last = all.at(-1);
  if (!last) return null;
  const { eid, from, why, replayed = false } = last;
  return { count: all.length, eid: `${eid}`, from: `${from}`, reason: why, replayed };
}
