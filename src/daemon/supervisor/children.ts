/** Starts daemons, carries their messages, and notices when they hang or end. */

import { CLOEXEC, libc } from "../../io/linux/libc.ts";
import { listenOnUnix } from "../../io/linux/listeners.ts";
import { MessageSocket } from "../../io/linux/message-socket.ts";
import { Poller } from "../../io/linux/poller.ts";
import { type ExitStatus, reap } from "../../io/linux/processes.ts";
import { SocketType } from "../../io/linux/socket-calls.ts";
import type { RealClock } from "../../io/real-clock.ts";
import { explained } from "../../io/system-error.ts";
import { Child, PING_INTERVAL } from "./child.ts";
import { type Role, SUPERVISOR_VARIABLE, type ToDaemon, type ToSupervisor } from "./messages.ts";

export interface ChildEvents {
  connected(child: Child): void;
  /** The listener owns `fds`. */
  message(child: Child, message: ToSupervisor, fds: number[]): void;
  /** It will never run again. */
  gone(child: Child): void;
  /** Follows `gone`. A daemon that another supervisor started has an empty status. */
  ended(child: Child, status: ExitStatus): void;
}

/** Only the supervisor speaks to the service manager. */
const OWN_VARIABLES = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

export class Children {
  /** Of the socket that daemons connect to. Any user can, so each caller is checked. */
  readonly address: string = `@itr-agent/${crypto.randomUUID()}`;
  /** A daemon of our own user that we have not started may connect. */
  adopting = false;

  readonly #command: readonly string[];
  readonly #env = Deno.env.toObject();
  readonly #uid = Deno.uid();
  readonly #events: ChildEvents;
  readonly #poller: Poller;
  readonly #listener = listenOnUnix(this.address, SocketType.messages);
  readonly #all = new Map<number, Child>();
  readonly #adopted = new WeakSet<Child>();

  /** `command` runs a daemon. */
  constructor(clock: RealClock, command: readonly string[], events: ChildEvents) {
    this.#command = command;
    this.#events = events;
    for (const name of OWN_VARIABLES) delete this.#env[name];
    this.#env[SUPERVISOR_VARIABLE] = this.address;
    this.#poller = new Poller(clock);
    this.#poller.add(this.#listener, () => this.#accept());
    Deno.addSignalListener("SIGCHLD", () => clock.guard(() => this.#reap()));
    setInterval(() => clock.guard(() => this.#tick()), PING_INTERVAL);
  }

  get size(): number {
    return this.#all.size;
  }

  /** Throws a `SystemError`. */
  start(role: Role): Child {
    const child = Child.start(this.#command, this.#env, role);
    this.#all.set(child.pid, child);
    return child;
  }

  /** What it has said so far is still heard, since it may have been about to be active. */
  dismiss(child: Child, killReason?: string): void {
    child.killReason ??= killReason;
    child.kill();
    this.#read(child);
    this.#lose(child);
  }

  killAll(): void {
    for (const child of this.#all.values()) child.kill();
  }

  /** Takes what has arrived, without waiting for its turn. */
  catchUp(): void {
    this.#accept();
    for (const child of this.#all.values()) this.#read(child);
  }

  #accept(): void {
    const fd = libc.accept4(this.#listener, null, null, CLOEXEC);
    if (fd < 0) return;
    const link = new MessageSocket<ToSupervisor, ToDaemon>(fd);
    const { pid, uid } = link.peer;
    if (!this.#all.has(pid) && this.adopting && uid === this.#uid && pid > 0) {
      this.#all.set(pid, new Child(pid, "spare"));
      this.#adopted.add(this.#all.get(pid)!);
      this.adopting = false;
    }
    const child = this.#all.get(pid);
    if (child?.phase !== "starting" || child.link) return void libc.close(fd);
    child.link = link;
    this.#poller.add(fd, () => this.#read(child));
    if (!this.#adopted.has(child)) this.#events.connected(child);
  }

  #read(child: Child): void {
    for (let next; (next = child.link?.receive());) {
      if (next === "closed") return this.#lose(child);
      const [message, fds] = next;
      child.answered();
      if (message.type === "busy") child.busy = message.on;
      if (message.type === "refitting") child.refitting = true;
      if (message.type === "cannot-feed") this.#giveUp(message.pid);
      else if (message.type !== "descriptors") this.#events.message(child, message, fds);
      else fds.forEach((fd, index) => child.offered.set(message.names[index], fd));
    }
  }

  /** It would wait for its state for ever. */
  #giveUp(pid: number): void {
    const child = this.#all.get(pid);
    if (child?.phase !== "fed") return;
    this.dismiss(child, `could not be given the running daemon's state: ${explained("EMFILE")}`);
  }

  #lose(child: Child): void {
    if (child.phase === "gone") return;
    if (child.link) this.#poller.remove(child.link.fd);
    for (const fd of child.offered.values()) libc.close(fd);
    child.link = undefined;
    child.phase = "gone";
    this.#events.gone(child);
    if (this.#adopted.has(child)) this.#end(child, {});
  }

  #end(child: Child, status: ExitStatus): void {
    this.#all.delete(child.pid);
    this.#events.ended(child, status);
  }

  /** As a container's first process, this also reaps what others have left. */
  #reap(): void {
    for (const [pid, status] of reap()) {
      const child = this.#all.get(pid);
      if (!child) continue;
      this.#read(child);
      this.#lose(child);
      if (this.#all.has(pid)) this.#end(child, status);
    }
  }

  #tick(): void {
    this.#reap();
    for (const child of this.#all.values()) {
      if (child.phase !== "gone" && child.hangs()) this.dismiss(child, "hung, and was killed");
    }
  }
}
