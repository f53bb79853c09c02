/**
 * The process's periodic work: four times a second it checks descriptors, memory, the log, the wall
 * clock and the config's host names, and once a second it has the problems logged.
 */

import type { Agent } from "../../agent/agent.ts";
import type { Known } from "../../config/names.ts";
import { problem } from "../../control/health/problem.ts";
import type { Status } from "../../control/status-fields.ts";
import { type Clock, Timer } from "../../host/clock.ts";
import { standardError } from "../../io/standard-error.ts";
import { isMemoryShort } from "../../table/columns.ts";
import { quote } from "../../wire/text.ts";
import type { Health } from "../health.ts";
import { OwnLocator } from "../host/own-locator.ts";
import type { Log } from "../log.ts";
import type { RunningConfig } from "../running-config.ts";
import type { Supervision } from "../supervision.ts";
import type { DescriptorReserve } from "./descriptor-reserve.ts";
import type { NameService } from "./name-service.ts";
import { addressFile, isSilent } from "./names.ts";
import { type SmallFile, StateFolder } from "./state-dir.ts";
import { WallClock } from "./wall-clock.ts";

const INTERVAL = 250;
/** The time between two reviews of all problems. A review walks the database. */
const HEALTH_INTERVAL = 1000;
const LOG_STALL = 5000;
/** The time between two tries for memory that was refused. A try may cost a garbage collection. */
const MEMORY_INTERVAL = 10_000;

const STALLED_LOG = problem(
  "log_stalled",
  "the log's reader takes nothing, so lines are dropped once the backlog is full",
);

const SHORT_MEMORY = problem(
  "memory_short",
  "the system refuses more memory, so a table is full below its limit",
);

/** What housekeeping needs of the daemon. */
interface ManagedDaemon {
  readonly clock: Clock;
  readonly log: Log;
  readonly health: Health;
  readonly running: RunningConfig;
  readonly agent: Agent;
  readonly supervision: Supervision | undefined;
  /** The daemon is handing over, or has stopped. */
  readonly paused: boolean;
  apply(running: RunningConfig): void;
  status(): Status;
}

export class Housekeeping {
  readonly wallClock: WallClock;

  readonly #daemon: ManagedDaemon;
  readonly #reserve: DescriptorReserve;
  readonly #names: NameService;
  readonly #addresses: SmallFile<Known>;
  readonly #timer: Timer;
  readonly #healthTimer: Timer;
  readonly #stateFolder: StateFolder;
  readonly #ownLocator = new OwnLocator();
  #savedAddresses = "{}";
  /**
   * The content of `addresses.json`, from its reading until the running config has those addresses.
   */
  #stored: Known | undefined;
  #addressesRead = false;
  /** Reviews in a row that have found the log stalled. */
  #logStalls = 0;
  #memoryTriedAt = 0;
  /** The addresses, as JSON, that `apply` has thrown on. They are not tried again. */
  #refused: string | undefined;

  constructor(daemon: ManagedDaemon, reserve: DescriptorReserve, names: NameService) {
    this.#daemon = daemon;
    this.#reserve = reserve;
    this.#names = names;
    this.#addresses = addressFile(daemon.running);
    this.#timer = new Timer(daemon.clock, () => this.review());
    this.#healthTimer = new Timer(daemon.clock, () => this.#reviewHealth());
    this.#stateFolder = new StateFolder(daemon.clock, daemon.running.config.state_dir);
    this.wallClock = new WallClock(daemon.running.config.state_dir);
    this.wallClock.onStep = (by) => {
      const size = `${Math.round(Math.abs(by) / 1000)} s ${by < 0 ? "back" : "ahead"}`;
      daemon.log.write("clock_stepped", `the wall clock has stepped ${size}`);
      daemon.supervision?.saveCheckpoint();
    };
  }

  /** After the first call, the review repeats by itself. */
  review(): void {
    const daemon = this.#daemon;
    this.#timer.start(INTERVAL);
    this.#healthTimer.ensure(HEALTH_INTERVAL);
    if (daemon.paused) return;
    // After a stall of this process, a finished write has yet to be noticed. So one review is not
    // enough.
    this.#logStalls = standardError.stalledFor > LOG_STALL ? this.#logStalls + 1 : 0;
    const triesMemory = daemon.clock.now() - this.#memoryTriedAt >= MEMORY_INTERVAL;
    if (triesMemory) this.#memoryTriedAt = daemon.clock.now();
    daemon.health.report("process", [
      ...this.#reserve.review(daemon.running.config),
      ...this.#logStalls > 1 ? [STALLED_LOG] : [],
      ...isMemoryShort(triesMemory) ? [SHORT_MEMORY] : [],
    ]);
    this.wallClock.review();
    this.#readAddresses();
    const unread = [this.wallClock.problem, this.#addresses.problem];
    daemon.health.report("files", unread.filter((each) => each !== undefined));
    this.#names.review(daemon.running, (address) => isSilent(daemon.agent, address));
    if (!this.#moved()) this.#reportNames();
    else if (daemon.supervision) daemon.supervision.readdress(() => this.#followNames());
    else this.#followNames();
  }

  stop(): void {
    this.#timer.stop();
    this.#healthTimer.stop();
  }

  #reviewHealth(): void {
    const daemon = this.#daemon;
    this.#healthTimer.start(HEALTH_INTERVAL);
    if (daemon.paused) return;
    const { problems, snapshot, counters } = daemon.status();
    daemon.health.review(problems);
    const saveFails = snapshot?.code === "state_file_unsaved" ||
      snapshot?.code === "state_file_unread";
    daemon.health.report("state", this.#stateFolder.review(saveFails));
    daemon.health.report(
      "database",
      this.#ownLocator.review(daemon.running.config, counters.delivered, daemon.clock.now()),
    );
  }

  /** The start has tried to read the file too, but may have failed. */
  #readAddresses(): void {
    if (this.#addressesRead || this.#daemon.running.names.length === 0) return;
    this.#stored = this.#addresses.read() as Known;
    this.#addressesRead = !this.#addresses.problem;
  }

  #moved(): RunningConfig | undefined {
    const { running } = this.#daemon;
    const next = this.#names.place(running, { ...this.#stored, ...running.known });
    return next !== running && JSON.stringify(next.known) !== this.#refused ? next : undefined;
  }

  #followNames(): void {
    const daemon = this.#daemon;
    const [before, next] = [daemon.running, this.#moved()];
    if (!next || daemon.paused) return;
    // If `apply` throws, these addresses stay marked as refused.
    this.#refused = JSON.stringify(next.known);
    daemon.apply(next);
    this.#refused = undefined;
    for (const name of before.moves(next.addresses)) {
      const from = before.addresses.has(name) ? `, no longer ${before.addresses.get(name)}` : "";
      daemon.log.write("name_resolved", `${quote(name)} is ${next.addresses.get(name)}${from}`);
    }
    this.#reportNames();
  }

  #reportNames(): void {
    const { running, health } = this.#daemon;
    health.report("names", this.#names.problems(running));
    this.#stored = undefined;
    if (this.#addresses.problem) return;
    const text = JSON.stringify(running.known);
    if (text !== this.#savedAddresses) this.#addresses.write(running.known);
    this.#savedAddresses = text;
  }
}
