/** A running agent: opens what its config names, reloads, and shuts down. */

import { Agent } from "../agent/agent.ts";
import { dispatch } from "../agent/dispatch.ts";
import { warningsOf } from "../config/checks.ts";
import { loadConfig } from "../config/load.ts";
import { keepFixed } from "../config/restart-keys.ts";
import type { Config } from "../config/schema.ts";
import { rolesOf, type Settings, settingsOf } from "../config/settings.ts";
import { ConfigError } from "../config/text.ts";
import { answer, type Controlled } from "../control/answers.ts";
import { defaultSocket, socketBeside } from "../control/protocol.ts";
import { seconds, since } from "../control/rows.ts";
import { ControlServer, SocketInUse } from "../control/server.ts";
import { type Status, statusOf } from "../control/status.ts";
import type { DataPlane } from "../host/data-plane.ts";
import { Stats } from "../host/stats.ts";
import { RealClock } from "../io/real-clock.ts";
import type { BatchedNetwork } from "../io/sockets/batched/batched-network.ts";
import type { Network, Receiver } from "../io/sockets/network.ts";
import { openNetwork } from "../io/sockets/open-network.ts";
import { SystemError } from "../io/system-error.ts";
import { isAmong } from "../wire/address.ts";
import { Log } from "./log.ts";
import { heldPermissions } from "./permissions.ts";
import { realHost } from "./real-host.ts";
import { Router } from "./router.ts";
import { SnapshotStore } from "./snapshot-store.ts";
import { VERSION } from "./version.ts";

export class Daemon implements Controlled {
  readonly clock: RealClock = new RealClock((error) => this.reportFault(error));
  readonly log: Log;
  /** Rejects when the daemon can no longer do its work. */
  readonly failure: PromiseWithResolvers<never> = Promise.withResolvers();
  readonly #file: string;
  readonly #stats = new Stats();
  readonly #closing = new AbortController();
  #config: Config;
  #agent!: Agent;
  #network: Network | undefined;
  #control: ControlServer | undefined;
  #router: Router | undefined;
  #snapshots: SnapshotStore[] = [];
  #groupHeardAt: number | undefined;
  #reloadProblem: string | undefined;
  #restartNeeded: string[] = [];

  private constructor(file: string, config: Config) {
    this.#file = file;
    this.#config = config;
    this.log = new Log(this.clock, config.log);
  }

  /** Throws a `ConfigError` or a `SystemError`, and then leaves nothing open. */
  static async start(file: string, config: Config): Promise<Daemon> {
    const settings = settingsOf(file, config);
    const daemon = new Daemon(file, config);
    try {
      await daemon.#open(settings);
    } catch (error) {
      await daemon.#close();
      throw error;
    }
    return daemon;
  }

  async stop(): Promise<void> {
    this.#agent.stop();
    await Promise.all([...this.#snapshots.map((each) => each.stop()), this.#close()]);
  }

  /** Applies the file again. If it is bad, that is logged and nothing changes. */
  async reload(): Promise<void> {
    const { write } = this.log;
    try {
      const config = await loadConfig(this.#file);
      const restartNeeded = keepFixed(this.#config, config);
      const settings = settingsOf(this.#file, config);
      if (this.#closing.signal.aborted) return;
      this.#route(settings);
      this.#agent.reconfigure(settings);
      this.log.configure(config.log);
      for (const each of this.#snapshots) each.interval = config.cache.snapshot_interval;
      [this.#config, this.#restartNeeded, this.#reloadProblem] = [config, restartNeeded, undefined];
    } catch (error) {
      if (!(error instanceof ConfigError || error instanceof SystemError)) throw error;
      this.#reloadProblem = error.message.replaceAll("\n", "; ");
      return write(
        "reload_failed",
        `reload failed, the running config stays: ${this.#reloadProblem}`,
      );
    }
    write("reloaded", `reloaded ${this.#file}`);
    if (this.#restartNeeded.length > 0) {
      write("restart_needed", `these changes need a restart: ${this.#restartNeeded.join(", ")}`);
    }
    this.#warn();
  }

  /** Counts and logs a fault of our own, after which the daemon goes on. */
  reportFault(error: unknown): void {
    this.#stats.drops.internal_error++;
    const text = error instanceof Error ? error.stack ?? error.message : `${error}`;
    this.log.write("internal_error", `internal error: ${text.replace(/\n\s*/g, " | ")}`);
  }

  get agent(): Agent {
    return this.#agent;
  }

  get ready(): boolean {
    return this.#agent.ready;
  }

  status(): Status {
    const now = this.clock.now();
    const [snapshots] = this.#snapshots;
    return {
      version: VERSION,
      pid: Deno.pid,
      uptime: seconds(now),
      roles: rolesOf(this.#config),
      io: this.#network!.kind,
      permissions: heldPermissions(),
      mtu: this.#agent.host.mtu,
      multicast_last_seen: since(now, this.#groupHeardAt),
      snapshot: snapshots
        ? {
          path: snapshots.path,
          age: since(now, snapshots.savedAt),
          problem: this.#snapshots.find(({ problem }) => problem)?.problem ?? null,
        }
        : null,
      reload_problem: this.#reloadProblem ?? null,
      restart_needed: this.#restartNeeded,
      ...statusOf(this.#agent),
    };
  }

  clearCache(): void {
    // The map-cache is the first file of an agent that has one.
    if (this.#agent.itr) this.#snapshots[0]?.cancelLoad();
    this.#agent.itr?.clearCache();
  }

  /** From the network on, nothing waits: what arrives first must find the agent started. */
  async #open(settings: Settings): Promise<void> {
    const config = this.#config;
    const { clock, log: { write: log } } = this;
    const control = this.#control = await this.#openControl();
    const metrics = config.metrics && await import("./metrics.ts");
    const needsLibc = config.tun && "[tun]";
    const network = this.#network = await openNetwork(
      config.io,
      clock,
      settings.network,
      this.#receiver(),
      needsLibc,
    );
    const host = realHost(
      { clock, stats: this.#stats, log },
      network,
      settings.network,
      config.mtu,
    );
    const plane: DataPlane = { encapsulate: network.encapsulate.bind(network) };
    const agent = this.#agent = new Agent(host, plane, settings);
    if (config.tun) {
      const { forwarder } = agent.itr!;
      const { tun } = this.#router = new Router(host, network as BatchedNetwork, config.tun, {
        packet: forwarder.fromSite.bind(forwarder),
        lost: (reason) => this.failure.reject(new SystemError(reason)),
      });
      plane.deliver = tun.deliver.bind(tun);
      this.#route(settings);
    }
    metrics?.serveMetrics(config.metrics!.listen, this, this.#closing.signal);
    const roles = rolesOf(config).join(", ") || "no role";
    log(
      "started",
      `itr-agent ${VERSION} runs on ${
        config.rloc.join(" and ")
      } (${roles}); control socket ${control.path}`,
    );
    this.#warn();
    const { state_dir, cache: { snapshot_interval } } = config;
    this.#snapshots = (state_dir ? agent.files : [])
      .map((file) => new SnapshotStore(host, file, state_dir!, snapshot_interval));
    for (const each of this.#snapshots) each.start();
    agent.start();
    control.serve((request) => answer(this, request), clock, (error) => this.reportFault(error));
  }

  /** Agents that share a machine and name no socket each get one of their own. */
  async #openControl(): Promise<ControlServer> {
    const { control_socket, rloc } = this.#config;
    try {
      return await ControlServer.open(control_socket ?? defaultSocket());
    } catch (error) {
      if (control_socket || !(error instanceof SocketInUse)) throw error;
      return await ControlServer.open(socketBeside(`${rloc[0]}`));
    }
  }

  #receiver(): Receiver {
    const { signal } = this.#closing;
    let open = true;
    signal.addEventListener("abort", () => open = false);
    return {
      control: (bytes, from, port) => {
        try {
          if (open) dispatch(this.#agent, bytes, from, port);
        } catch (error) {
          this.reportFault(error);
        }
      },
      data: (bytes, at, end, from, ttl, tos) => {
        if (open) this.#agent.itr!.forwarder.fromNetwork(bytes, at, end, from, ttl, tos);
      },
      heardGroup: (from) => {
        if (!isAmong(this.#config.rloc, from)) {
          this.#groupHeardAt = this.clock.now();
        }
      },
      accepted: (stream) => open ? this.#agent.acceptor.accept(stream) : stream.abort(),
      sendFailed: (to, reason) => {
        this.#stats.drops.send_failed++;
        this.log.write("send_failed", `cannot send to ${to}: ${reason}`);
      },
      warn: (message) => this.log.write("setup_warning", message),
    };
  }

  #route({ etr }: Settings): void {
    this.#router?.route(etr.database.map(({ eid }) => eid));
  }

  #warn(): void {
    for (const warning of warningsOf(this.#config)) this.log.write("setup_warning", warning);
  }

  async #close(): Promise<void> {
    this.#closing.abort();
    this.#router?.close();
    this.#control?.close();
    await this.#network?.close();
  }
}
