/** `subscriptions`: those that the agent has made, and those that it serves. */

import { query } from "../../control/client.ts";
import type { SubscriptionRow } from "../../control/subscriptions.ts";
import { span } from "../format.ts";
import { type QueryOptions, socketOf } from "../query-options.ts";
import { Listing } from "../table.ts";

export async function subscriptions(options: QueryOptions): Promise<void> {
  const listing = new Listing<SubscriptionRow>([
    ["EID", ({ eid, instance }) => instance === 0 ? eid : `[${instance}]${eid}`],
    ["WITH", ({ role, peer }) => `${role === "subscriber" ? "resolver" : "subscriber"} ${peer}`],
    ["STATE", ({ state }) => state],
    ["EXPIRES", ({ expires_in }) => expires_in === null ? "never" : span(expires_in)],
    ["XTR-ID", ({ xtr_id }) => xtr_id],
  ], options.json);
  const request = { command: "subscriptions" };
  for await (const rows of query<SubscriptionRow>(socketOf(options), request)) listing.add(rows);
  listing.end();
}
