/** `cache`, `registrations`, `members` and `subscriptions`: listings that stream. */

import { query, queryAll } from "../../control/client.ts";
import type {
  CacheDetail,
  CacheRow,
  EntryTraffic,
  MemberRow,
  RegistrationRow,
} from "../../control/rows.ts";
import type { SubscriptionRow } from "../../control/subscriptions.ts";
import { parsePrefix } from "../../wire/text.ts";
import { ago, amountText, count, eidText, locatorsText, size, span } from "../format.ts";
import { Exit, print, printJson, write } from "../output.ts";
import { type QueryOptions, socketOf } from "../query-options.ts";
import { alignedLines, type Column, Listing } from "../table.ts";

const FATES: Record<string, string> = {
  "encapsulate": "is encapsulated to",
  "redirect": "is redirected to a ready peer:",
  "hold": "is held while the mapping is resolved",
  "proxy-etr": "goes to a Proxy-ETR:",
  "native": "is forwarded natively",
  "deliver": "is delivered to the local site",
  "drop": "is dropped",
};

/** By the state of an entry. */
const REASONS: Record<string, string> = {
  followed: "its Map-Server streams every change",
  unconfirmed: "the mapping system is asked while it is in use",
  challenged: "a peer says otherwise",
  disputed: "the mapping system does not list it, or all of it, just now",
  solicited: "an SMR has named it",
};

async function list<R>(
  command: string,
  columns: readonly Column<R>[],
  options: QueryOptions,
): Promise<void> {
  const listing = new Listing(columns, options.json);
  for await (const rows of query<R>(socketOf(options), { command })) listing.add(rows);
  listing.end();
}

export async function cache(
  eid: string | undefined,
  options: QueryOptions & { instance?: number },
): Promise<void> {
  if (eid === undefined) {
    return await list<CacheRow>("cache", [
      ["EID", eidText],
      ["EXPIRES", ({ stale, expires_in }) => stale ? "stale" : span(expires_in)],
      ["STANDING", ({ standing }) => standing],
      ["FROM", originText],
      ["USES", ({ uses }) => count(uses)],
      ["LOCATORS", locatorsText],
    ], options);
  }
  if (eid === "clear") {
    const [result] = await queryAll<{ cleared: number }>(socketOf(options), "clear");
    return options.json
      ? printJson(result)
      : print(`Cleared ${count(result.cleared)} entries; recovery has started.`);
  }
  const argument = `${parsePrefix(eid, options.instance)}`;
  const [detail] = await queryAll<CacheDetail>(socketOf(options), "cache", argument);
  if (options.json) printJson(detail);
  else write(alignedLines(detailLines(detail)));
  if (detail.eid === null) Deno.exitCode = Exit.failure;
}

function standingText({ standing, state }: CacheRow): string {
  return standing !== "stale" && state in REASONS ? `${standing}: ${REASONS[state]}` : standing;
}

function originText({ origin, source }: CacheRow): string {
  return source ? `${origin} ${source}` : origin;
}

function trafficText(traffic: EntryTraffic): string {
  const { uncounted_bytes } = traffic;
  const more = uncounted_bytes > 0 ? `; up to ${size(uncounted_bytes)} more went uncounted` : "";
  return amountText(traffic) + more;
}

function detailLines(detail: CacheDetail): string[][] {
  const { action, to, reason } = detail.forwarding;
  const fate = ["a packet", `${FATES[action]} ${to.join(" or ")}`];
  if (detail.eid === null) return [["eid", `${detail.query} is not in the map-cache`], fate];
  const { stale, expires_in, age, uses } = detail;
  return [
    ["eid", eidText(detail)],
    [detail.action ? "action" : "locators", locatorsText(detail)],
    ["standing", standingText(detail)],
    ["from", `${originText(detail)}, ${ago(age)}`],
    ["expires", stale ? `stale: it expired ${ago(-expires_in)}` : `in ${span(expires_in)}`],
    ["uses", count(uses)],
    ...detail.traffic ? [["sent", trafficText(detail.traffic)]] : [],
    fate,
    ...reason ? [["because", reason]] : [],
  ];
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
