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

/** How the daemon ends: it stops for this signal, or it has handed over to this successor. */
export type Ending = { readonly signal: string } | { readonly successor: number };

const ORPHANED: SupervisorStatus = {
  pid: null,
  spare: null,
  crashes: 0,
  problem:
    'the supervisor has gone; start "itr-agent supervise" again, which takes over without loss',
  restart_problem: null,
};

/** How long an announced supervisor may take to arrive, before its absence is logged as an error. */
const NEXT_SUPERVISOR_WAIT = 10_000;

/**
 * What the supervisor has last said of itself. That outlasts the link, until the next one adopts us.
 *
 * - steady, restarting: it stays, without or with a candidate.
 * - leaving: it exits on SIGQUIT, and another is expected.
 * - reporting-failure: it exits to fail `systemctl restart`, and the next one must not do so again.
 */
type SupervisorState = "steady" | "restarting" | "leaving" | "reporting-failure";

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
  #supervisor: SupervisorState = "steady";
  /** The descriptor of the running config. */
  #config: number;
  /** Resolves once all reloads so far are done. They run one after another. */
  #reloads: Promise<unknown> = Promise.resolve();
  /** What the clients of `itr-agent restart` wait for: the next daemon's process ID. */
  #restart: PromiseWithResolvers<number> | undefined;
  /** The successor that the supervisor has last told us to yield to. */
  #next: number | undefined;
  /** SIGTERM or SIGINT, once this daemon has had one. The supervisor decides what follows. */
  #signal: string | undefined;

  constructor(daemon: Daemon, link: Link, epoch: number, config: number) {
    this.daemon = daemon;
    this.#link = link;
    this.#epoch = epoch;
    this.#config = config;
    this.status = { ...ORPHANED, pid: link.peer.pid, problem: null };
    daemon.supervision = this;
    daemon.batched.tcp.onLasting = (fd, open) =>
      this.#link.send({ type: open ? "park" : "unpark", id: fd }, open ? [fd] : []);
    this.#introduce();
  }

  get changing(): boolean {
    const restarting = this.#link.open && this.#supervisor === "restarting";
    const handingOver = this.#feeds.has(this.#next!) || this.daemon.batched.poller.paused;
    return restarting || this.#restart !== undefined || handingOver;
  }

  reload<T>(task: () => Promise<T>, byCommand: boolean): Promise<T> {
    return this.#reconfigure(task, byCommand ? "order" : "signal");
  }

  /** `changes` are the config's edits that have come into force with this daemon. */
  reportChanges(changes: Change[] | null): void {
    this.applied = changes;
    if (!changes?.length) return;
    const { log, file } = this.daemon;
    log.write(
      "reloaded",
      `restarted on ${file}: changed ${changes.map(describeChange).join(" | ")}`,
    );
  }

  /** The spare takes over, unless the supervisor has had the signal too or has gone: then we stop. */
  terminate(signal: string): void {
    this.#signal = signal;
    if (!this.#link.send({ type: "terminated" })) this.ending.resolve({ signal });
  }

  readdress(task: () => void): void {
    this.#reconfigure(task, "names").catch((error) => this.daemon.reportBug(error));
  }

  saveCheckpoint(): void {
    this.#link.send({ type: "memo", memo: this.daemon.checkpoint });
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
    this.#introduce();
  }

  message(message: ToDaemon, fds: number[]): void {
    switch (message.type) {
      case "outlook":
        this.status = message.status;
        if (!this.#supervisorExits) this.#supervisor = message.restarting ? "restarting" : "steady";
        this.daemon.agent.host.stats.counters.log_lines_dropped += message.droppedLines;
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
        if (message.leaving) this.#supervisor = "reporting-failure";
        return this.#refuseRestart(message.problem, message.usage);
      case "farewell":
        if (!this.#supervisorExits) this.#supervisor = "leaving";
        return;
      case "stop":
        return this.ending.resolve(message);
    }
  }

  malformed(error: SystemError): void {
    this.daemon.log.write("internal_error", error.message);
  }

  closed(): void {
    this.status = ORPHANED;
    const link = this.#link;
    const complain = (): void => {
      if (this.#link === link) this.daemon.log.write("supervisor_lost", ORPHANED.problem!);
    };
    if (this.#supervisorExits) this.daemon.clock.after(NEXT_SUPERVISOR_WAIT, complain);
    else complain();
    this.#refuseRestart(ORPHANED.problem!, false);
    if (this.#signal) this.ending.resolve({ signal: this.#signal });
  }

  get #supervisorExits(): boolean {
    return this.#supervisor === "leaving" || this.#supervisor === "reporting-failure";
  }

  /** Settles once the supervisor has been sent the new config, so that no crash can lose it. */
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
      this.saveCheckpoint();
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

  /** Gives the supervisor, the first one or a later one, all that it keeps for the next daemon. */
  #introduce(): void {
    const { batched: { descriptors, tcp, poller }, checkpoint: memo, running } = this.daemon;
    const told = this.#supervisor === "reporting-failure";
    this.#supervisor = "steady";
    this.#link.listen(poller, this);
    sendDescriptors(this.#link, new Map([...descriptors.claimed, [CONFIG, this.#config]]));
    this.#link.send({ type: "active", version: LINK_VERSION, memo, log: running.config.log, told });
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

  /**
   * Sends the rest of the state, and stops reading packets. The successor confirms on the feed that
   * it has taken over, so the hand-over survives the supervisor's death. If the feed closes instead,
   * the successor has failed, and this daemon goes on.
   */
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
