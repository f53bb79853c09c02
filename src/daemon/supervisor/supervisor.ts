/**
 * The supervisor keeps one daemon active. It knows neither LISP nor the config.
 *
 * The kernel queues packets for as long as any process holds their socket. So the active daemon
 * gives the supervisor a copy of each socket and TUN device, under a name such as
 * "udp 192.0.2.1:4342", and the supervisor passes them to every daemon that it starts (`store.ts`).
 *
 * Beside the active daemon run up to two successors, which copy its state and read no packets:
 *
 * - The spare runs on the active daemon's config. It takes over when the active daemon dies, hangs
 *   or gets SIGTERM.
 * - The candidate of a restart reads the config file. It takes over as soon as it has all the
 *   state. If the candidate fails, the active daemon goes on.
 *
 * The successor that is to take over is promoted. The active daemon is told to yield to it; if there
 * is none, the successor is told to go. The successor then reports that it is active, and the
 * supervisor kills the other successor and starts a new spare.
 *
 * Each event only records what has happened, mostly as a daemon's new state (`children.ts`). Then
 * `#review` takes the next step from the states alone, whatever the order of the events was.
 */

import { stripVTControlCharacters } from "node:util";
import { Backoff } from "../../host/backoff.ts";
import { type Clock, Timer } from "../../host/clock.ts";
import { libc } from "../../io/linux/libc.ts";
import type { ExitStatus } from "../../io/linux/processes.ts";
import type { RealClock } from "../../io/real-clock.ts";
import { STDERR } from "../../io/standard-error.ts";
import { explained, SystemError } from "../../io/system-error.ts";
import type { Log } from "../log.ts";
import { type Child, type ChildEvents, Children } from "./children.ts";
import {
  LINK_VERSION,
  type Role,
  sendDescriptors,
  START_AFRESH,
  type ToSupervisor,
} from "./messages.ts";
import { Store } from "./store.ts";

/**
 * - starting: no daemon has been active yet, so a failed start ends the supervisor.
 * - adopted: `systemctl restart` waits to hear whether the adopted daemon can be replaced. Only the
 *   supervisor's exit tells systemd of a failure. The unit then starts the next supervisor, which
 *   hears from the daemon that the failure has been reported, and stays.
 * - running: a daemon has been active, and failures are retried.
 * - stopping: the supervisor exits once its daemons have.
 */
type State = "starting" | "adopted" | "running" | "stopping";
type Event = "activated" | "adoptedUnderSystemd" | "restartFailed" | "stop";

const TRANSITIONS: Record<State, Partial<Record<Event, State>>> = {
  starting: { activated: "running", adoptedUnderSystemd: "adopted", stop: "stopping" },
  adopted: { activated: "running", restartFailed: "running", stop: "stopping" },
  running: { stop: "stopping" },
  stopping: {},
};

/** Why the last restart has failed. The kind says what ends the problem, apart from a restart. */
interface RestartProblem {
  readonly text: string;
  /**
   * - config: the file was refused. Any reload that succeeds shows that it has been repaired.
   * - restartKeys: a key such as a port could not be applied. A reload after which no key waits for
   *   a restart shows that the edit has been undone.
   */
  readonly kind: "config" | "restartKeys" | "other";
}

/** A daemon that was active for less than this many milliseconds has failed to start. */
const SHORT_LIFE = 1000;

/** A spare that started at once would take CPU time from a daemon that works off its queue. */
const USUAL_WAIT = 100;

/** After this many failures in a row, the wait for the next daemon doubles between these bounds. */
const FREE_FAILURES = 2;
const FIRST_WAIT = 250;
const LONGEST_WAIT = 16_000;

/** Sockets that nobody reads hide the failure from peers and from the kernel's other routes. */
const LONGEST_UNREAD = 2000;

/** A signal for the whole process group, which means a stop, may reach the daemon first. */
const SIGNAL_LAG = 20;

/** For a hand-over that neither ends nor fails. */
const HAND_OVER_TIMEOUT = 60_000;

/** The exit code for a bad config. */
const USAGE = 2;

/** Characters of a failed daemon's standard error that are passed on. */
const LONGEST_QUOTE = 4000;

export interface SupervisorEvents {
  /** A daemon is active, and no restart is under way. */
  settled(problem?: string): void;
  /** The daemon has begun a reload for `itr-agent reload`. */
  reloading(): void;
  reloaded(): void;
  /** The supervisor is to exit. `problem` says why, if the first daemon has failed. */
  finished(code: number, problem?: string): void;
}

export class Supervisor implements ChildEvents {
  readonly children: Children;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #events: SupervisorEvents;
  readonly #store = new Store();
  readonly #reloads = new Reloads();
  readonly #underSystemd = Deno.env.has("NOTIFY_SOCKET") && Deno.env.has("INVOCATION_ID");
  readonly #backoff = new Backoff(FIRST_WAIT / 2 ** FREE_FAILURES, LONGEST_WAIT);
  readonly #spareTimer: Timer;
  #state: State = "starting";
  #active: Child | undefined;
  #spare: Child | undefined;
  #candidate: Child | undefined;
  #stopSignal = "";
  #spareWait = USUAL_WAIT;
  #crashes = 0;
  #spareProblem: string | undefined;
  #restartProblem: RestartProblem | undefined;

  constructor(clock: RealClock, log: Log, command: readonly string[], events: SupervisorEvents) {
    this.#clock = clock;
    this.#log = log;
    this.#events = events;
    this.children = new Children(clock, command, this);
    this.#spareTimer = new Timer(clock, () => {
      if (!this.stopping) this.#spare ??= this.#start("spare");
      this.#review();
    });
  }

  get stopping(): boolean {
    return this.#state === "stopping";
  }

  /** Starts a daemon from the installed code and the config file, to replace any that runs. */
  restart(): void {
    if (this.stopping || this.#candidate?.state === "promoted") return;
    // An earlier candidate may have read the file before the latest edit.
    const outdated = this.#candidate;
    this.#candidate = this.#start("candidate");
    if (outdated) this.#dismiss(outdated);
    if (this.#active) this.#review();
  }

  reload(): void {
    this.#reloads.request();
    this.#review();
  }

  stop(signal: string): void {
    this.#stopSignal = signal;
    this.#transition("stop");
    this.#review();
  }

  /** Exits without the active daemon, which the next supervisor adopts. */
  async leave(): Promise<void> {
    const wasStopping = this.stopping;
    // The exit closes the retired connections, and a Map-Server would take that for the ETR's end.
    await this.#store.retiredClosed();
    if (this.stopping && !wasStopping) return;
    this.#log.write("stopping", "leaving on SIGQUIT; the daemon goes on, for the next supervisor");
    this.#active?.send({ type: "farewell" });
    this.#events.finished(0);
  }

  connected(child: Child): void {
    const { descriptors, checkpoint: memo } = this.#store;
    sendDescriptors(child, descriptors);
    child.send({ type: "welcome", version: LINK_VERSION, role: child.role!, memo }, [STDERR]);
  }

  message(child: Child, message: ToSupervisor, fds: number[]): void {
    const { type } = message;
    if (type === "busy") child.busy = message.on;
    if (type === "refitting") child.changesRestartKeys = true;
    else if (type === "prepared") child.enter("prepared");
    else if (type === "caught-up") child.enter("ready");
    else if (type === "unfed") this.#cannotReadState(child, message.problem);
    else if (type === "active") this.#activated(child, message);
    else if (child === this.#active) this.#fromActive(child, message, fds);
    for (const fd of fds) libc.close(fd);
    this.#review();
  }

  malformed(error: SystemError): void {
    this.#log.write("internal_error", error.message);
  }

  gone(child: Child): void {
    if (child === this.#active) {
      this.#active = undefined;
      this.#store.retireParked();
      // No daemon will yield to a promoted successor now, so it must be told to go.
      if (this.#promoted) this.#promote(this.#promoted);
    }
    this.#review();
  }

  ended(child: Child, status: ExitStatus): void {
    const { activeSince } = child;
    const stderr = child.takeStderr().trim();
    const problem = stderr !== "" && status.code !== undefined
      ? stderr
      : `itr-agent: the new daemon ${child.describeEnd(status)}`;
    const wasCandidate = child === this.#candidate;
    if (wasCandidate) this.#candidate = undefined;
    if (child === this.#spare) this.#spare = undefined;
    // A daemon that has handed over may exit before its successor's "active" message is read.
    const handedOver = activeSince !== undefined && status.code === 0;
    if (child.endExpected || handedOver || this.stopping) return this.#review();
    if (activeSince !== undefined) {
      this.#crashes++;
      if (this.#clock.now() - activeSince < SHORT_LIFE) this.#countFailure();
      else this.#resetFailures();
      this.#log.write("daemon_lost", `daemon ${child.pid} ${child.describeEnd(status)}`);
    } else if (!wasCandidate) this.#spareFailed(problem);
    else if (status.code === USAGE) this.#restartFailed(problem, "config");
    else this.#restartFailed(problem, child.changesRestartKeys ? "restartKeys" : "other");
    this.#review();
  }

  /** The spare and the candidate, unless they have gone. */
  get #successors(): Child[] {
    return [this.#spare, this.#candidate].flatMap((each) =>
      each && each.state !== "gone" ? [each] : []
    );
  }

  get #promoted(): Child | undefined {
    return this.#successors.find(({ state }) => state === "promoted");
  }

  #transition(event: Event): void {
    this.#state = TRANSITIONS[this.#state][event] ?? this.#state;
  }

  /** Takes the next step, whatever has happened. */
  #review(): void {
    // A hand-over ends first, by success, by failure or by its timeout.
    if (this.#promoted) return;
    if (this.stopping) return this.#stopDaemons();
    const started = this.#successors.filter(({ state }) => state !== "starting");
    if (this.#active) this.#reviewWithActive(this.#active, started);
    else if (started.length > 0) {
      this.#promote(started.find(({ state }) => state === "ready") ?? started[0]);
    }
    if (this.#state !== "starting" && !this.#spare && !this.#candidate) this.#scheduleSpare();
  }

  #reviewWithActive(active: Child, successors: readonly Child[]): void {
    const [spare, candidate] = [this.#spare, this.#candidate];
    // A candidate may have read the file already, so a reload waits for the restart's outcome.
    if (!candidate) this.#reloads.sendTo(active);
    for (const child of successors) if (child.state === "prepared") child.copyFrom(active);
    if (spare?.state === "ready") this.#spareProblem = undefined;
    active.send({
      type: "outlook",
      status: {
        pid: Deno.pid,
        spare: spare?.state === "ready" && !spare.busy ? spare.pid : null,
        crashes: this.#crashes,
        problem: this.#spareProblem ?? null,
        restart_problem: this.#restartProblem?.text ?? null,
      },
      droppedLines: this.#log.takeDropped(),
      restarting: candidate !== undefined,
    });
    const retiring = active.state === "retiring";
    if (candidate?.state === "ready") this.#promote(candidate);
    else if (retiring && spare?.state === "ready") this.#promote(spare);
    else if (retiring && spare?.state === "stateless") this.#dismiss(active);
  }

  #stopDaemons(): void {
    for (const child of this.#successors) this.#dismiss(child);
    this.#active?.send({ type: "stop", signal: this.#stopSignal });
    if (this.children.size === 0) this.#events.finished(0);
  }

  #scheduleSpare(): void {
    if (this.#spareTimer.running) return;
    const wait = this.#spareWait;
    this.#spareTimer.start(wait);
    if (wait === USUAL_WAIT) return;
    const next = this.#active ? "next spare" : "next";
    this.#log.write("backing_off", `daemons keep failing; the ${next} starts in ${wait / 1000} s`);
    this.#clock.after(LONGEST_UNREAD, () => {
      if (this.#active || this.#spare || this.#candidate || !this.#store.releaseSockets()) return;
      this.#log.write("backing_off", "no daemon runs; the ports are closed until one does");
    });
  }

  #promote(child: Child): void {
    child.enter("promoted");
    this.#clock.after(HAND_OVER_TIMEOUT, () => {
      if (child.state === "promoted") this.children.kill(child, "did not take over in time");
    });
    if (this.#active) this.#active.send({ type: "yield", pid: child.pid });
    else child.send({ type: "go" });
  }

  #activated(child: Child, { memo, log, told }: ToSupervisor & { type: "active" }): void {
    if (!child.enter("active")) return;
    const adopted = child.role === undefined;
    this.#transition(adopted && this.#underSystemd && !told ? "adoptedUnderSystemd" : "activated");
    const previous = this.#active;
    if (previous) {
      previous.endExpected = true;
      previous.send({ type: "leave", pid: child.pid });
      this.#store.retireParked();
      this.#resetFailures();
    }
    // The other successors were copying from the previous daemon, and cannot go on.
    const others = [this.#spare, this.#candidate].filter((each) => each && each !== child);
    if (child === this.#candidate) this.#restartProblem = undefined;
    else if (this.#candidate) {
      this.#restartFailed("the daemon before ended meanwhile; restart again", "other");
    }
    child.busy = false;
    child.activeSince = this.#clock.now();
    this.#active = child;
    this.#spare = this.#candidate = undefined;
    this.#spareTimer.stop();
    this.#reloads.activeChanged();
    this.#store.replace(child.offered);
    this.#store.checkpoint = memo;
    this.#log.configure(log);
    this.#log.pass(child.takeStderr());
    for (const other of others) this.#dismiss(other!);
    this.#clock.after(SHORT_LIFE, () => {
      if (child !== this.#active || this.#backoff.failures === 0) return;
      this.#resetFailures();
      this.#spareTimer.start(0);
    });
    if (child.role === "candidate") this.#events.settled();
  }

  /** Takes the descriptors that it keeps out of `fds`. */
  #fromActive(active: Child, message: ToSupervisor, fds: number[]): void {
    switch (message.type) {
      case "config":
        this.#log.configure(message.log);
        this.#spare?.send({ type: "config" }, fds);
        if (!message.names) this.#reloadSucceeded(message.whole);
        return this.#store.setConfig(fds.shift()!);
      case "memo":
        this.#store.checkpoint = message.memo;
        return this.#successors.forEach((each) => each.send(message));
      case "park":
      case "unpark":
        return this.#store.park(message.id, fds.shift());
      case "busy":
        if (message.on && message.cause === "order") this.#events.reloading();
        if (!message.on && message.cause === "signal") this.#reloads.finished();
        if (!message.on && !this.#reloads.pending) this.#events.reloaded();
        return;
      case "cannot-feed": {
        // The successor would wait for the state for ever.
        const child = this.#successors.find(({ pid }) => pid === message.pid);
        const reason = `could not be given the running daemon's state: ${explained("EMFILE")}`;
        if (child?.state === "copying") this.children.kill(child, reason);
        return;
      }
      case "restart":
        return this.restart();
      case "terminated":
        this.#clock.after(SIGNAL_LAG, () => {
          active.enter("retiring");
          this.#review();
        });
    }
  }

  /** `whole` says that no key of the file waits for a restart. */
  #reloadSucceeded(whole: boolean): void {
    const kind = this.#restartProblem?.kind;
    const repaired = kind === "config" || kind === "restartKeys" && whole;
    if (repaired) this.#restartProblem = undefined;
    // The candidate may have read the file before this edit, so it must reload once it is active.
    if (this.#candidate) this.#reloads.request();
    else if (repaired) this.#events.settled();
  }

  /** A spare without state is better than none, but a planned hand-over must lose nothing. */
  #cannotReadState(child: Child, why: string): void {
    const problem = `the installed code cannot read the running daemon's state: ${why}`;
    const mustHaveState = child === this.#candidate || child.state === "promoted";
    child.enter("stateless");
    if (mustHaveState) {
      this.children.kill(child, `cannot take over, as ${problem}; ${START_AFRESH}`);
    } else this.#log.write("spare_failed", this.#spareProblem = problem);
  }

  #restartFailed(problem: string, kind: RestartProblem["kind"]): void {
    const usage = kind === "config";
    if (this.#state === "starting") return this.#events.finished(usage ? USAGE : 1, problem);
    const text = oneLine(problem);
    const leaving = this.#state === "adopted" && this.#active !== undefined;
    this.#transition("restartFailed");
    this.#restartProblem = { text, kind };
    this.#active?.send({
      type: "restart-failed",
      problem: `restart failed, and the running daemon goes on:\n${quoted(problem)}`,
      usage,
      leaving,
    });
    this.#log.write("restart_failed", `restart failed, the running daemon stays: ${text}`);
    if (leaving) this.#events.finished(1);
    else this.#events.settled(text);
  }

  #spareFailed(problem: string): void {
    this.#countFailure();
    this.#spareProblem = oneLine(problem);
    this.#log.write("spare_failed", `a spare daemon has ended: ${this.#spareProblem}`);
  }

  #countFailure(): void {
    const wait = this.#backoff.next();
    if (this.#backoff.failures > FREE_FAILURES) this.#spareWait = wait;
  }

  #resetFailures(): void {
    this.#backoff.reset();
    this.#spareWait = USUAL_WAIT;
  }

  #start(role: Role): Child | undefined {
    try {
      return this.children.start(role);
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      if (role === "spare") this.#spareFailed(error.message);
      else this.#restartFailed(`itr-agent: ${error.message}`, "other");
      return undefined;
    }
  }

  /** Kills a daemon that is no longer needed. */
  #dismiss(child: Child): void {
    child.endExpected = true;
    this.children.kill(child);
  }
}

/** Reloads for SIGHUP. If a daemon is replaced before it has done one, its successor does it. */
class Reloads {
  /** A reload has yet to be sent to a daemon. */
  #requested = false;
  /** Reloads that the active daemon has been sent, and has not finished. */
  #unfinished = 0;

  get pending(): boolean {
    return this.#requested || this.#unfinished > 0;
  }

  request(): void {
    this.#requested = true;
  }

  sendTo(active: Child): void {
    if (!this.#requested) return;
    this.#requested = false;
    this.#unfinished++;
    active.send({ type: "reload" });
  }

  /** The daemon also reports the reloads for a SIGHUP that it has had itself. */
  finished(): void {
    this.#unfinished = Math.max(0, this.#unfinished - 1);
  }

  activeChanged(): void {
    this.#requested = this.pending;
    this.#unfinished = 0;
  }
}

/** A failed daemon's standard error, without the colours and stack traces that Deno adds. */
function quoted(stderr: string): string {
  const text = stripVTControlCharacters(stderr).replace(/^itr-agent: |\n +at .*/gm, "");
  return text.slice(0, LONGEST_QUOTE);
}

function oneLine(stderr: string): string {
  return quoted(stderr).replace(/\s*\n\s*/g, "; ");
}
