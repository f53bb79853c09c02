/**
 * An agent in a process: opens what the config names, starts, and stops or hands over.
 *
 * The `Agent` is protocol code without IO. This folder gives it a real `Host`: `underlay.ts` has
 * the sockets, `router/` the TUN devices and the kernel's routes, and `snapshot-store.ts` the state
 * files. `control/` and `web/` let people ask it.
 *
 * The host changes under a running daemon, so watchers read it again and again: `host/` the uplinks
 * and the firewall, and `process/` names, descriptors and the clock. A watcher repairs what it can,
 * and reports the rest to `health.ts`, which decides on readiness.
 *
 * A daemon's life is `open`, `start`, and then `stop` or `leave`. Under a supervisor, a spare is
 * opened long before it starts, and must not disturb the active daemon until then.
 */

import { Agent } from "../agent/agent.ts";
import type { StateTransfer } from "../agent/state-transfer.ts";
import { settingsInUse } from "../config/names.ts";
import { rolesOf, type Settings } from "../config/settings.ts";
import { answer, type ControlledDaemon } from "../control/answers.ts";
import { mtuProblems } from "../control/health/process.ts";
import { openControl } from "../control/listener.ts";
import { verdictOn } from "../control/problems.ts";
import { API_VERSION } from "../control/protocol.ts";
import { seconds, since } from "../control/rows.ts";
import type { ControlServer } from "../control/server.ts";
import type { Facts, Status } from "../control/status-fields.ts";
import { statusOf } from "../control/status.ts";
import { Stats } from "../host/stats.ts";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { retire } from "../io/linux/listeners.ts";
import { RealClock } from "../io/real-clock.ts";
import type { BatchedNetwork } from "../io/sockets/batched/batched-network.ts";
import { Health } from "./health.ts";
import { Log } from "./log.ts";
import { grantedPermissions } from "./permissions.ts";
import { ReservingReceiver } from "./process/descriptor-reserve.ts";
import { Housekeeping } from "./process/housekeeping.ts";
import type { NameService } from "./process/name-service.ts";
import { leaveMovedServers } from "./process/names.ts";
import { linkMtuOf } from "./real-host.ts";
import { Reloader } from "./reloader.ts";
import { Router } from "./router/router.ts";
import type { RunningConfig } from "./running-config.ts";
import { SnapshotStore } from "./snapshot-store.ts";
import type { DaemonCheckpoint, Supervision } from "./supervision.ts";
import { Underlay } from "./underlay.ts";
import { VERSION } from "./version.ts";
import type { MetricsServer } from "./web/server.ts";

export class Daemon implements ControlledDaemon {
  readonly clock: RealClock = new RealClock((error) => this.reportBug(error));
  readonly log: Log;
  readonly file: string;
  readonly health: Health;
  readonly reloader: Reloader;
  running: RunningConfig;
  /** Present if a supervisor has started this daemon. */
  supervision: Supervision | undefined;

  readonly #stats = new Stats();
  readonly #receiver: ReservingReceiver;
  readonly #housekeeping: Housekeeping;
  #settings: Settings;
  #agent!: Agent;
  #underlay: Underlay | undefined;
  #control: ControlServer | undefined;
  #metrics: MetricsServer | undefined;
  #router: Router | undefined;
  #snapshots: SnapshotStore[] = [];
  #startedAt: number | undefined;

  private constructor(file: string, running: RunningConfig, names: NameService) {
    this.file = file;
    this.reloader = new Reloader(this, names);
    this.running = running;
    this.#settings = settingsInUse(file, running.config);
    this.log = new Log(this.clock, running.config.log, this.#stats);
    this.health = new Health({ stats: this.#stats, log: this.log.write });
    this.#receiver = new ReservingReceiver(this.log, (error) => this.reportBug(error));
    this.#housekeeping = new Housekeeping(this, this.#receiver.reserve, names);
  }

  /**
   * Throws a `ConfigError` or a `SystemError`, and then leaves nothing open. With the supervisor's
   * `store` of descriptors, the active daemon is not disturbed, and nothing is read before `start`.
   * Without a store, call `start` at once.
   */
  static async open(
    file: string,
    running: RunningConfig,
    names: NameService,
    store?: Descriptors,
  ): Promise<Daemon> {
    const daemon = new Daemon(file, running, names);
    try {
      await daemon.#open(store);
    } catch (error) {
      await daemon.close();
      throw error;
    }
    return daemon;
  }

  /** Throws a `SystemError`, or else calls `onSuccess` before it logs the start. */
  start(transfer?: StateTransfer, checkpoint?: DaemonCheckpoint, onSuccess?: () => void): void {
    const { config } = this.running;
    const agent = this.#agent;
    const { wallClock } = this.#housekeeping;
    wallClock.start(checkpoint?.steadyBoot);
    if (this.#router) this.#router.start(this.#settings, checkpoint, transfer?.newConfig === false);
    else Router.clearAfter(checkpoint);
    this.#underlay!.start(agent);
    onSuccess?.();
    this.#startedAt = this.clock.now();
    const roles = rolesOf(config).join(", ") || "no role";
    const place = `${config.rloc.join(" and ")} (${roles}); control socket ${this.#control!.path}`;
    this.log.write("started", `itr-agent ${VERSION} runs on ${place}`);
    this.reloader.warn();
    const { state_dir, cache: { snapshot_interval } } = config;
    this.#snapshots = (state_dir ? agent.files : [])
      .map((file) => new SnapshotStore(agent.host, wallClock, file, state_dir!, snapshot_interval));
    agent.drain(checkpoint?.drained === true);
    if (transfer?.newConfig === false) this.reloader.problem = checkpoint?.reloadProblem;
    transfer?.settle();
    agent.server?.prepare();
    const inherited = transfer?.roles;
    for (const each of this.#snapshots) {
      const handedOver = agent.server?.tables.some(({ file }) => file === each.file)
        ? inherited?.server
        : inherited?.itr;
      each.start(!handedOver || checkpoint?.unread?.includes(each.file.name) === true);
      each.onChange = () => this.supervision?.saveCheckpoint();
    }
    if (transfer && checkpoint) this.#inherit(transfer);
    else agent.start();
    this.#housekeeping.review();
    const context = { clock: this.clock, poller: this.batched.poller };
    this.#metrics?.serve(this, context);
    this.#control!.serve(
      (request) => answer(this, request),
      context,
      (error) => this.reportBug(error),
    );
  }

  /** Stops reading the sockets, so that a successor gets all that arrives. */
  pause(): void {
    this.batched.poller.pause(true);
  }

  /** The successor has failed, and may have changed the device and the rules. */
  resume(): void {
    this.batched.start();
    this.#router?.resume();
  }

  /** `successor` has taken over, so nothing is withdrawn, removed or saved. */
  async leave(successor: number): Promise<void> {
    this.clock.halted = true;
    this.log.write("stopping", `daemon ${Deno.pid} has handed over to ${successor}`);
    await Promise.all([this.#control!.leave(), this.#metrics?.leave()]);
  }

  async stop(): Promise<void> {
    this.#agent.stop();
    this.#control!.unlink();
    await Promise.all([...this.#snapshots.map((each) => each.stop()), this.close()]);
    await this.#housekeeping.wallClock.save();
  }

  async close(): Promise<void> {
    this.#housekeeping.stop();
    this.#control?.close();
    this.#metrics?.close();
    // Removing many routes blocks for seconds, so the ETR's withdrawals must have left before.
    await this.#underlay?.finish();
    this.#router?.close();
    await this.#underlay?.close();
  }

  /**
   * Puts a config in force. It must have the present values of the keys that need a restart. The
   * promise resolves once a large registry has been brought in line, between packets.
   */
  apply(running: RunningConfig): Promise<void> {
    const { config } = running;
    const settings = settingsInUse(this.file, config);
    if (this.#startedAt !== undefined) {
      this.#router?.apply(settings);
      this.#underlay!.apply(settings);
    }
    leaveMovedServers(this.#agent, this.running, running);
    this.#agent.reconfigure(settings);
    this.log.configure(config.log);
    for (const each of this.#snapshots) each.interval = config.cache.snapshot_interval;
    [this.running, this.#settings] = [running, settings];
    return this.#agent.server?.settingsApplied ?? Promise.resolve();
  }

  review(): void {
    this.#housekeeping.review();
  }

  /** Counts and logs a bug of the agent, after which the daemon goes on. */
  reportBug(error: unknown): void {
    this.#stats.drops.internal_error++;
    this.log.bug(error);
  }

  get agent(): Agent {
    return this.#agent;
  }

  /** The network of a router, or of a daemon under a supervisor. */
  get batched(): BatchedNetwork {
    return this.#underlay!.network as BatchedNetwork;
  }

  get stopped(): boolean {
    return !this.#receiver.agent;
  }

  get paused(): boolean {
    return this.stopped || this.supervision !== undefined && this.batched.poller.paused;
  }

  get checkpoint(): DaemonCheckpoint {
    return {
      drained: this.#agent.drained,
      reloadProblem: this.reloader.problem,
      steadyBoot: this.#housekeeping.wallClock.steadyBoot,
      unread: this.#snapshots.filter(({ unread }) => unread).map(({ file }) => file.name),
      ...this.#router?.checkpoint,
    };
  }

  /** Resolves once the state files are in the tables. */
  get loaded(): Promise<unknown> {
    return Promise.all(this.#snapshots.map(({ loaded }) => loaded));
  }

  status(): Status {
    const now = this.clock.now();
    const [snapshots] = this.#snapshots;
    const failing = this.#snapshots.find(({ unread }) => unread) ??
      this.#snapshots.find(({ code }) => code === "state_file_unsaved") ??
      this.#snapshots.find(({ code }) => code);
    const { config, restartNeeded } = this.running;
    const { network } = this.#underlay!;
    const facts: Facts = {
      version: VERSION,
      api_version: API_VERSION,
      pid: Deno.pid,
      // A spare's time does not count.
      uptime: seconds(this.supervision ? now - this.#startedAt! : now),
      roles: rolesOf(config),
      permissions: grantedPermissions(),
      ...this.#underlay!.status(),
      snapshot: snapshots
        ? {
          path: snapshots.path,
          age: since(now, snapshots.savedAt),
          problem: failing?.problem ?? null,
          code: failing?.code ?? null,
        }
        : null,
      reload_problem: this.reloader.problem ?? null,
      restart_needed: restartNeeded,
      supervisor: this.supervision?.status ?? null,
      host_problems: this.health.hostProblems,
      ...statusOf(this.#agent),
    };
    const ofConfig = [...this.running.problems, ...mtuProblems(config, linkMtuOf(network))];
    return { ...verdictOn(facts, ofConfig), ...facts };
  }

  clearCache(): void {
    // The map-cache is the first file of an agent that has one.
    if (this.#agent.itr) this.#snapshots[0]?.cancelLoad();
    this.#agent.itr?.clearCache();
  }

  drain(on: boolean): void {
    if (on === this.#agent.drained) return;
    this.log.write("drain", on ? "draining" : "no longer drained");
    this.#agent.drain(on);
    this.supervision?.saveCheckpoint();
  }

  /** Nothing is awaited once the sockets are open: the first packet must find the agent started. */
  async #open(store?: Descriptors): Promise<void> {
    const { config } = this.running;
    const { clock, log, health } = this;
    const settings = this.#settings;
    this.#control = await openControl(
      config.control_socket,
      config.rloc[0],
      store,
      (message) => health.repaired(message),
    );
    this.#metrics = config.metrics &&
      new (await import("./web/server.ts")).MetricsServer(config.metrics.listen, store);
    // A spare's roles log nothing, since the active daemon has logged the same.
    const write: Log["write"] = (...entry) => this.#startedAt === undefined || log.write(...entry);
    const parts = { clock, stats: this.#stats, log: write, receiver: this.#receiver, health };
    const underlay = this.#underlay = await Underlay.open(config, settings, parts, store);
    underlay.host.wallTime = this.#housekeeping.wallClock.steady;
    const agent = this.#agent = new Agent(underlay.host, underlay.plane, settings);
    health.onChange = (impaired) => agent.impaired = impaired;
    const saveCheckpoint = (): void => this.supervision?.saveCheckpoint();
    this.#router = config.tun &&
      new Router(config.tun, { agent, underlay, health, saveCheckpoint });
  }

  #inherit(transfer: StateTransfer): void {
    const { planned, whole } = transfer;
    transfer.start();
    this.#control!.discardOthers(this.batched.descriptors);
    // An old metrics listener on a narrower address would take the clients for as long as an
    // earlier process has it open.
    retire(this.batched.descriptors, "metrics ");
    this.batched.descriptors.discard();
    const how = planned
      ? "in a hand-over"
      : whole
      ? "after a crash"
      : "after a crash, without all its state";
    this.log.write(
      "took_over",
      `daemon ${Deno.pid} has taken over ${how}; mappings: ${this.#agent.cache.size}`,
    );
  }
}
