/** `drain`: moves traffic away from the agent, and waits until it has left. */

import { queryAll } from "../../control/client.ts";
import type { DrainRow, SourceRow } from "../../control/rows.ts";
import { count } from "../../host/counts.ts";
import { sleep } from "../../io/real-clock.ts";
import { ago } from "../format.ts";
import { complain, Exit, Failure, print, printJson } from "../output.ts";
import { type QueryOptions, socketOf } from "../query-options.ts";
import { type Column, tableText } from "../table.ts";

/** Traffic has left when nothing has come for this many seconds. */
const QUIET = 2;
const DEFAULT_TIMEOUT = 15_000;
const POLL_INTERVAL = 100;

/** A description of each kind of traffic, and how to move that traffic away. */
const KINDS: Record<SourceRow["kind"], [what: string, remedy: string]> = {
  inbound: [
    "packets for the site",
    "the site has no other locator that answers, or this ITR ignores SMRs",
  ],
  outbound: ["packets from the site", "move the hosts' gateway to another router"],
  relayed: ["packets to pass on", "move the service address, or give the xTR another Proxy-ETR"],
  requests: ["Map-Requests", "move the service address, or give the sender another resolver"],
};

const COLUMNS: readonly Column<SourceRow>[] = [
  ["STILL COMING", ({ kind }) => KINDS[kind][0]],
  ["FROM", ({ from }) => from ?? "the site"],
  ["COUNT", (row) => count(row.count)],
  ["LAST", ({ last_seen }) => ago(last_seen)],
  ["REMEDY", ({ kind }) => KINDS[kind][1]],
];

export async function drain(
  options: QueryOptions & { undo?: boolean; timeout?: number },
): Promise<void> {
  const socket = socketOf(options);
  const ask = async (argument?: string): Promise<DrainRow> =>
    (await queryAll<DrainRow>(socket, "drain", argument))[0];
  if (options.undo) {
    await ask("off");
    return options.json ? printJson({ drained: false }) : print("No longer drained.");
  }
  const deadline = performance.now() + (options.timeout ?? DEFAULT_TIMEOUT);
  const recent = ({ sources }: DrainRow): SourceRow[] =>
    sources.filter(({ last_seen }) => last_seen < QUIET);
  let row = await ask("on");
  // Traffic is counted only from the start of the drain, so at least `QUIET` must pass.
  while (
    row.since !== null &&
    (recent(row).length > 0 ? performance.now() < deadline : row.since < QUIET)
  ) {
    await sleep(POLL_INTERVAL);
    row = await ask();
  }
  if (row.since === null) throw new Failure("the drain was undone meanwhile");
  const sources = recent(row);
  if (sources.length > 0) Deno.exitCode = Exit.failure;
  if (options.json) return printJson({ drained: true, quiet: sources.length === 0, sources });
  if (sources.length === 0) {
    return print(
      `Drained: nothing has come for ${QUIET} s. "itr-agent drain --undo" takes traffic again.`,
    );
  }
  complain(`itr-agent: the agent stays drained, but traffic still comes, and is served:`);
  complain(tableText(COLUMNS, sources), "");
}
