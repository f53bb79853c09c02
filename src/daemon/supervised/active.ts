/** The active daemon under a supervisor: it feeds its successors, and hands over to one of them. */

import { resolve } from "node:path";
import { replicatedStateOf } from "../../agent/state-transfer.ts";
import { type Change, describeChange } from "../../config/changes.ts";
import { Refusal } from "../../control/protocol.ts";
import type { SupervisorStatus } from "../../control/status-fields.ts";
import type { StreamHandler } from "../../host/host.ts";
import { inSlices } from "../../host/jobs.ts";
import { libc } from "../../io/linux/libc.ts";
import { append, memoryFile } from "../../io/linux/memory-file.ts";
import { NativeChannel } from "../../io/sockets/batched/native-channel.ts";
import { SystemError } from "../../io/system-error.ts";
import { Feed } from "../../session/hand-over/feed.ts";
import type { Daemon } from "../daemon.ts";
import type { Supervision } from "../supervision.ts";
import {
  type Cause,
  CONFIG,
  LINK_VERSION,
  sendDescriptors,
  type ToDaemon,
} from "../supervisor/messages.ts";
import { Link, type LinkEvents } from "./link.ts";

/** How the daemon's work ends: by a stop for this signal, or by leaving it to a successor. */
export type Ending = { readonly signal: string } | { readonly successor: number };

const ORPHANED: SupervisorStatus = {
  pid: null,
  spare: null,
  crashes: 0,
  problem:
    'the supervisor has gone; start "itr-agent supervise" again, which takes over without loss',
  restart_problem: null,
};

/** How long the next supervisor may take before its lack is logged as an error. */
const NEXT_SUPERVISOR_WAIT = 10_000;

export class ActiveDaemon implements LinkEvents, Supervision {
  readonly daemon: Daemon;
  readonly ending: PromiseWithResolvers<Ending> = Promise.withResolvers();
  status: SupervisorStatus;
  applied: Change[] | null = null;

  readonly #epoch: number;
  readonly #uid = Deno.uid();
  /** By the successor's process ID. */
  readonly #feeds = new Map<number, [Feed, NativeChannel]>();
  #link: Link;
  /** The descriptor of the running config. */
  #config: number;
  #reloads: Promise<unknown> = Promise.resolve();
  #restart: PromiseWithResolvers<number> | undefined;
  /** The supervisor has a candidate. One of an older release does not say. */
  #restarting = false;
  /** The last supervisor has ended to tell of a failed restart. */
  #told = false;
  /** The supervisor has said that it makes way for another. */
  #forewarned = false;
  /** The successor that it was last told to hand over to. */
  #next: number | undefined;
  /** The signal that it has had, and has left to the supervisor to interpret. */
  #signal: string | undefined;

  constructor(daemon: Daemon, link: Link, epoch: number, config: number) {
    this.daemon = daemon;
    this.#link = link;
    this.#epoch = epoch;
    this.#config = config;
    this.status = { ...ORPHANED, pid: link.peer.pid, problem: null };
    daemon.supervision = this;
    daemon.reloader.frame = (task, ordered) =>
      this.#reconfigure(task, ordered ? "order" : "signal");
    daemon.batched.tcp.onLasting = (fd, open) =>
      this.#link.send({ type: open ? "park" : "unpark", id: fd }, open ? [fd] : []);
    this.#introduce();
  }

  get changing(): boolean {
    return this.#restarting || this.#restart !== undefined || this.#feeds.has(this.#next!) ||
      this.daemon.batched.poller.paused;
  }

  /** `changes` are those of the config that have come into force with this daemon. */
  announce(changes: Change[] | null): void {
    this.applied = changes;
    if (!changes?.length) return;
    const { log, file } = this.daemon;
    log.write(
      "reloaded",
      `restarted on ${file}: changed ${changes.map(describeChange).join(" | ")}`,
    );
  }

  /** Alone, SIGTERM means a restart. With the supervisor's, or without a supervisor, a stop. */
  terminate(signal: string): void {
    this.#signal = signal;
    if (!this.#link.send({ type: "terminated" })) this.ending.resolve({ signal });
  }

  readdress(task: () => void): void {
    this.#reconfigure(task, "names").catch((error) => this.daemon.reportFault(error));
  }

  remember(): void {
    this.#link.send({ type: "memo", memo: this.daemon.memo });
  }

  restart(): Promise<number> {
    if (!this.#link.send({ type: "restart" })) throw new Refusal(ORPHANED.problem!);
    return (this.#restart ??= Promise.withResolvers()).promise;
  }

  adopt(supervisorAddress: string, file: string): void {
    const { daemon } = this;
    this.#link.catchUp();
    if (this.#link.open) throw new Refusal("the daemon has a supervisor");
    if (file !== resolve(daemon.file)) throw new Refusal("the daemon has another config file");
    try {
      this.#link = new Link(supervisorAddress);
    } catch (error) {
      throw error instanceof SystemError ? new Refusal(error.message) : error;
    }
    if (this.#link.peer.uid !== this.#uid) {
      this.#link.close();
      throw new Refusal("the daemon runs as another user");
    }
    this.#link.listen(daemon.batched.poller, this);
    this.#introduce();
  }

  message(message: ToDaemon, fds: number[]): void {
    switch (message.type) {
      case "outlook":
        this.status = message.status;
        this.#restarting = message.restarting ?? false;
        this.daemon.agent.host.stats.counters.log_lines_dropped += message.droppedLines ?? 0;
        return;
      case "feed":
        if (fds.length === 0) {
          return void this.#link.send({ type: "cannot-feed", pid: message.pid });
        }
        return void this.daemon.loaded.then(() => this.#feed(message.pid, fds[0]));
      case "yield":
        return this.#yield(message.pid);
      case "leave":
        return this.#leave(message.pid);
      case "reload":
        return this.daemon.reloader.signal();
      case "restart-failed":
        this.#told = message.leaving ?? false;
        return this.#refuseRestart(message.problem, message.usage);
      case "farewell":
        this.#forewarned = true;
        return;
      case "stop":
        return this.ending.resolve(message);
    }
  }

  closed(): void {
    this.status = ORPHANED;
    this.#restarting = false;
    const link = this.#link;
    const complain = (): void => {
      if (this.#link === link) this.daemon.log.write("supervisor_lost", ORPHANED.problem!);
    };
    if (this.#forewarned || this.#told) this.daemon.clock.after(NEXT_SUPERVISOR_WAIT, complain);
    else complain();
    this.#forewarned = false;
    this.#refuseRestart(ORPHANED.problem!, false);
    if (this.#signal) this.ending.resolve({ signal: this.#signal });
  }

  /** Settles once the supervisor has been sent the result, which no crash then loses. */
  #reconfigure<T>(task: () => Promise<T> | T, cause: Cause): Promise<T> {
    const { daemon } = this;
    const done = this.#reloads.then(async () => {
      const before = daemon.running;
      this.#link.send({ type: "busy", on: true, cause });
      try {
        return await task();
      } finally {
        if (daemon.running !== before) await this.#shareConfig(cause === "names");
      }
    }).finally(() => {
      this.remember();
      this.#link.send({ type: "busy", on: false, cause });
    });
    this.#reloads = done.catch(() => {});
    return done;
  }

  async #shareConfig(names: boolean): Promise<void> {
    const { running, clock } = this.daemon;
    const config = memoryFile(CONFIG);
    await inSlices(clock, running.pieces().map((piece) => append(config, piece))).catch((error) => {
      libc.close(config);
      throw error;
    });
    libc.close(this.#config);
    this.#config = config;
    const whole = running.restartNeeded.length === 0;
    this.#link.send({ type: "config", log: running.config.log, names, whole }, [config]);
  }

  #introduce(): void {
    const { batched: { descriptors, tcp }, memo, running: { config: { log } } } = this.daemon;
    sendDescriptors(this.#link, new Map([...descriptors.claimed, [CONFIG, this.#config]]));
    this.#link.send({ type: "active", version: LINK_VERSION, memo, log, told: this.#told });
    this.#told = false;
    for (const fd of tcp.lasting) tcp.onLasting!(fd, true);
  }

  #leave(successor: number): void {
    this.daemon.pause();
    this.#restart?.resolve(successor);
    this.ending.resolve({ successor });
  }

  #refuseRestart(problem: string, usage: boolean): void {
    this.#restart?.reject(new Refusal(problem, usage));
    this.#restart = undefined;
  }

  #feed(pid: number, fd: number): void {
    const { clock, agent, batched: { poller } } = this.daemon;
    const channel = new NativeChannel({ poller, clock });
    channel.adopt(fd, "addAlways");
    const feed = new Feed(
      clock,
      this.#epoch,
      channel,
      replicatedStateOf(agent),
      () => this.#feeds.delete(pid),
    );
    this.#feeds.set(pid, [feed, channel]);
  }

  /** The successor itself says that it has taken over, so this is safe if the supervisor dies now. */
  #yield(pid: number): void {
    this.#next = pid;
    const [feed, channel] = this.#feeds.get(pid) ?? [];
    const handler: StreamHandler = {
      data: () => {
        channel!.abort();
        this.#leave(pid);
      },
      closed: () => {
        this.#feeds.delete(pid);
        this.daemon.resume();
      },
    };
    // A reload that is under way must reach the successor first.
    this.#reloads.then(() =>
      feed?.finish(() => {
        this.daemon.pause();
        channel!.handler = handler;
      })
    );
  }
}
