/** Looks after what the host gives the process, a few times a second. */

import type { Config } from "../../config/schema.ts";
import type { HostProblem } from "../../control/status.ts";
import { type Clock, Timer } from "../../host/clock.ts";
import { standardError } from "../../io/standard-error.ts";
import type { Log } from "../log.ts";
import type { Supervision } from "../supervision.ts";
import type { Troubles } from "../troubles.ts";
import type { Reserve } from "./reserve.ts";
import { WallClock } from "./wall-clock.ts";

const INTERVAL = 250;
const LOG_STALL = 5000;

const STALLED_LOG: HostProblem = {
  check: "log",
  message: "the log's reader takes nothing, so lines are dropped once the backlog is full",
  remedy: "look at the program that reads the standard error, such as systemd-journald",
  fails_readiness: false,
};

interface Kept {
  readonly clock: Clock;
  readonly log: Log;
  readonly supervision: Supervision | undefined;
  readonly troubles: Troubles;
  readonly running: { readonly config: Config };
}

export class Upkeep {
  readonly wallClock: WallClock;

  readonly #daemon: Kept;
  readonly #reserve: Reserve;
  readonly #timer: Timer;

  constructor(daemon: Kept, reserve: Reserve) {
    this.#daemon = daemon;
    this.#reserve = reserve;
    this.#timer = new Timer(daemon.clock, () => this.start());
    this.wallClock = new WallClock(daemon.running.config.state_dir);
    this.wallClock.onStep = (by) => {
      const size = `${Math.round(Math.abs(by) / 1000)} s ${by < 0 ? "back" : "ahead"}`;
      daemon.log.write("clock_stepped", `the wall clock has stepped ${size}`);
      daemon.supervision?.remember();
    };
  }

  start(): void {
    const { troubles, running } = this.#daemon;
    this.#timer.start(INTERVAL);
    troubles.report("process", [
      ...this.#reserve.review(running.config),
      ...standardError.stalledFor > LOG_STALL ? [STALLED_LOG] : [],
    ]);
    this.wallClock.review();
  }

  stop(): void {
    this.#timer.stop();
  }
}
