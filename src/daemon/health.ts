/** Keeps the problems that the watchers of the host report, and logs every problem's start and end. */

import { entryOf, type Problem, problemText } from "../control/health/problem.ts";
import type { LogEvent } from "../host/events.ts";
import type { Host } from "../host/host.ts";

/** How one source of problems is logged. */
interface LogStyle {
  readonly error: LogEvent;
  readonly other: LogEvent;
  readonly over: LogEvent;
  /** Tells a new problem from one that stands. */
  keyOf(problem: Problem): string;
  /** What the finder has logged already. */
  loggedOf(problem: Problem): "start" | "both" | undefined;
}

/** A watcher's message names the link, the route or the file, so each message is one problem. */
const OF_HOST: LogStyle = {
  error: "host_problem",
  other: "setup_warning",
  over: "host_problem_over",
  keyOf: ({ message }) => message,
  loggedOf: () => undefined,
};

/** These messages hold counts and examples, which change while the problem stands. */
const OF_STATUS: LogStyle = {
  error: "problem",
  other: "problem_warning",
  over: "problem_over",
  keyOf: ({ code, address }) => `${code} ${address}`,
  loggedOf: ({ code }) => entryOf(code).logged,
};

export class Health {
  /** Hears after each report whether any problem fails readiness. */
  onChange: ((impaired: boolean) => void) | undefined;

  readonly #host: Pick<Host, "log" | "stats">;
  readonly #byWatcher = new Map<string, readonly Problem[]>();
  /** The problems that follow from the status, each in the words that it started with. */
  #ofStatus: readonly Problem[] = [];

  constructor(host: Pick<Host, "log" | "stats">) {
    this.#host = host;
  }

  get hostProblems(): Problem[] {
    return [...this.#byWatcher.values()].flat();
  }

  /** Replaces all that `watcher` has reported before. */
  report(watcher: string, problems: readonly Problem[]): void {
    this.#logChanges(OF_HOST, this.#byWatcher.get(watcher) ?? [], problems);
    this.#byWatcher.set(watcher, problems);
    this.onChange?.(this.hostProblems.some(({ fails_readiness }) => fails_readiness));
  }

  /** Call it once a second, with the `problems` of a status that was made just now. */
  review(problems: readonly Problem[]): void {
    const reported = this.hostProblems;
    const derived = problems.filter((each) => !reported.includes(each));
    this.#ofStatus = this.#logChanges(OF_STATUS, this.#ofStatus, derived);
  }

  /** Counts and logs that the agent has undone another program's change to the host. */
  repaired(message: string): void {
    this.#host.stats.counters.host_repairs++;
    this.#host.log("host_mended", message);
  }

  /** Returns `now`, with the earlier wording of each problem that `before` has too. */
  #logChanges(style: LogStyle, before: readonly Problem[], now: readonly Problem[]): Problem[] {
    const { keyOf, loggedOf } = style;
    const earlier = new Map(before.map((each) => [keyOf(each), each]));
    const keys = new Set(now.map(keyOf));
    for (const each of now) {
      if (earlier.has(keyOf(each)) || loggedOf(each)) continue;
      this.#host.log(each.severity === "error" ? style.error : style.other, problemText(each));
    }
    for (const [key, each] of earlier) {
      if (keys.has(key) || loggedOf(each) === "both") continue;
      this.#host.log(style.over, `no longer so: ${each.message}`);
    }
    return now.map((each) => earlier.get(keyOf(each)) ?? each);
  }
}
