/** The answer to `status`, from which the metrics are made too. Times are in seconds. */

import type { Agent } from "../agent/agent.ts";
import type { Counter, DropReason } from "../host/stats.ts";
import { PEER_STATES, type PeerState } from "../itr/peers/peer-list.ts";
import { PROBLEMS } from "../itr/subscribing/link.ts";
import type { Problem } from "./problem.ts";
import { familyName } from "./queries.ts";
import { seconds, since } from "./rows.ts";

export interface AgentStatus {
  readonly ready: boolean;
  readonly drained: boolean;
  readonly rloc: string[];
  readonly cache: {
    readonly entries: number;
    readonly max_entries: number;
    readonly evictions: number;
    readonly serving_stale: boolean;
    readonly held_packets: number;
    readonly pending_lookups: number;
  };
  readonly recovery: {
    /** From the start or the loss of the cache to the end of the first whole copy. */
    readonly seconds: number | null;
    readonly sources: {
      readonly kind: string;
      readonly address: string;
      readonly state: string;
      readonly records: number;
      readonly problem: string | null;
      readonly retry_in: number | null;
    }[];
  };
  readonly peers: Record<PeerState, number>;
  readonly wrong_keys: {
    readonly address: string;
    readonly count: number;
    readonly last_seen: number | null;
  }[];
  readonly resolvers: {
    readonly address: string;
    readonly state: string;
    readonly last_seen: number | null;
    /** Null without `subscribe`. */
    readonly subscriptions: {
      readonly state: string;
      readonly count: number;
      readonly problem: string | null;
    } | null;
  }[];
  readonly xtr: {
    readonly addresses: string[];
    readonly last_seen: number | null;
    readonly refill: boolean;
    /** Those that have asked or sent, since this process started, or whose use is known. */
    readonly routers: {
      readonly address: string;
      readonly requests: number;
      readonly packets: number;
      /** The mappings that it would be refilled with. */
      readonly used: number;
      /** Those that are asked for again and again, since no resolver announces their changes. */
      readonly polled: number;
      readonly last_refill: number | null;
    }[];
  } | null;
  readonly locators_down: string[];
  readonly map_servers: {
    readonly address: string;
    readonly transport: "tcp" | "udp";
    readonly prefixes: number;
    readonly rejected: number;
    /** Prefixes whose Map-Registers go unanswered, and the likely causes. Older daemons lack both. */
    readonly unconfirmed?: number;
    readonly problem?: string | null;
    readonly membership: {
      readonly instance: number;
      readonly family: string;
      readonly state: string;
      readonly members: number;
      readonly problem: string | null;
    }[];
  }[];
  readonly server: {
    readonly registrations: number;
    readonly refused: number;
    readonly sessions: number;
    /** Only with `[[server.subscribers]]`. */
    readonly subscriptions?: number;
  } | null;
  /** The Map-Servers that were copied at start. */
  readonly siblings: {
    readonly address: string;
    readonly state: string;
    readonly records: number;
    readonly problem: string | null;
  }[];
  readonly bulk_transactions: number;
  readonly counters: Record<Counter, number>;
  readonly drops: Record<DropReason, number>;
}

export interface SupervisorStatus {
  /** Null if it has gone. */
  readonly pid: number | null;
  /** The process that would take over now with all the state, if there is one. */
  readonly spare: number | null;
  /** Daemons that it has lost. */
  readonly crashes: number;
  /** Why there is no spare, unless one is only starting. */
  readonly problem: string | null;
  /** Why the last restart failed. */
  readonly restart_problem: string | null;
}

/** Something on the host that the agent cannot mend. */
export interface HostProblem {
  /** The name of the check in `doctor`. */
  readonly check: string;
  readonly message: string;
  readonly remedy: string;
  /** Traffic does not flow as it should. */
  readonly fails_readiness: boolean;
}

export interface UnderlayStatus {
  readonly io: string;
  readonly mtu: number;
  /** Older daemons lack this and the next. */
  readonly rlocs?: {
    readonly address: string;
    readonly state: string;
    readonly interface: string | null;
    readonly mtu: number;
  }[];
  /** Some of the destinations whose path takes less than its first link. */
  readonly path_mtus?: { readonly address: string; readonly mtu: number }[];
  /** When another agent was last heard through the multicast group. */
  readonly multicast_last_seen: number | null;
  readonly service_addresses: { readonly address: string; readonly present: boolean }[];
}

/** What only the process around an agent knows. */
export interface Facts extends AgentStatus, UnderlayStatus {
  readonly version: string;
  readonly pid: number;
  readonly uptime: number;
  readonly roles: string[];
  readonly permissions: string[];
  readonly snapshot: {
    readonly path: string;
    readonly age: number | null;
    readonly problem: string | null;
  } | null;
  /** Why the last reload failed. */
  readonly reload_problem: string | null;
  readonly restart_needed: readonly string[];
  /** Null for a plain `run`. */
  readonly supervisor: SupervisorStatus | null;
  /** Older daemons lack it. */
  readonly host_problems?: HostProblem[];
}

export interface Status extends Facts {
  /** Whether there is no problem. Older daemons lack this and the next. */
  readonly healthy?: boolean;
  /** The gravest first. */
  readonly problems?: Problem[];
}

export function statusOf(agent: Agent): AgentStatus {
  const { host, cache, itr, etr, server } = agent;
  const now = host.clock.now();
  const peers = [...itr?.peers.all() ?? []];
  const xtrs = itr?.context.settings.xtrs ?? [];
  return {
    ready: agent.ready,
    drained: agent.drained,
    rloc: host.rlocs.map(String),
    cache: {
      entries: cache.size,
      max_entries: cache.settings.maxEntries,
      evictions: cache.evictions,
      serving_stale: cache.servesStale,
      held_packets: itr?.forwarder.heldPackets ?? 0,
      pending_lookups: itr?.resolver.size ?? 0,
    },
    recovery: {
      seconds: itr?.recovery.duration === undefined ? null : seconds(itr.recovery.duration),
      sources: Array.from(
        itr?.recovery.sources.values() ?? [],
        ({ options, state, records, problem, dueAt }) => ({
          kind: options.kind,
          address: `${options.address}`,
          state,
          records,
          problem: problem ?? null,
          retry_in: state === "waiting" && dueAt > now ? seconds(dueAt - now) : null,
        }),
      ),
    },
    peers: Object.fromEntries(
      PEER_STATES.map((state) => [state, peers.filter((peer) => peer.state === state).length]),
    ) as Record<PeerState, number>,
    wrong_keys: Array.from(
      itr?.discovery?.wrongKeys.values() ?? [],
      ({ address, count, lastAt }) => ({
        address: `${address}`,
        count,
        last_seen: since(now, lastAt),
      }),
    ),
    resolvers: (itr?.resolvers.all ?? []).map((upstream) => {
      const link = itr!.subscriber.links.find((each) => each.upstream === upstream);
      return {
        address: `${upstream.settings.address}`,
        state: upstream.state,
        last_seen: since(now, upstream.heardAt),
        subscriptions: link
          ? { state: link.state, count: link.held.size, problem: PROBLEMS[link.state] ?? null }
          : null,
      };
    }),
    xtr: xtrs.length > 0
      ? {
        addresses: xtrs.map(String),
        last_seen: since(now, itr!.sidecar.lastAskedAt),
        refill: itr!.context.settings.refill,
        routers: itr!.refiller.xtrs.map(({ usage, loss, poller, requests, packets }) => ({
          address: `${usage.xtr}`,
          requests,
          packets,
          used: usage.table.size,
          polled: poller.polled,
          last_refill: since(now, loss.at),
        })),
      }
      : null,
    locators_down: [...itr?.prober.locators.values() ?? []].filter(({ up, inUse }) => !up && inUse)
      .map((
        { address },
      ) => `${address}`),
    map_servers: etr.links.map(({ settings, up, entries, members, udp }) => ({
      address: `${settings.address}`,
      transport: up ? "tcp" : "udp",
      prefixes: entries.size,
      rejected: entries.values().reduce((sum, { state }) => sum + Number(state === "Reject"), 0),
      ...udp.unanswered(),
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
