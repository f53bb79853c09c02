/** The fields of the answer to `status`. Times are in seconds. */

import type { Counter, DropReason } from "../host/stats.ts";
import type { PeerState } from "../itr/peers/peer-list.ts";
import type { Code } from "./health/catalogue.ts";
import type { Problem } from "./health/problem.ts";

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
      /** Attempts that have failed in a row, and whether one ever worked. */
      readonly failures: number;
      readonly ever_copied: boolean;
    }[];
  };
  readonly peers: Record<PeerState, number>;
  /** Up to 16 of the peers that are unreachable, or static and down. */
  readonly failing_peers: {
    readonly address: string;
    readonly state: PeerState;
    readonly last_seen: number | null;
  }[];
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
    /** The xTRs that have asked or sent since this process started, or whose past use is known. */
    readonly routers: {
      readonly address: string;
      readonly requests: number;
      readonly packets: number;
      /** The mappings that the xTR would be refilled with. */
      readonly used: number;
      /** The refilled mappings that are polled, since no resolver announces their changes. */
      readonly polled: number;
      readonly last_refill: number | null;
    }[];
  } | null;
  readonly locators_down: string[];
  /** The Proxy-ETRs among `locators_down`. */
  readonly proxy_etrs_down: { readonly address: string; readonly ever_answered: boolean }[];
  /**
   * Locators in use that answer RLOC-probes, with the largest outer packet that reaches their data
   * port, or 0.
   */
  readonly tunnel_faults: { readonly address: string; readonly mtu: number }[];
  /** Routers that check their tunnel to this one, and reach only its control port. */
  readonly unheard_senders: string[];
  readonly map_servers: {
    readonly address: string;
    readonly transport: "tcp" | "udp";
    readonly prefixes: number;
    readonly rejected: number;
    /** Prefixes whose Map-Registers go unanswered, and the likely causes. */
    readonly unconfirmed: number;
    readonly problem: string | null;
    /** A registration awaits the Map-Server's answer. */
    readonly pending: boolean;
    /** Why the sessions that the Map-Server offers keep failing. */
    readonly session_problem: string | null;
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
  /** Null without `[server]`. */
  readonly server_faults: {
    /** The latest refusal of a registration that an ETR still repeats. */
    readonly refusing: {
      readonly count: number;
      readonly eid: string;
      readonly from: string;
      readonly reason: string;
      /** The Map-Register's nonce did not increase. */
      readonly replayed: boolean;
    } | null;
    /** The names of sites that have nothing registered, and are asked for. */
    readonly vacant_sites: string[];
    /** The time since a subscription was declined for lack of room. */
    readonly last_crowded: number | null;
    readonly lost_siblings: { readonly address: string; readonly problem: string }[];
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
  /** Null if the supervisor has gone. */
  readonly pid: number | null;
  /** The process that would take over now with all the state, if there is one. */
  readonly spare: number | null;
  /** The daemons that have crashed under this supervisor. */
  readonly crashes: number;
  /** Why there is no spare, unless one is only starting. */
  readonly problem: string | null;
  /** Why the last restart failed. */
  readonly restart_problem: string | null;
}

/** A counter of drops or evictions that keeps growing. */
export interface SteadyLoss {
  /** A reason for drops, or "evicted" for the map-cache's entries. */
  readonly reason: DropReason | "evicted";
  /** One affected sender or destination, if one is known. */
  readonly example: string | null;
}

export interface UnderlayStatus {
  readonly io: string;
  readonly mtu: number;
  readonly rlocs: {
    readonly address: string;
    readonly state: string;
    readonly interface: string | null;
    readonly mtu: number;
  }[];
  /** Some of the destinations whose path takes less than its first link. */
  readonly path_mtus: { readonly address: string; readonly mtu: number }[];
  readonly steady_losses: SteadyLoss[];
  /** The time since another agent was heard through the multicast group. */
  readonly multicast_last_seen: number | null;
  readonly service_addresses: { readonly address: string; readonly present: boolean }[];
}

export type StateFileCode = Extract<Code, `state_file_${string}`>;

/** The agent's status, with what only the process around the agent knows. */
export interface Facts extends AgentStatus, UnderlayStatus {
  readonly version: string;
  /** `API_VERSION` of protocol.ts. */
  readonly api_version: number;
  readonly pid: number;
  readonly uptime: number;
  readonly roles: string[];
  readonly permissions: string[];
  readonly snapshot: {
    readonly path: string;
    readonly age: number | null;
    readonly problem: string | null;
    readonly code: StateFileCode | null;
  } | null;
  /** Why the last reload failed. */
  readonly reload_problem: string | null;
  readonly restart_needed: readonly string[];
  /** Null for a plain `run`. */
  readonly supervisor: SupervisorStatus | null;
  /** What the watchers of the host report, notes included. */
  readonly host_problems: Problem[];
}

export interface Verdict {
  /** Whether `problems` is empty. */
  readonly healthy: boolean;
  /** The errors, and then the warnings. */
  readonly problems: Problem[];
  readonly notes: Problem[];
}

export type Status = Verdict & Facts;
