/**
 * Keeps one daemon active. A spare stands by with a copy of its state, and takes over when it dies.
 * For a restart, a candidate is started from the config file, and takes over once it has caught up.
 */

import { type Clock, Timer } from "../../host/clock.ts";
import { libc } from "../../io/linux/libc.ts";
import type { ExitStatus } from "../../io/linux/processes.ts";
import type { RealClock } from "../../io/real-clock.ts";
import { STDERR } from "../../io/standard-error.ts";
import { SystemError } from "../../io/system-error.ts";
import type { Log } from "../log.ts";
import type { Child } from "./child.ts";
import { type ChildEvents, Children } from "./children.ts";
import { FailedStart } from "./failed-start.ts";
import { oneLine, quoted } from "./last-words.ts";
import { LINK_VERSION, type Role, sendDescriptors, type ToSupervisor } from "./messages.ts";
import { SHORT_LIFE, USUAL_WAIT, waitAfter } from "./pacing.ts";
import { Reloads } from "./reloads.ts";
import { RestartProblem } from "./restart-problem.ts";
import { Store } from "./store.ts";

/** Sockets that nobody reads hide the failure from peers and from the kernel's other routes. */
const LONGEST_UNREAD = 2000;

/** A signal for the whole process group may reach the daemon first. */
const SIGNAL_LAG = 20;

/** For a hand-over that neither ends nor fails. */
const LONGEST_HAND_OVER = 60_000;

const USAGE = 2;

export interface SupervisorEvents {
  /** A daemon is active, and no restart is under way. */
  settled(problem?: string): void;
  /** The daemon has begun a reload that it was asked for directly. */
  reloading(): void;
  reloaded(): void;
  /** The supervisor is to end. `words` say why, if the first daemon has failed. */
  finished(code: number, words?: string): void;
}

export class Supervisor implements ChildEvents {
  readonly children: Children;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #events: SupervisorEvents;
  readonly #store = new Store();
  readonly #reloads = new Reloads();
  readonly #failedStart = new FailedStart();
  readonly #restartProblem = new RestartProblem();
  readonly #nextSpare: Timer;
  #active: Child | undefined;
  #spare: Child | undefined;
  #candidate: Child | undefined;
  /** The one of those two that is about to be active. */
  #next: Child | undefined;
  /** When each daemon became active, unless it has handed over since. */
  readonly #activeSince = new WeakMap<Child, number>();
  /** Those whose end needs no word. */
  readonly #excused = new WeakSet<Child>();
  /** The active daemon has had SIGTERM. */
  #wantsOut = false;
  #stopSignal: string | undefined;
  #everActive = false;
  #failures = 0;
  #crashes = 0;
  #problem: string | undefined;

  constructor(clock: RealClock, log: Log, command: readonly string[], events: SupervisorEvents) {
    this.#clock = clock;
    this.#log = log;
    this.#events = events;
    this.children = new Children(clock, command, this);
    this.#nextSpare = new Timer(clock, () => {
      if (!this.#stopSignal) this.#spare ??= this.#start("spare");
      this.#review();
    });
  }

  /** Starts a daemon from the installed code and the config file, to replace any that runs. */
  restart(): void {
    if (this.#stopSignal || this.#next && this.#next === this.#candidate) return;
    // It may have read the file before the latest edit.
    const outdated = this.#candidate;
    this.#candidate = this.#start("candidate");
    if (outdated) this.#dismiss(outdated);
    if (this.#active) this.#review();
  }

  reload(): void {
    this.#reloads.want();
    this.#review();
  }

  stop(signal: string): void {
    this.#stopSignal = signal;
    this.#review();
  }

  farewell(): void {
    this.#active?.send({ type: "farewell" });
  }

  connected(child: Child): void {
    const { descriptors, memo } = this.#store;
    sendDescriptors(child, descriptors);
    child.send({ type: "welcome", version: LINK_VERSION, role: child.role, memo }, [STDERR]);
  }

  message(child: Child, message: ToSupervisor, fds: number[]): void {
    const { type } = message;
    if (type === "pong") return;
    if (type === "prepared" || type === "caught-up") child.phase = type;
    else if (type === "unfed") this.#unfed(child, message.problem);
    else if (type === "active") this.#activated(child, message);
    else if (child === this.#active) this.#fromActive(child, message, fds);
    for (const fd of fds) libc.close(fd);
    this.#review();
  }

  gone(child: Child): void {
    if (child === this.#next) this.#next = undefined;
    if (child === this.#active) {
      this.#active = undefined;
      this.#store.retireParked();
      if (this.#next) this.#promote(this.#next);
    }
    this.#review();
  }

  ended(child: Child, status: ExitStatus): void {
    const [words, since] = [child.takeStderr().trim(), this.#activeSince.get(child)];
    const spoke = words !== "" && status.code !== undefined;
    const problem = spoke ? words : `itr-agent: the new daemon ${child.describeEnd(status)}`;
    const wasCandidate = child === this.#candidate;
    if (wasCandidate) this.#candidate = undefined;
    if (child === this.#spare) this.#spare = undefined;
    // One that has handed over may end before we hear from its successor.
    const left = since !== undefined && status.code === 0;
    if (this.#excused.has(child) || left || this.#stopSignal) return this.#review();
    if (since !== undefined) {
      this.#crashes++;
      this.#failures = this.#clock.now() - since < SHORT_LIFE ? this.#failures + 1 : 0;
      this.#log.write("daemon_lost", `daemon ${child.pid} ${child.describeEnd(status)}`);
    } else if (wasCandidate) this.#restartFailed(problem, status.code, child.refitting);
    else this.#spareFailed(problem);
    this.#review();
  }

  #fromActive(child: Child, message: ToSupervisor, fds: number[]): void {
    switch (message.type) {
      case "config":
        this.#log.configure(message.log);
        this.#spare?.send({ type: "config" }, fds);
        if (!message.names) {
          const mended = this.#restartProblem.reloaded(message.whole);
          if (this.#candidate) this.#reloads.want();
          else if (mended) this.#events.settled();
        }
        return this.#store.setConfig(fds.shift()!);
      case "memo":
        this.#store.memo = message.memo;
        for (const each of [this.#spare, this.#candidate]) {
          each?.send({ type: "memo", memo: message.memo });
        }
        return;
      case "park":
      case "unpark":
        return this.#store.park(message.id, fds.shift());
      case "busy":
        if (message.on) return void (message.cause === "order" && this.#events.reloading());
        if ((message.cause ?? "signal") === "signal") this.#reloads.finished();
        return void (this.#reloads.pending || this.#events.reloaded());
      case "restart":
        return this.restart();
      case "terminated":
        this.#clock.after(SIGNAL_LAG, () => {
          this.#wantsOut ||= child === this.#active;
          this.#review();
        });
    }
  }

  #activated(child: Child, { memo, log, told }: ToSupervisor & { type: "active" }): void {
    const before = this.#active;
    this.#failedStart.activated(!this.#everActive && child.role === "spare", told);
    if (before) {
      this.#excused.add(before);
      before.send({ type: "leave", pid: child.pid });
      this.#store.retireParked();
      this.#failures = 0;
    }
    // The others were being fed by the daemon before.
    const others = [this.#spare, this.#candidate].filter((each) => each && each !== child);
    if (child === this.#candidate) this.#restartProblem.set(null);
    else if (this.#candidate) {
      this.#restartFailed("the daemon before ended meanwhile; restart again");
    }
    this.#nextSpare.stop();
    this.#reloads.inherit();
    child.phase = "active";
    child.busy = this.#wantsOut = false;
    this.#active = child;
    this.#spare = this.#candidate = this.#next = undefined;
    this.#everActive = true;
    this.#activeSince.set(child, this.#clock.now());
    this.#store.replace(child.offered);
    this.#store.memo = memo;
    this.#log.configure(log);
    this.#log.pass(child.takeStderr());
    for (const other of others) this.#dismiss(other!);
    this.#clock.after(SHORT_LIFE, () => {
      if (child !== this.#active || this.#failures === 0) return;
      this.#failures = 0;
      this.#nextSpare.start(0);
    });
    if (child.role === "candidate") this.#events.settled();
  }

  /** A spare without state is better than none. A restart without it is not what was asked for. */
  #unfed(child: Child, why: string): void {
    const problem = `the installed code cannot read the running daemon's state: ${why}`;
    child.phase = "unfed";
    if (child === this.#candidate || child === this.#next) {
      return this.children.dismiss(
        child,
        `cannot take over, as ${problem}; stop the agent, and start it again`,
      );
    }
    this.#log.write("spare_failed", this.#problem = problem);
  }

  #restartFailed(problem: string, code?: number, refitting = false): void {
    if (!this.#everActive) return this.#events.finished(code === USAGE ? USAGE : 1, problem);
    const blame = code === USAGE ? "file" : refitting ? "refit" : "other";
    this.#restartProblem.set(oneLine(problem), blame);
    const words = `restart failed, and the running daemon goes on:\n${quoted(problem)}`;
    const leaving = this.#failedStart.take() && this.#active !== undefined;
    this.#active?.send({ type: "restart-failed", problem: words, usage: code === USAGE, leaving });
    this.#log.write(
      "restart_failed",
      `restart failed, the running daemon stays: ${oneLine(problem)}`,
    );
    if (leaving) this.#events.finished(1);
    else this.#events.settled(oneLine(problem));
  }

  #spareFailed(problem: string): void {
    this.#failures++;
    this.#problem = oneLine(problem);
    this.#log.write("spare_failed", `a spare daemon has ended: ${this.#problem}`);
  }

  #start(role: Role): Child | undefined {
    try {
      return this.children.start(role);
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      if (role === "spare") this.#spareFailed(error.message);
      else this.#restartFailed(`itr-agent: ${error.message}`);
      return undefined;
    }
  }

  #dismiss(child: Child): void {
    this.#excused.add(child);
    this.children.dismiss(child);
  }

  #promote(child: Child): void {
    this.#next = child;
    child.busy = true;
    this.#clock.after(LONGEST_HAND_OVER, () => {
      if (child === this.#next) this.children.dismiss(child, "did not take over in time");
    });
    const active = this.#active;
    if (active) active.send({ type: "yield", pid: child.pid });
    else child.send({ type: "go" });
  }

  /** Takes the next step, whatever has happened. */
  #review(): void {
    if (this.#next) return;
    const successors = [this.#spare, this.#candidate].flatMap((each) =>
      each && each.phase !== "gone" ? [each] : []
    );
    if (this.#stopSignal) return this.#wrapUp(successors);
    const active = this.#active;
    const waiting = successors.filter(({ phase }) => phase !== "starting");
    if (active) this.#tend(active, waiting);
    else if (waiting.length > 0) {
      this.#promote(waiting.find(({ phase }) => phase === "caught-up") ?? waiting[0]);
    }
    if (!this.#everActive || this.#spare || this.#candidate || this.#nextSpare.running) return;
    const wait = waitAfter(this.#failures);
    this.#nextSpare.start(wait);
    if (wait > USUAL_WAIT) this.#backOff(wait);
  }

  #backOff(wait: number): void {
    const next = this.#active ? "next spare" : "next";
    this.#log.write("backing_off", `daemons keep failing; the ${next} starts in ${wait / 1000} s`);
    this.#clock.after(LONGEST_UNREAD, () => {
      if (this.#active || this.#spare || this.#candidate || !this.#store.releaseSockets()) return;
      this.#log.write("backing_off", "no daemon runs; the ports are closed until one does");
    });
  }

  #tend(active: Child, successors: readonly Child[]): void {
    // A candidate may have read the file already, so the reload is for whoever is active after it.
    if (!this.#candidate) this.#reloads.passTo(active);
    for (const child of successors) if (child.phase === "prepared") child.follow(active);
    const spare = this.#spare;
    if (spare?.phase === "caught-up") this.#problem = undefined;
    const status = {
      pid: Deno.pid,
      spare: spare?.phase === "caught-up" && !spare.busy ? spare.pid : null,
      crashes: this.#crashes,
      problem: this.#problem ?? null,
      restart_problem: this.#restartProblem.text,
    };
    const restarting = this.#candidate !== undefined;
    active.send({ type: "outlook", status, droppedLines: this.#log.takeDropped(), restarting });
    if (this.#candidate?.phase === "caught-up") this.#promote(this.#candidate);
    else if (this.#wantsOut && spare?.phase === "caught-up") this.#promote(spare);
    else if (this.#wantsOut && spare?.phase === "unfed") this.#dismiss(active);
  }

  #wrapUp(successors: readonly Child[]): void {
    for (const child of successors) this.#dismiss(child);
    this.#active?.send({ type: "stop", signal: this.#stopSignal! });
    if (this.children.size === 0) this.#events.finished(0);
  }
}
