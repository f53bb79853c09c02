/** Applies the config file to a running daemon, and reports the outcome. */

import { resolve } from "node:path";
import { comparing, describeChange } from "../config/changes.ts";
import { warningsOf } from "../config/checks.ts";
import { soon } from "../config/files.ts";
import { ConfigError } from "../config/errors.ts";
import { problemText } from "../control/health/problem.ts";
import type { EditsRow, Reloading, ReloadRow } from "../control/commands.ts";
import { Refusal } from "../control/protocol.ts";
import type { Clock } from "../host/clock.ts";
import { counted } from "../host/counts.ts";
import { ServiceManager } from "../io/linux/systemd.ts";
import { SystemError } from "../io/system-error.ts";
import type { Log } from "./log.ts";
import type { NameService } from "./process/name-service.ts";
import type { RunningConfig } from "./running-config.ts";
import type { Supervision } from "./supervision.ts";

/** What a reload needs of the daemon. */
interface ReloadedDaemon {
  readonly file: string;
  readonly clock: Clock;
  readonly log: Log;
  readonly running: RunningConfig;
  readonly supervision: Supervision | undefined;
  readonly stopped: boolean;
  /** Resolves once the tables have been brought in line too. */
  apply(running: RunningConfig): Promise<void>;
  /** Brings the problems in `status` up to date. */
  review(): void;
  reportBug(error: unknown): void;
}

/** Commands that may wait for their turn. Further clients are told to ask again. */
const MAX_QUEUED = 16;

export class Reloader implements Reloading {
  /** Why the last reload has failed. */
  problem: string | undefined;

  readonly #daemon: ReloadedDaemon;
  readonly #names: NameService;
  readonly #manager = new ServiceManager();
  /** Settles when the last reload has ended. */
  #last: Promise<unknown> = Promise.resolve();
  #queued = 0;

  constructor(daemon: ReloadedDaemon, names: NameService) {
    this.#daemon = daemon;
    this.#names = names;
  }

  get file(): string {
    return resolve(this.#daemon.file);
  }

  /** For SIGHUP, whose outcome only the log tells. */
  signal(): void {
    this.#inTurn(() => this.#reload(), false).catch((error) => {
      if (!(error instanceof Refusal)) this.#daemon.reportBug(error);
    });
  }

  request(): Promise<ReloadRow> | undefined {
    // A successor may have read the file before the edit, and would undo it.
    if (this.#daemon.supervision?.changing || this.#queued >= MAX_QUEUED) return undefined;
    this.#queued++;
    return this.#inTurn(() => this.#reload(), true).finally(() => this.#queued--);
  }

  edits(): Promise<EditsRow> {
    if (this.#queued >= MAX_QUEUED) throw new Refusal("too many reloads wait; ask again");
    this.#queued++;
    return this.#inTurn(() => this.#compare(), true).finally(() => this.#queued--);
  }

  /** Logs the warnings of the running config, and returns them. */
  warn(): string[] {
    const warnings = [...warningsOf(this.#daemon.running.config)];
    for (const each of warnings) this.#daemon.log.write("setup_warning", each);
    return warnings;
  }

  /** Runs a reload when its turn has come, and tells the supervisor or the service manager. */
  #inTurn<T>(task: () => Promise<T>, byCommand: boolean): Promise<T> {
    const daemon = this.#daemon;
    if (daemon.supervision) return daemon.supervision.reload(task, byCommand);
    const notify = (state: string): void => void (daemon.stopped || this.#manager.notify(state));
    const done = this.#last.then(() => {
      notify("RELOADING=1");
      return task().finally(() => notify("READY=1"));
    });
    this.#last = done.catch(() => {});
    return done;
  }

  /** If the file is bad, nothing changes, and a `Refusal` is logged and thrown. */
  async #reload(): Promise<ReloadRow> {
    const daemon = this.#daemon;
    const { written } = daemon.running;
    await this.#apply().catch((error) => this.#fail(error));
    this.problem = undefined;

    const { running, log: { write } } = daemon;
    const { restartNeeded } = running;
    const changes = await soon(daemon.clock, comparing(written, running.written));
    const summary = changes.length > 0
      ? `${counted(changes.length, "change")}: ${changes.map(describeChange).join(" | ")}`
      : "nothing changed";
    write("reloaded", `reloaded ${daemon.file}: ${summary}`);
    if (restartNeeded.length > 0) {
      write("restart_needed", `these changes need a restart: ${restartNeeded.join(", ")}`);
    }
    const warnings = [
      ...this.warn(),
      ...this.#names.problems(running).map(problemText),
    ];
    daemon.review();
    return {
      file: this.file,
      pid: Deno.pid,
      changes,
      restart_needed: restartNeeded,
      supervised: daemon.supervision !== undefined,
      warnings,
    };
  }

  async #compare(): Promise<EditsRow> {
    const { running, file, clock } = this.#daemon;
    const { written, restartNeeded } = await running.reread(file, clock).catch((error) => {
      throw error instanceof ConfigError ? new Refusal(error.message, true) : error;
    });
    const fixed = restartNeeded.map((key) => ({ key }));
    const changes = await soon(clock, comparing(running.written, written));
    return { file: this.file, edits: [...changes, ...fixed] };
  }

  async #apply(): Promise<void> {
    const daemon = this.#daemon;
    const read = await daemon.running.reread(daemon.file, daemon.clock);
    await this.#names.ask(read);
    if (daemon.stopped) throw new Refusal("the daemon is stopping");
    const running = this.#names.place(read, daemon.running.known);
    this.#names.refuseLoss(daemon.file, running, () => daemon.running);
    await daemon.apply(running);
  }

  #fail(error: unknown): never {
    if (!(error instanceof ConfigError || error instanceof SystemError)) throw error;
    const words = "reload failed, the running config stays:";
    this.problem = error.message.replaceAll("\n", "; ");
    this.#daemon.log.write("reload_failed", `${words} ${this.problem}`);
    const separator = error.message.includes("\n") ? "\n" : " ";
    throw new Refusal(words + separator + error.message, error instanceof ConfigError);
  }
}
