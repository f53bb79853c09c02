/** `registrations`, `members` and `subscriptions`: listings that stream. */

import { query } from "../../control/client.ts";
import type { MemberRow, RegistrationRow } from "../../control/rows.ts";
import type { SubscriptionRow } from "../../control/subscriptions.ts";
import { checkedSocket } from "../daemon-status.ts";
import { eidText, locatorsText, span } from "../format.ts";
import type { QueryOptions } from "../query-options.ts";
import { type Column, Listing } from "../table.ts";

async function list<R>(
  command: string,
  columns: readonly Column<R>[],
  options: QueryOptions,
): Promise<void> {
  const listing = new Listing(columns, options.json);
  const socket = await checkedSocket(options);
  for await (const rows of query<R>(socket, { command })) listing.add(rows);
  listing.end();
}

function otherEnd({ role, peer, copied }: RegistrationRow): string {
  return peer ? `${role === "etr" ? "map-server" : copied ? "sibling" : "etr"} ${peer}` : "-";
}

export function registrations(options: QueryOptions): Promise<void> {
  return list<RegistrationRow>("registrations", [
    ["EID", eidText],
    ["WITH", otherEnd],
    ["STATE", ({ state, in_use }) => in_use === false ? `${state}, not used` : state],
    ["OVER", ({ transport }) => transport ?? "-"],
    ["SITE", ({ site }) => site ?? "-"],
    ["EXPIRES", ({ expires_in }) => expires_in === undefined ? "-" : span(Math.max(0, expires_in))],
    ["LOCATORS OR REASON", (row) => row.reason ?? locatorsText(row)],
  ], options);
}

export function members(options: QueryOptions): Promise<void> {
  return list<MemberRow>("members", [
    ["INSTANCE", ({ instance }) => `${instance}`],
    ["FAMILY", ({ family }) => family],
    ["RLOC", ({ rloc }) => rloc],
    ["SITE-ID", ({ site_id }) => site_id],
    ["FROM", ({ map_server }) => map_server ?? "this server"],
  ], options);
}

export function subscriptions(options: QueryOptions): Promise<void> {
  return list<SubscriptionRow>("subscriptions", [
    ["EID", eidText],
    ["WITH", ({ role, peer }) => `${role === "subscriber" ? "resolver" : "subscriber"} ${peer}`],
    ["STATE", ({ state }) => state],
    ["EXPIRES", ({ expires_in }) => expires_in === null ? "never" : span(expires_in)],
    ["XTR-ID", ({ xtr_id }) => xtr_id],
  ], options);
}
