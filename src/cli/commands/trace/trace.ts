/** `trace`: follows what the daemon decides, learns, sends and receives. */

import { query, QueryError, Refused } from "../../../control/client.ts";
import type { TraceEvent } from "../../../control/trace/events.ts";
import { sleep } from "../../../io/real-clock.ts";
import { checkedSocket } from "../../daemon-status.ts";
import { complain, Exit, whenUnread, writeGently } from "../../output.ts";
import type { QueryOptions } from "../../query-options.ts";
import { scopeOf, scopeText } from "../../scope.ts";
import { lineOf } from "./lines.ts";

const RETRY_INTERVAL = 100;

export async function trace(
  prefix: string | undefined,
  options: QueryOptions & { instance?: number; count?: number },
): Promise<void> {
  const scope = scopeOf(prefix, options.instance);
  const socket = await checkedSocket(options);
  const end = (): never => Deno.exit(Exit.ok);
  Deno.addSignalListener("SIGINT", end);
  whenUnread(end);
  let left = options.count ?? Infinity;
  /** `--count` counts the daemon's events, and not the lines about gaps. */
  const show = async (events: TraceEvent[]): Promise<void> => {
    let text = "";
    for (const { time, ...event } of events) {
      if (left === 0) break;
      if (event.event !== "skipped" && event.event !== "resumed") left--;
      text += `${(options.json ? JSON.stringify : lineOf)({ time, ...event })}\n`;
    }
    await writeGently(text);
  };
  for (let state: "new" | "tracing" | "waiting" = "new";; await sleep(RETRY_INTERVAL)) {
    try {
      const request = { command: "trace", within: scope?.join(" ") };
      for await (const events of query<TraceEvent>(socket, request)) {
        if (state === "new") {
          complain(`Tracing ${scope ? scopeText(scope) : "everything"}; Ctrl-C ends it.`);
        }
        if (state === "waiting") await show([{ time: new Date().toISOString(), event: "resumed" }]);
        state = "tracing";
        await show(events);
        if (left === 0) return;
      }
    } catch (error) {
      // A restart is what an operator most wants to trace, so the trace outlives the daemon.
      if (state === "new" || !(error instanceof QueryError) || error instanceof Refused) {
        throw error;
      }
      if (state === "tracing") {
        complain(`itr-agent: the trace of ${socket} broke off; waiting for the daemon`);
      }
      state = "waiting";
    }
  }
}
