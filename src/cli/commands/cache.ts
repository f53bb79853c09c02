/** `cache`: lists the map-cache, shows one entry, or clears. */

import type { ClearedRow } from "../../control/clearing.ts";
import { query, queryAll } from "../../control/client.ts";
import type { CacheDetail, CacheRow, EntryTraffic } from "../../control/rows.ts";
import { count, counted } from "../../host/counts.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { quote, TextError } from "../../wire/text.ts";
import { checkedSocket } from "../daemon-status.ts";
import { ago, amountText, eidText, locatorsText, size, span } from "../format.ts";
import { Exit, print, printJson, write } from "../output.ts";
import type { QueryOptions } from "../query-options.ts";
import { prefixesIn, scopeOf, scopeText } from "../scope.ts";
import { alignedLines, Listing } from "../table.ts";

type CacheOptions = QueryOptions & { readonly instance?: number };

const ACTIONS: Record<string, string> = {
  "encapsulate": "is encapsulated to",
  "redirect": "is redirected to a ready peer:",
  "hold": "is held while the mapping is resolved",
  "proxy-etr": "goes to a Proxy-ETR:",
  "native": "is forwarded natively",
  "deliver": "is delivered to the local site",
  "drop": "is dropped",
};

/** Explains the standing of an entry, by its exact state. */
const REASONS: Record<string, string> = {
  followed: "its Map-Server streams every change",
  unconfirmed: "the mapping system is asked while it is in use",
  challenged: "a peer says otherwise",
  disputed: "the mapping system does not list it, or all of it, just now",
  solicited: "an SMR has named it",
};

export async function cache(
  eid: string | undefined,
  prefix: string | undefined,
  options: CacheOptions,
): Promise<void> {
  if (eid === undefined) return await list(options);
  if (eid === "clear") return await clear(scopeOf(prefix, options.instance), options);
  if (prefix !== undefined) {
    throw new TextError(
      `${quote(prefix)} is one argument too many; use "cache EID" or "cache clear PREFIX"`,
    );
  }
  const argument = `${prefixesIn([eid], options.instance)[0]}`;
  const [detail] = await queryAll<CacheDetail>(await checkedSocket(options), "cache", argument);
  if (options.json) printJson(detail);
  else write(alignedLines(detailLines(detail)));
  if (detail.eid === null) Deno.exitCode = Exit.failure;
}

async function list(options: CacheOptions): Promise<void> {
  const { instance } = options;
  const listing = new Listing<CacheRow>([
    ["EID", eidText],
    ["EXPIRES", ({ stale, expires_in }) => stale ? "stale" : span(expires_in)],
    ["STANDING", ({ standing }) => standing],
    ["FROM", originText],
    ["USES", ({ uses }) => count(uses)],
    ["LOCATORS", locatorsText],
  ], options.json);
  const request = { command: "cache", within: scopeOf(undefined, instance)?.join(" ") };
  const socket = await checkedSocket(options);
  for await (const rows of query<CacheRow>(socket, request)) listing.add(rows);
  listing.end();
}

async function clear(scope: Prefix[] | undefined, options: CacheOptions): Promise<void> {
  const command = scope ? "clear-part" : "clear";
  const socket = await checkedSocket(options);
  const [row] = await queryAll<ClearedRow>(socket, command, scope?.join(" "));
  if (options.json) return printJson(row);
  const entries = counted(row.cleared, "entry", "entries");
  if (!scope && row.recovering === false) return print("This agent has no map-cache to clear.");
  if (!scope) return print(`Cleared ${entries}; recovery has started.`);
  print(`Cleared ${entries} for ${scopeText(scope)}.`);
  if (row.covering.length > 0) {
    print(`Also cleared ${row.covering.join(", ")}, which would have taken those packets.`);
  }
  if (row.covered_by) print(`${row.covered_by} covers it, and stays; name that to clear it.`);
  if (row.held_by_xtr) print("What an xTR holds of it is asked for again, and corrected there.");
  if (row.recovering) print("The map-cache is empty, so recovery has started.");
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
  const actionRow = ["a packet", `${ACTIONS[action]} ${to.join(" or ")}`];
  if (detail.eid === null) return [["eid", `${detail.query} is not in the map-cache`], actionRow];
  const { stale, expires_in, age, uses } = detail;
  return [
    ["eid", eidText(detail)],
    [detail.action ? "action" : "locators", locatorsText(detail)],
    ["standing", standingText(detail)],
    ["from", `${originText(detail)}, ${ago(age)}`],
    ["expires", stale ? `stale: it expired ${ago(-expires_in)}` : `in ${span(expires_in)}`],
    ["uses", count(uses)],
    ["sent", trafficText(detail.traffic)],
    actionRow,
    ...reason ? [["because", reason]] : [],
  ];
}
