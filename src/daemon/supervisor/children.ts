/** Starts daemons, carries their messages, and notices when they hang or end. */

import { CLOEXEC, libc } from "../../io/linux/libc.ts";
import { listenOnUnix } from "../../io/linux/listeners.ts";
import { MessageSocket } from "../../io/linux/message-socket.ts";
import { Poller } from "../../io/linux/poller.ts";
import { type ExitStatus, reap } from "../../io/linux/processes.ts";
import { SocketType } from "../../io/linux/socket-calls.ts";
import type { RealClock } from "../../io/real-clock.ts";
import { explained } from "../../io/system-error.ts";
import { TICK, Ward } from "./child.ts";
import { HOLDER_VARIABLE, type Role, type ToDaemon, type ToHolder } from "./messages.ts";

export interface WardEvents {
  connected(ward: Ward): void;
  /** The listener owns `fds`. */
  message(ward: Ward, message: ToHolder, fds: number[]): void;
  /** It will never run again. */
  gone(ward: Ward): void;
  /** Follows `gone`. A daemon that another supervisor started has an empty status. */
  ended(ward: Ward, status: ExitStatus): void;
}

/** Only the supervisor speaks to the service manager. */
const OWN_VARIABLES = ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"];

export class Wards {
  /** Of the socket that daemons connect to. Any user can, so each caller is checked. */
  readonly address: string = `@itr-agent/${crypto.randomUUID()}`;
  /** A daemon of our own user that we have not started may connect. */
  adopting = false;

  readonly #command: readonly string[];
  readonly #env = Deno.env.toObject();
  readonly #uid = Deno.uid();
  readonly #events: WardEvents;
  readonly #poller: Poller;
  readonly #listener = listenOnUnix(this.address, SocketType.messages);
  readonly #all = new Map<number, Ward>();
  readonly #adopted = new WeakSet<Ward>();

  /** `command` runs a daemon. */
  constructor(clock: RealClock, command: readonly string[], events: WardEvents) {
    this.#command = command;
    this.#events = events;
    for (const name of OWN_VARIABLES) delete this.#env[name];
    this.#env[HOLDER_VARIABLE] = this.address;
    this.#poller = new Poller(clock);
    this.#poller.add(this.#listener, () => this.#accept());
    Deno.addSignalListener("SIGCHLD", () => clock.guard(() => this.#reap()));
    setInterval(() => clock.guard(() => this.#tick()), TICK);
  }

  get size(): number {
    return this.#all.size;
  }

  /** Throws a `SystemError`. */
  start(role: Role): Ward {
    const ward = Ward.start(this.#command, this.#env, role);
    this.#all.set(ward.pid, ward);
    return ward;
  }

  /** What it has said so far is still heard, since it may have been about to be active. */
  dismiss(ward: Ward, verdict?: string): void {
    ward.verdict ??= verdict;
    ward.kill();
    this.#read(ward);
    this.#lose(ward);
  }

  killAll(): void {
    for (const ward of this.#all.values()) ward.kill();
  }

  /** Takes what has arrived, without waiting for its turn. */
  catchUp(): void {
    this.#accept();
    for (const ward of this.#all.values()) this.#read(ward);
  }

  #accept(): void {
    const fd = libc.accept4(this.#listener, null, null, CLOEXEC);
    if (fd < 0) return;
    const link = new MessageSocket<ToHolder, ToDaemon>(fd);
    const { pid, uid } = link.peer;
    if (!this.#all.has(pid) && this.adopting && uid === this.#uid && pid > 0) {
      this.#all.set(pid, new Ward(pid, "spare"));
      this.#adopted.add(this.#all.get(pid)!);
      this.adopting = false;
    }
    const ward = this.#all.get(pid);
    if (ward?.phase !== "starting" || ward.link) return void libc.close(fd);
    ward.link = link;
    this.#poller.add(fd, () => this.#read(ward));
    if (!this.#adopted.has(ward)) this.#events.connected(ward);
  }

  #read(ward: Ward): void {
    for (let next; (next = ward.link?.receive());) {
      if (next === "closed") return this.#lose(ward);
      const [message, fds] = next;
      ward.answered();
      if (message.type === "busy") ward.busy = message.on;
      if (message.type === "refitting") ward.refitting = true;
      if (message.type === "cannot-feed") this.#giveUp(message.pid);
      else if (message.type !== "descriptors") this.#events.message(ward, message, fds);
      else fds.forEach((fd, index) => ward.offered.set(message.names[index], fd));
    }
  }

  /** It would wait for its state for ever. */
  #giveUp(pid: number): void {
    const ward = this.#all.get(pid);
    if (ward?.phase !== "fed") return;
    this.dismiss(ward, `could not be given the running daemon's state: ${explained("EMFILE")}`);
  }

  #lose(ward: Ward): void {
    if (ward.phase === "gone") return;
    if (ward.link) this.#poller.remove(ward.link.fd);
    for (const fd of ward.offered.values()) libc.close(fd);
    ward.link = undefined;
    ward.phase = "gone";
    this.#events.gone(ward);
    if (this.#adopted.has(ward)) this.#end(ward, {});
  }

  #end(ward: Ward, status: ExitStatus): void {
    this.#all.delete(ward.pid);
    this.#events.ended(ward, status);
  }

  /** As a container's first process, this also reaps what others have left. */
  #reap(): void {
    for (const [pid, status] of reap()) {
      const ward = this.#all.get(pid);
      if (!ward) continue;
      this.#read(ward);
      this.#lose(ward);
      if (this.#all.has(pid)) this.#end(ward, status);
    }
  }

  #tick(): void {
    this.#reap();
    for (const ward of this.#all.values()) {
      if (ward.phase !== "gone" && ward.hangs()) this.dismiss(ward, "hung, and was killed");
    }
  }
}
