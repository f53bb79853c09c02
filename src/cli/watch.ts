/** Shows one answer, or with `--watch` keeps showing it as it changes. */

import { QueryError } from "../control/client.ts";
import { sleep } from "../io/real-clock.ts";
import { fetchAnyStatus } from "./daemon-status.ts";
import { healthRows } from "./health.ts";
import { complain, Failure, print, printJson, write } from "./output.ts";
import { type QueryOptions, socketOf } from "./query-options.ts";
import {
  clipped,
  firstOf,
  labelledLines,
  narrowed,
  outputSize,
  type Size,
  wrapped,
} from "./screen.ts";

export interface View<T> {
  fetch(): Promise<T>;
  text(value: T): string;
  /** The lines for a terminal that is redrawn. Without it, `text` is shown below the health. */
  screen?(value: T, size: Size): string[];
  /** Reorders a value whose `text` does not fit, so that what has failed stays on the screen. */
  failedFirst?(value: T): T;
}

const POLL_INTERVAL = 200;

/** Lines are cleared one by one, since tmux adds a screen that is cleared whole to its history. */
const [HOME, CLEAR_LINE, CLEAR_BELOW] = ["\x1b[H", "\x1b[K", "\x1b[J"];

/** The rows of health above a view that has no `screen` of its own. */
const HEALTH_ROWS = 5;

/** Fields that change by themselves, which are no reason to print again. */
const TICKING = new Set([
  "last_seen",
  "multicast_last_seen",
  "rtt_ms",
  "uptime",
  "age",
  "retry_in",
  "last_refill",
  "last_crowded",
]);

/** A terminal is redrawn. Anything else gets each change appended: in JSON, one line for each. */
export async function show<T>(view: View<T>, options: QueryOptions): Promise<void> {
  const { json, watch } = options;
  let value: T | Error = await view.fetch();
  if (!watch) return json ? printJson(value) : write(view.text(value));
  for (let last = "";;) {
    const fingerprint = value instanceof Error
      ? value.message
      : JSON.stringify(value, (key, field) => TICKING.has(key) ? undefined : field);
    if (!json && Deno.stdout.isTerminal()) {
      const size = outputSize();
      // The last row is the cursor's: a line there would scroll the first one off.
      const lines = firstOf(await screenOf(view, value, options, size), Math.max(size.rows - 1, 1));
      const rows = lines.map((line) => `${CLEAR_LINE}${clipped(line, size.columns)}\n`);
      write(HOME + rows.join("") + CLEAR_BELOW);
    } else if (fingerprint !== last) {
      if (value instanceof Error) complain(`itr-agent: ${value.message}`);
      else print(json ? JSON.stringify(value) : `${new Date().toISOString()}\n${view.text(value)}`);
    }
    last = fingerprint;
    await sleep(POLL_INTERVAL);
    // A restart is what an operator most wants to watch, so the watch outlives the daemon.
    value = await view.fetch().catch((error) =>
      error instanceof QueryError || error instanceof Failure ? error : Promise.reject(error)
    );
  }
}

async function screenOf<T>(
  view: View<T>,
  value: T | Error,
  options: QueryOptions,
  size: Size,
): Promise<string[]> {
  if (value instanceof Error) return wrapped(value.message, size.columns);
  if (view.screen) return view.screen(value, size);
  const health = await Promise.try(() => fetchAnyStatus(socketOf(options))).then(
    (status) => labelledLines(healthRows(status, HEALTH_ROWS), Infinity),
    // The daemon has gone just now, or the config is being edited.
    (error) => wrapped(error.message, size.columns),
  );
  const linesOf = (shown: T): readonly string[] =>
    narrowed(view.text(shown).trimEnd().split("\n"), size.columns);
  const lines = linesOf(value);
  const fits = health.length + lines.length + 1 < size.rows;
  return [...health, "", ...fits || !view.failedFirst ? lines : linesOf(view.failedFirst(value))];
}
