/**
 * All that the status page may know. Its port has no authentication, so this is an allow-list:
 * numbers, fixed words, and the addresses of this agent and its partners. No object is copied
 * whole, since it may gain fields, and no message, since messages quote EIDs, paths and remote
 * parties.
 */

import type { PeerRow } from "../../control/rows.ts";
import type { Status } from "../../control/status-fields.ts";
import type { Past } from "./history.ts";

export type Report = ReturnType<typeof reportOf> & {
  /** Names the page's code, which an upgrade may change under an open page. */
  readonly build: string;
  /** Names this daemon. The next one counts from zero. */
  readonly run: string;
  readonly history: Past;
};

function only<T, K extends keyof T>(from: T, ...keys: K[]): Pick<T, K> {
  return Object.fromEntries(keys.map((key) => [key, from[key]])) as Pick<T, K>;
}

export function reportOf(status: Status, peers: PeerRow[]) {
  const { cache, recovery, supervisor, server, xtr } = status;
  return {
    ...only(status, "healthy", "ready", "drained", "version", "uptime", "roles", "rloc"),
    problems: status.problems.map((each) => only(each, "severity", "summary")),
    cache: only(cache, "entries", "max_entries", "serving_stale", "held_packets"),
    supervisor: supervisor && { spare: supervisor.spare !== null, crashes: supervisor.crashes },
    server: server && only(server, "registrations", "refused", "sessions"),
    xtr: xtr && only(xtr, "last_seen"),
    peers: peers.map((each) => only(each, "address", "state", "last_seen", "rtt_ms", "redirected")),
    resolvers: status.resolvers.map((each) => ({
      ...only(each, "address", "state", "last_seen"),
      subscriptions: each.subscriptions && only(each.subscriptions, "state", "count"),
    })),
    map_servers: status.map_servers.map((each) => ({
      ...only(each, "address", "transport", "prefixes", "rejected", "unconfirmed"),
      unanswered: Boolean(each.problem),
    })),
    uplinks: status.rlocs.map((each) => only(each, "address", "state", "interface", "mtu")),
    service_addresses: status.service_addresses.map((each) => only(each, "address", "present")),
    recovery: {
      seconds: recovery.seconds,
      sources: [
        ...recovery.sources,
        ...status.siblings.map((each) => ({ ...each, kind: "sibling", retry_in: null })),
      ].map((each) => ({
        ...only(each, "kind", "address", "state", "records", "retry_in"),
        failed: each.problem !== null,
      })),
    },
  };
}
