/**
 * Every reason for which the ITR asks the mapping system for a mapping. `trace` shows the reason
 * with each request. To ask for a new reason, add a row here and call `Scheduler.want`, or emit a
 * "query" effect from the map-cache. Requests that only test a resolver (`Check`) or an uplink
 * (agent/uplink-check.ts) do not wait in the scheduler.
 */

import { hashWords } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";

export type Priority = "high" | "normal" | "low";

export interface ReasonRule {
  /** "high" is for what packets or an xTR wait for, and "low" for what can wait. */
  readonly priority: Priority;
  /**
   * A query ends with its answer, or else 3.5 s after it was last wanted: the next packet will want it
   * again. Nothing would repeat a "background" query, so it is retried for 3 minutes, and outlasts an
   * outage and a hand-over.
   */
  readonly lasts: "while wanted" | "background";
  /** An entry from any source ends the query, and a peer may be asked. Otherwise a resolver must reply. */
  readonly anyEntry?: boolean;
  /** The request is SMR-invoked, and only a request that was sent after the SMR ends the query. */
  readonly smr?: boolean;
  /** The request waits for this many milliseconds. */
  readonly delay?: number;
  /** The request waits until a confirmed entry for the EID is this many milliseconds old. */
  readonly minAge?: number;
}

/** A confirmed entry that an xTR is given is checked no sooner than this after it was learned. */
export const CHECK_INTERVAL = 5000;

export const REASONS = {
  /** A packet has found no entry. */
  "miss": { priority: "high", lasts: "while wanted", anyEntry: true },
  /** A packet has found a negative entry with the action Send-Map-Request. */
  "send-map-request": { priority: "high", lasts: "while wanted" },
  /** A hop of a packet's explicit locator path has no entry. */
  "path-hop": { priority: "high", lasts: "while wanted", anyEntry: true },
  /** An xTR has asked for an EID that has no entry. */
  "xtr-miss": { priority: "high", lasts: "while wanted", anyEntry: true },
  /** An xTR has asked for an EID whose entry is not confirmed. */
  "xtr-unconfirmed": { priority: "high", lasts: "while wanted" },
  /** An xTR has sent an SMR-invoked request, for an SMR that was not ours. */
  "xtr-smr": { priority: "high", lasts: "while wanted", smr: true },
  /** An SMR has come from a locator of the mapping, from an xTR or from a resolver. */
  "smr": { priority: "high", lasts: "background", smr: true },

  /** The entry is a part of a mapping that an SMR has named. */
  "smr-part": { priority: "normal", lasts: "background" },
  /** A Map-Notify says that the mapping has changed, but not reliably into what. */
  "publication": { priority: "normal", lasts: "background" },
  /** A packet has used an entry that is unconfirmed, stale or a placeholder, or whose locators are down. */
  "revalidation": { priority: "normal", lasts: "while wanted" },
  /** A locator has not answered two probes for the mapping, which may have moved. */
  "unanswered-probe": { priority: "normal", lasts: "while wanted" },
  /** An xTR holds a mapping that the map-cache lacks, has not confirmed, or has differently. */
  "advertised": { priority: "normal", lasts: "background" },
  /** An xTR holds a placeholder, which is asked for again while that answer lasts. */
  "placeholder": { priority: "normal", lasts: "background" },
  /** An xTR holds a mapping that the mapping system no longer lists. The wait grows from 2 to 15 s. */
  "withdrawal-check": { priority: "normal", lasts: "background" },

  /** An xTR was answered from the map-cache. A plain xTR would have got today's answer. */
  "xtr-answered": { priority: "low", lasts: "background", minAge: CHECK_INTERVAL },
  /** The ETR of a mapping in hold-down still speaks for it. */
  "hold-down": { priority: "low", lasts: "while wanted" },
  /** An SMR has come from anybody else. */
  "smr-unverified": { priority: "low", lasts: "background" },
  /** An entry that is in use is in the last quarter of its life. */
  "refresh": { priority: "low", lasts: "while wanted" },
  /** An entry that had been used has expired during an outage, which is now over. */
  "outage-ended": { priority: "low", lasts: "background" },
  /** A mapping is due in a refill. The xTR drops packets until it has its replies, so they go first. */
  "refill": { priority: "low", lasts: "background", delay: 50, minAge: CHECK_INTERVAL },
  /** An xTR holds a mapping that it never asked for, and no Map-Server announces its changes. */
  "refill-poll": { priority: "low", lasts: "background" },
  /** The operator has cleared a mapping that an xTR holds, and gets a moment to see the result. */
  "cleared": { priority: "low", lasts: "background", delay: 5000 },
  /** The predecessor had a background query open. */
  "hand-over": { priority: "low", lasts: "background" },
} as const satisfies Record<string, ReasonRule>;

export type Reason = keyof typeof REASONS;

/** These requests test a resolver, and so must not wait in the queue for it. */
export type Check =
  /** Does the resolver still answer? */
  | "keep-alive"
  /** Does it still have our subscriptions? */
  | "subscription-check"
  /** Does it know a mapping of which another resolver says that it is not registered? */
  | "second-opinion";

/** In place of the host whose traffic has caused a query. */
export const NO_HOST = -1;

/** Tells the hosts apart that share the queues, by their addresses. */
export function hostKey({ w0, w1, w2, w3 }: Prefix): number {
  return hashWords(w0, w1, w2, w3) >>> 2;
}
