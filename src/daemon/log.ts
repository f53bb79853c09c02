/** The daemon's log on standard error: text or JSON, with levels and a rate limit for each event. */

import { configureSync, getLogger, type LogRecord } from "@logtape/logtape";
import type { Config } from "../config/schema.ts";
import type { Clock } from "../host/clock.ts";
import { counted } from "../host/counts.ts";
import { EVENTS } from "../host/events.ts";
import type { Stats } from "../host/stats.ts";
import { TokenBucket } from "../host/token-bucket.ts";
import { standardError } from "../io/standard-error.ts";
import { printable } from "../wire/text.ts";

const CATEGORY = "itr-agent";
const RATE = { perSecond: 1, burst: 30 };

/** The roles' events, and those that only a process has. */
const LEVELS = {
  ...EVENTS,
  log_dropped: "warning",
  name_resolved: "info",
  clock_stepped: "info",
} as const;

type Event = keyof typeof LEVELS;
type Entry = Pick<LogRecord, "timestamp" | "level" | "properties">;

export class Log {
  readonly #clock: Clock;
  readonly #counters: Stats["counters"];
  readonly #events = new Map<Event, { bucket: TokenBucket; suppressed: number }>();

  constructor(clock: Clock, settings: Config["log"], { counters }: Stats) {
    this.#clock = clock;
    this.#counters = counters;
    standardError.onDrop = (lines) => counters.log_lines_dropped += lines;
    this.configure(settings);
  }

  configure({ level, format }: Config["log"]): void {
    const render = format === "json" ? asJson : asText;
    // A gap is marked whatever the level and the rate.
    standardError.onReturn = (lines) => {
      const text = `${
        counted(lines, "log line was", "log lines were")
      } dropped, because the log's reader did not take ${lines === 1 ? "it" : "them"}`;
      const properties = { event: "log_dropped", text };
      standardError.write(render({ timestamp: Date.now(), level: LEVELS.log_dropped, properties }));
    };
    configureSync({
      reset: true,
      sinks: { stderr: (record: LogRecord) => standardError.write(render(record)) },
      loggers: [
        { category: CATEGORY, lowestLevel: level, sinks: ["stderr"] },
        { category: ["logtape", "meta"], lowestLevel: "error", sinks: [] },
      ],
    });
  }

  readonly write = (event: Event, message: string): void => {
    let state = this.#events.get(event);
    if (!state) {
      this.#events.set(event, state = { bucket: new TokenBucket(this.#clock), suppressed: 0 });
    }
    if (!state.bucket.take(RATE)) return void state.suppressed++;
    const properties = { event, text: printable(message), suppressed: state.suppressed };
    state.suppressed = 0;
    getLogger(CATEGORY)[LEVELS[event]]("{text}", properties);
  };

  /** Logs a bug of the agent, with its stack. */
  bug(error: unknown): void {
    const text = error instanceof Error ? error.stack ?? error.message : `${error}`;
    this.write("internal_error", `internal error: ${text.replace(/\n\s*/g, " | ")}`);
  }

  /** How many lines were dropped since the last call: for a supervisor, which has no metrics. */
  takeDropped(): number {
    const lines = this.#counters.log_lines_dropped;
    this.#counters.log_lines_dropped = 0;
    return lines;
  }

  /** Passes on lines that another process has logged. */
  pass(lines: string): void {
    if (lines !== "") standardError.write(lines.trimEnd());
  }
}

function asText({ timestamp, level, properties: { text, suppressed } }: Entry): string {
  const note = suppressed
    ? ` (${counted(suppressed as number, "like it was", "like it were")} not logged)`
    : "";
  return `${new Date(timestamp).toISOString()} ${level.toUpperCase().padEnd(7)} ${text}${note}`;
}

function asJson({ timestamp, level, properties: { event, text, suppressed } }: Entry): string {
  const time = new Date(timestamp).toISOString();
  return JSON.stringify({ time, level, event, message: text, suppressed: suppressed || undefined });
}
