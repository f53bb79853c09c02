/** The daemons of a supervisor: starts them, carries their messages, and notices a hang or an end. */

import { CLOEXEC, libc } from "../../io/linux/libc.ts";
import { listenOnUnix } from "../../io/linux/listeners.ts";
import { memoryFile, readMemoryFile } from "../../io/linux/memory-file.ts";
import { MessageSocket, streamPair } from "../../io/linux/message-socket.ts";
import { Poller } from "../../io/linux/poller.ts";
import { type ExitStatus, kill, reap, spawn, stateOf } from "../../io/linux/processes.ts";
import { SocketType } from "../../io/linux/socket-calls.ts";
import type { RealClock } from "../../io/real-clock.ts";
import type { SystemError } from "../../io/system-error.ts";
import {
  receiveChecked,
  type Role,
  SUPERVISOR_VARIABLE,
  TO_SUPERVISOR,
  type ToDaemon,
  type ToSupervisor,
} from "./messages.ts";

/** Each state of a daemon, and the states that can follow it. */
const NEXT_STATES = {
  /** Loads its code and its config, and opens its sockets. An adopted daemon is active at once. */
  starting: ["prepared", "active", "gone"],
  /** Has its sockets, and waits for the active daemon's state. */
  prepared: ["copying", "stateless", "promoted", "gone"],
  copying: ["ready", "stateless", "promoted", "gone"],
  /** Has all the state of the active daemon, and follows its changes. */
  ready: ["stateless", "promoted", "gone"],
  /** Cannot read the active daemon's state, and would start without it. */
  stateless: ["promoted", "gone"],
  /** Has been chosen to take over, and has not yet said that it is active. */
  promoted: ["active", "gone"],
  active: ["retiring", "gone"],
  /** Has had SIGTERM, and forwards until a spare can take over. */
  retiring: ["gone"],
  /** Has closed its link or been killed, and may not have been reaped yet. */
  gone: [],
} as const;

export type ChildState = keyof typeof NEXT_STATES;

/** Milliseconds between two calls of `Child.hangs`. */
const PING_INTERVAL = 100;

/**
 * Milliseconds for which a daemon may leave a ping unanswered, by what the kernel says it is doing.
 * A running daemon may be computing, or be starved of CPU time. A busy one is starting, taking over
 * or reading a config, which may hold a million static mappings.
 */
const PING_TIMEOUT = { stopped: 300, sleeping: 1000, running: 5000, busy: 120_000 } as const;

/** One daemon process, as its supervisor sees it. */
export class Child {
  readonly pid: number;
  /** Undefined for a daemon that an earlier supervisor started, and this one has adopted. */
  readonly role: Role | undefined;
  /** The descriptors that the daemon has sent, until its "active" message completes the set. */
  readonly offered: Map<string, number> = new Map();
  link: MessageSocket<ToDaemon> | undefined;
  /** The daemon is reading a config. */
  busy = false;
  /** The daemon's config changes keys that only a restart applies. */
  changesRestartKeys = false;
  /** When the daemon became active, if it ever did. */
  activeSince: number | undefined;
  /** The daemon has been replaced, or is no longer needed, so its end is no failure. */
  endExpected = false;
  /** Why the supervisor has killed the daemon, as in "hung, and was killed". */
  killReason: string | undefined;

  #state: ChildState = "starting";
  /** A file in memory that takes the daemon's standard error until it is active. */
  #stderr: number | undefined;
  #pinged = false;
  /** The share of the timeout that has passed. It counts calls, so our own stalls do not count. */
  #silence = 0;
  /** Milliseconds for which every call of `hangs` has found the daemon asleep. */
  #asleepFor = 0;

  constructor(pid: number, role?: Role, stderr?: number) {
    this.pid = pid;
    this.role = role;
    this.#stderr = stderr;
  }

  get state(): ChildState {
    return this.#state;
  }

  /** Returns false, and changes nothing, if `state` cannot follow the present one. */
  enter(state: ChildState): boolean {
    const allowed: readonly ChildState[] = NEXT_STATES[this.#state];
    if (!allowed.includes(state)) return false;
    this.#state = state;
    return true;
  }

  send(message: ToDaemon, fds?: readonly number[]): void {
    this.link?.send(message, fds);
  }

  /** Connects this daemon to `active`, by a stream that does not pass through the supervisor. */
  copyFrom(active: Child): void {
    const ends = streamPair();
    [active, this].forEach((each, index) =>
      each.send({ type: "feed", pid: this.pid }, [ends[index]])
    );
    for (const fd of ends) libc.close(fd);
    this.enter("copying");
  }

  /** Any message counts as the answer to a ping. */
  answered(): void {
    this.#pinged = false;
    this.#silence = this.#asleepFor = 0;
  }

  /** Pings the daemon, or else checks how long it has been silent. Call it every `PING_INTERVAL`. */
  hangs(): boolean {
    const starting = this.#state === "starting";
    if (!this.#pinged) {
      this.#pinged = true;
      if (!starting) this.send({ type: "ping" });
      return false;
    }
    const letter = stateOf(this.pid);
    const activity = letter === "T" ? "stopped" : letter === "S" ? "sleeping" : "running";
    // A busy daemon may sleep, as when it waits for its garbage collector, but not for long.
    this.#asleepFor = activity === "sleeping" ? this.#asleepFor + PING_INTERVAL : 0;
    if (!starting && this.#asleepFor >= PING_TIMEOUT.sleeping) return true;
    const busy = (starting || this.#state === "promoted" || this.busy) && activity !== "stopped";
    this.#silence += PING_INTERVAL / PING_TIMEOUT[busy ? "busy" : activity];
    return this.#silence >= 1;
  }

  /** Once a daemon is gone, its process ID may belong to another process. */
  kill(): void {
    if (this.#state !== "gone") kill(this.pid);
  }

  /** What the daemon has written to its standard error so far. Later calls return nothing. */
  takeStderr(): string {
    if (this.#stderr === undefined) return "";
    const text = readMemoryFile(this.#stderr);
    libc.close(this.#stderr);
    this.#stderr = undefined;
    return text;
  }

  /** Such as "was killed by SIGKILL". */
  describeEnd({ code, signal }: ExitStatus): string {
    if (this.killReason) return this.killReason;
    if (signal) return `was killed by ${signal}`;
    return code === undefined ? "has ended" : `exited with ${code}`;
  }
}

export interface ChildEvents {
  /** A daemon that this supervisor has started has opened its link. */
  connected(child: Child): void;
  /** The listener must close `fds`, or keep them. */
  message(child: Child, message: ToSupervisor, fds: number[]): void;
  malformed(error: SystemError): void;
  /** The daemon will never forward again. */
  gone(child: Child): void;
  /** Follows `gone`. An adopted daemon is not our child process, so its status is empty. */
  ended(child: Child, status: ExitStatus): void;
}

/** Daemons do not get these, since only the supervisor speaks to the service manager. */
const OWN_VARIABLES = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

export class Children {
  /** The socket that daemons connect to. Any user can connect, so each caller is checked. */
  readonly address: string = `@itr-agent/${crypto.randomUUID()}`;
  /** While this is true, one daemon of our own user may connect though we have not started it. */
  adopting = false;

  readonly #command: readonly string[];
  readonly #env = Deno.env.toObject();
  readonly #uid = Deno.uid();
  readonly #events: ChildEvents;
  readonly #poller: Poller;
  readonly #listener = listenOnUnix(this.address, SocketType.messages);
  readonly #all = new Map<number, Child>();

  /** `command` runs a daemon. */
  constructor(clock: RealClock, command: readonly string[], events: ChildEvents) {
    this.#command = command;
    this.#events = events;
    for (const name of OWN_VARIABLES) delete this.#env[name];
    this.#env[SUPERVISOR_VARIABLE] = this.address;
    this.#poller = new Poller(clock);
    this.#poller.add(this.#listener, () => this.#accept());
    Deno.addSignalListener("SIGCHLD", () => clock.guard(() => this.#reap()));
    setInterval(() => clock.guard(() => this.#checkLiveness()), PING_INTERVAL);
  }

  get size(): number {
    return this.#all.size;
  }

  /** Throws a `SystemError`. */
  start(role: Role): Child {
    const stderr = memoryFile("stderr");
    try {
      const child = new Child(spawn(this.#command, this.#env, stderr), role, stderr);
      this.#all.set(child.pid, child);
      return child;
    } catch (error) {
      libc.close(stderr);
      throw error;
    }
  }

  /** Still reads the messages that `child` has sent, since it may just have become active. */
  kill(child: Child, reason?: string): void {
    child.killReason ??= reason;
    child.kill();
    this.#read(child);
    this.#disconnect(child);
  }

  killAll(): void {
    for (const child of this.#all.values()) child.kill();
  }

  /** Handles the connections and messages that have arrived, without waiting for the poller. */
  catchUp(): void {
    this.#accept();
    for (const child of this.#all.values()) this.#read(child);
  }

  #accept(): void {
    const fd = libc.accept4(this.#listener, null, null, CLOEXEC);
    if (fd < 0) return;
    const link = new MessageSocket<ToDaemon>(fd);
    const { pid, uid } = link.peer;
    if (!this.#all.has(pid) && this.adopting && uid === this.#uid && pid > 0) {
      this.#all.set(pid, new Child(pid));
      this.adopting = false;
    }
    const child = this.#all.get(pid);
    if (child?.state !== "starting" || child.link) return void libc.close(fd);
    child.link = link;
    this.#poller.add(fd, () => this.#read(child));
    if (child.role) this.#events.connected(child);
  }

  #read(child: Child): void {
    while (child.link) {
      const next = receiveChecked(child.link, TO_SUPERVISOR, (bad) => this.#events.malformed(bad));
      if (next === undefined) return;
      if (next === "closed") return this.#disconnect(child);
      const [message, fds] = next;
      child.answered();
      if (message.type === "descriptors") {
        fds.forEach((fd, index) => child.offered.set(message.names[index], fd));
      } else if (message.type !== "pong") this.#events.message(child, message, fds);
    }
  }

  #disconnect(child: Child): void {
    if (!child.enter("gone")) return;
    if (child.link) this.#poller.remove(child.link.fd);
    for (const fd of child.offered.values()) libc.close(fd);
    child.link = undefined;
    this.#events.gone(child);
    if (!child.role) this.#end(child, {});
  }

  #end(child: Child, status: ExitStatus): void {
    this.#all.delete(child.pid);
    this.#events.ended(child, status);
  }

  /** As a container's first process, the supervisor also reaps the orphans of other processes. */
  #reap(): void {
    for (const [pid, status] of reap()) {
      const child = this.#all.get(pid);
      if (!child) continue;
      this.#read(child);
      this.#disconnect(child);
      if (this.#all.has(pid)) this.#end(child, status);
    }
  }

  #checkLiveness(): void {
    this.#reap();
    for (const child of this.#all.values()) {
      if (child.state !== "gone" && child.hangs()) this.kill(child, "hung, and was killed");
    }
  }
}
