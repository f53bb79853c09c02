/** The answer to `status`, from which the metrics are made too. */

import type { Agent } from "../agent/agent.ts";
import { PEER_STATES, type PeerState } from "../itr/peers/peer-list.ts";
import { PROBLEMS } from "../itr/subscribing/subscriptions.ts";
import type { Refusal } from "../server/admission.ts";
import { NONE } from "../table/columns.ts";
import { isAmong } from "../wire/address.ts";
import { familyName } from "./queries.ts";
import { seconds, since } from "./rows.ts";
import type { AgentStatus } from "./status-fields.ts";

export type * from "./status-fields.ts";

const MAX_FAILING_PEERS = 16;

/** One session may fail for a Map-Server that has only just restarted. */
const FRUITLESS_SESSIONS = 2;

export function statusOf(agent: Agent): AgentStatus {
  const { host, cache, itr, etr, server } = agent;
  const now = host.clock.now();
  const peers = [...itr?.peers.all() ?? []];
  const xtrs = itr?.context.settings.xtrs ?? [];
  const { peers: peering, proxyEtrs = [] } = itr?.context.settings ?? {};
  const down = [...itr?.prober.locators.values() ?? []].filter(({ up, inUse }) => !up && inUse);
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
      pending_lookups: itr?.scheduler.size ?? 0,
    },
    recovery: {
      seconds: itr?.recovery.duration === undefined ? null : seconds(itr.recovery.duration),
      sources: Array.from(
        itr?.recovery.sources.values() ?? [],
        ({ options, state, records, problem, dueAt, misses, everCopied }) => ({
          kind: options.kind,
          address: `${options.address}`,
          state,
          records,
          problem: problem ?? null,
          retry_in: state === "waiting" && dueAt > now ? seconds(dueAt - now) : null,
          failures: misses,
          ever_copied: everCopied,
        }),
      ),
    },
    peers: Object.fromEntries(
      PEER_STATES.map((state) => [state, peers.filter((peer) => peer.state === state).length]),
    ) as Record<PeerState, number>,
    failing_peers: peers.filter(({ state, address }) =>
      state === "unreachable" || state === "down" && isAmong(peering!.static, address)
    ).slice(0, MAX_FAILING_PEERS).map(({ address, state, lastSeen }) => (
      { address: `${address}`, state, last_seen: since(now, lastSeen) }
    )),
    wrong_keys: Array.from(
      itr?.discovery?.wrongKeys.values() ?? [],
      ({ address, count, lastAt }) => ({
        address: `${address}`,
        count,
        last_seen: since(now, lastAt),
      }),
    ),
    resolvers: (itr?.resolvers.all ?? []).map((resolver) => {
      const link = itr!.subscriber.links.find((each) => each.resolver === resolver);
      return {
        address: `${resolver.settings.address}`,
        state: resolver.state,
        last_seen: since(now, resolver.heardAt),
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
    locators_down: down.map(({ address }) => `${address}`),
    proxy_etrs_down: down.filter(({ address }) => isAmong(proxyEtrs, address))
      .map(({ address, everAnswered }) => ({ address: `${address}`, ever_answered: everAnswered })),
    tunnel_faults: (itr?.tunnels.faults ?? [])
      .filter(({ address }) => itr!.prober.isUp(address, NONE))
      .map(({ address, mtu }) => ({ address: `${address}`, mtu })),
    unheard_senders: itr?.responder.unheard.map(String) ?? [],
    map_servers: etr.links.map(({ settings, up, entries, members, udp, fruitless, pending }) => ({
      address: `${settings.address}`,
      transport: up ? "tcp" : "udp",
      prefixes: entries.size,
      rejected: entries.values().reduce(
        (sum, { problem }) => sum + Number(problem !== undefined),
        0,
      ),
      ...udp.unanswered(),
      pending,
      session_problem: fruitless && fruitless.tries >= FRUITLESS_SESSIONS ? fruitless.reason : null,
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
  return { count: all.length, eid: `${last.eid}`, from: `${last.from}`, reason: last.why };
}
