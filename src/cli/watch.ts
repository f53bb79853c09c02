/** Shows one answer, or with `--watch` keeps showing it as it changes. */

import { QueryError } from "../control/client.ts";
import { sleep } from "../io/real-clock.ts";
import { complain, Failure, print, printJson, write } from "./output.ts";
import type { QueryOptions } from "./query-options.ts";

export interface View<T> {
  fetch(): Promise<T>;
  text(value: T): string;
}

const POLL_INTERVAL = 200;
const HOME_AND_CLEAR = "\x1b[H\x1b[J";

/** Fields that change by themselves, which are no reason to print again. */
const TICKING = new Set([
  "last_seen",
  "multicast_last_seen",
  "rtt_ms",
  "uptime",
  "age",
  "retry_in",
]);

/** A terminal is redrawn. Anything else gets each change appended: in JSON, one line for each. */
export async function show<T>(view: View<T>, { json, watch }: QueryOptions): Promise<void> {
  let value: T | Error = await view.fetch();
  if (!watch) return json ? printJson(value) : write(view.text(value));
  for (let last = "";;) {
    const essence = value instanceof Error
      ? value.message
      : JSON.stringify(value, (key, field) => TICKING.has(key) ? undefined : field);
    if (!json && Deno.stdout.isTerminal()) {
      write(HOME_AND_CLEAR + (value instanceof Error ? `${value.message}\n` : view.text(value)));
    } else if (essence !== last) {
      if (value instanceof Error) complain(`itr-agent: ${value.message}`);
      else print(json ? JSON.stringify(value) : `${new Date().toISOString()}\n${view.text(value)}`);
    }
    last = essence;
    await sleep(POLL_INTERVAL);
    // A restart is what an operator most wants to watch, so the watch outlives the daemon.
    value = await view.fetch().catch((error) =>
      error instanceof QueryError || error instanceof Failure ? error : Promise.reject(error)
    );
  }
}
