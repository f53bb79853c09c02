/** The ITR role's part of the answer to `status`. */

import type { Agent } from "../agent/agent.ts";
import { PEER_STATES, type PeerState } from "../itr/peers/peer-list.ts";
import { PROBLEMS } from "../itr/resolving/subscribing/subscriptions.ts";
import { NONE } from "../table/columns.ts";
import { isAmong } from "../wire/address.ts";
import { seconds, since } from "./rows.ts";
import type { AgentStatus } from "./status-fields.ts";

type Field =
  | "cache"
  | "recovery"
  | "peers"
  | "failing_peers"
  | "wrong_keys"
  | "resolvers"
  | "xtr"
  | "locators_down"
  | "proxy_etrs_down"
  | "tunnel_faults"
  | "unheard_senders";

const MAX_FAILING_PEERS = 16;

export function itrStatus({ host, cache, itr }: Agent): Pick<AgentStatus, Field> {
  const now = host.clock.now();
  const peers = [...itr?.parts.peers.all() ?? []];
  const xtrs = itr?.context.settings.xtrs ?? [];
  const { peers: peering, proxyEtrs = [] } = itr?.context.settings ?? {};
  const down = [...itr?.parts.prober.locators.values() ?? []].filter(({ up, inUse }) =>
    !up && inUse
  );
  return {
    cache: {
      entries: cache.size,
      max_entries: cache.settings.maxEntries,
      evictions: cache.evictions,
      serving_stale: cache.servesStale,
      held_packets: itr?.forwarder.heldPackets ?? 0,
      pending_lookups: itr?.parts.scheduler.size ?? 0,
    },
    recovery: {
      seconds: itr?.parts.recovery.duration === undefined
        ? null
        : seconds(itr.parts.recovery.duration),
      sources: Array.from(
        itr?.parts.recovery.sources.values() ?? [],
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
      itr?.parts.discovery?.wrongKeys.values() ?? [],
      ({ address, count, lastAt }) => ({
        address: `${address}`,
        count,
        last_seen: since(now, lastAt),
      }),
    ),
    resolvers: (itr?.resolvers.all ?? []).map((resolver) => {
      const { subscriptions } = resolver;
      return {
        address: `${resolver.settings.address}`,
        state: resolver.state,
        last_seen: since(now, resolver.heardAt),
        subscriptions: subscriptions
          ? {
            state: subscriptions.state,
            count: subscriptions.confirmed.size,
            problem: PROBLEMS[subscriptions.state] ?? null,
          }
          : null,
      };
    }),
    xtr: xtrs.length > 0
      ? {
        addresses: xtrs.map(String),
        last_seen: since(now, itr!.sidecar.lastAskedAt),
        refill: itr!.context.settings.refill,
        routers: itr!.sidecar.refiller.xtrs.map(({ usage, loss, poller, requests, packets }) => ({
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
    tunnel_faults: (itr?.parts.tunnels.faults ?? [])
      .filter(({ address }) => itr!.parts.prober.isUp(address, NONE))
      .map(({ address, mtu }) => ({ address: `${address}`, mtu })),
    unheard_senders: itr?.parts.responder.unheard.map(String) ?? [],
  };
}
