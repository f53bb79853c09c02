/** An EID that somebody wants resolved, and why. */

import type { Place } from "../../host/fair-queue.ts";
import type { Eid } from "../../wire/afi.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import { NO_HOST, type Priority, type Reason, type ReasonRule, REASONS } from "../reasons.ts";

/**
 * Hears that the map-cache has changed at time `now`, or gets the `reply` that ends the query. Returns
 * whether it is satisfied.
 */
export type Waiter = (now: number, reply?: readonly Mapping[]) => boolean;

export type QueryState =
  /** The query waits for its turn. */
  | "queued"
  /** The query's request is out, or was skipped and counts as lost. */
  | "sent"
  /** The query stays in the table until RFC 9301 would allow the next request. */
  | "answered"
  /** The query has used up its retries. */
  | "paused"
  /** A background query waits for the end of an outage. */
  | "suspended"
  | "ended";

export class Query {
  readonly eid: Prefix;
  state: QueryState = "queued";
  retries = 0;
  /** The reason of those who keep wanting it, when that lapses, and the host that they serve. */
  wantedFor: Reason | undefined = undefined;
  wantedUntil = 0;
  host: number = NO_HOST;
  /** The reason for which it is retried in the background, and when that ends. */
  background: Reason | undefined = undefined;
  backgroundUntil = 0;
  /** The next request is SMR-invoked, with this source EID. */
  smrInvoked = false;
  sourceEid: Eid | undefined = undefined;
  /** Only a request with a higher number ends it. */
  afterRequest = 0;
  waiters: Waiter[] = [];
  /** While it is queued: its priority, and its place in that queue. */
  priority: Priority = "low";
  inQueue: Place<Query> | undefined = undefined;
  /** The query's place among the queries that count against `limits.lookups`. */
  inTable: Place<Query> | undefined = undefined;

  constructor(eid: Prefix) {
    this.eid = eid;
  }

  /** The reason that holds at time `now`, if one does. In an outage, no background reason holds. */
  reasonAt(now: number, outage: boolean): Reason | undefined {
    const wanted = now <= this.wantedUntil ? this.wantedFor : undefined;
    const background = !outage && now <= this.backgroundUntil ? this.background : undefined;
    return background ? stronger(wanted, background) : wanted;
  }
}

export const RANKS: Record<Priority, number> = { high: 2, normal: 1, low: 0 };

/** The reason that is harder to satisfy; or else the more urgent one; or else `before`. */
export function stronger(before: Reason | undefined, reason: Reason): Reason {
  if (!before || before === reason) return reason;
  const weight = ({ anyEntry, smr, priority }: ReasonRule): number =>
    (smr ? 20 : anyEntry ? 0 : 10) + RANKS[priority];
  return weight(REASONS[reason]) > weight(REASONS[before]) ? reason : before;
}
