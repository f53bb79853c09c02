/** The daemon's log on standard error: text or JSON, with levels and a rate limit for each event. */

import { writeSync } from "node:fs";
import { configureSync, getLogger, type LogRecord } from "@logtape/logtape";
import type { Config } from "../config/schema.ts";
import type { Clock } from "../host/clock.ts";
import { EVENTS, type LogEvent } from "../host/events.ts";
import { TokenBucket } from "../host/token-bucket.ts";
import { printable } from "../wire/text.ts";

const CATEGORY = "itr-agent";
const RATE = { perSecond: 1, burst: 30 };
const STDERR = 2;

export class Log {
  readonly #clock: Clock;
  readonly #events = new Map<LogEvent, { bucket: TokenBucket; suppressed: number }>();

  constructor(clock: Clock, settings: Config["log"]) {
    this.#clock = clock;
    this.configure(settings);
  }

  configure({ level, format }: Config["log"]): void {
    const render = format === "json" ? asJson : asText;
    configureSync({
      reset: true,
      sinks: { stderr: (record: LogRecord) => writeLine(render(record)) },
      loggers: [
        { category: CATEGORY, lowestLevel: level, sinks: ["stderr"] },
        { category: ["logtape", "meta"], lowestLevel: "error", sinks: [] },
      ],
    });
  }

  readonly write = (event: LogEvent, message: string): void => {
    let state = this.#events.get(event);
    if (!state) {
      this.#events.set(event, state = { bucket: new TokenBucket(this.#clock), suppressed: 0 });
    }
    if (!state.bucket.take(RATE)) return void state.suppressed++;
    const properties = { event, text: printable(message), suppressed: state.suppressed };
    state.suppressed = 0;
    getLogger(CATEGORY)[EVENTS[event]]("{text}", properties);
  };

  /** A fault of our own. */
  fault(error: unknown): void {
    const text = error instanceof Error ? error.stack ?? error.message : `${error}`;
    this.write("internal_error", `internal error: ${text.replace(/\n\s*/g, " | ")}`);
  }

  /** Lines that another process has logged. */
  pass(lines: string): void {
    if (lines !== "") writeLine(lines.trimEnd());
  }
}

function asText({ timestamp, level, properties: { text, suppressed } }: LogRecord): string {
  const note = suppressed ? ` (${suppressed} like it were not logged)` : "";
  return `${new Date(timestamp).toISOString()} ${level.toUpperCase().padEnd(7)} ${text}${note}`;
}

function asJson({ timestamp, level, properties: { event, text, suppressed } }: LogRecord): string {
  const time = new Date(timestamp).toISOString();
  return JSON.stringify({ time, level, event, message: text, suppressed: suppressed || undefined });
}

function writeLine(line: string): void {
  try {
    writeSync(STDERR, `${line}\n`);
  } catch {
    // A log that nobody reads any more is no reason to stop forwarding.
  }
}
