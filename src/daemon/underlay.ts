/** The daemon's side of the RLOC network: its sockets, and the `Host` that the roles get. */

import type { Agent } from "../agent/agent.ts";
import type { Config } from "../config/schema.ts";
import type { Settings } from "../config/settings.ts";
import { since } from "../control/rows.ts";
import type { UnderlayStatus } from "../control/status-fields.ts";
import type { DataPlane } from "../host/data-plane.ts";
import type { Host } from "../host/host.ts";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { canAllocate, libc } from "../io/linux/libc.ts";
import { KernelWatch, nowOrNextRound } from "../io/linux/netlink/kernel-watch.ts";
import { isLocalAddress } from "../io/linux/netlink/routes.ts";
import type { RealClock } from "../io/real-clock.ts";
import { BatchedNetwork, inheritsRloc } from "../io/sockets/batched/batched-network.ts";
import type { Network } from "../io/sockets/network.ts";
import { openNetwork } from "../io/sockets/open-network.ts";
import { waitForRloc } from "../io/sockets/uplinks/presence.ts";
import { setMemoryTrial } from "../table/columns.ts";
import type { Health } from "./health.ts";
import { FirewallWatch } from "./host/firewall.ts";
import { LossWatch } from "./host/loss-watch.ts";
import { UplinkWatch } from "./host/uplink-watch.ts";
import { realHost } from "./real-host.ts";
import type { AgentReceiver } from "./receiver.ts";

const MAX_LISTED_PATHS = 64;

export interface UnderlayParts extends Pick<Host, "stats" | "log"> {
  readonly clock: RealClock;
  readonly receiver: AgentReceiver;
  readonly health: Health;
}

export class Underlay {
  readonly network: Network;
  readonly host: Host;
  readonly plane: DataPlane;
  /** Only with the batched sockets. The watch's first listener brings `host` up to date. */
  readonly watch: KernelWatch | undefined;
  readonly #receiver: AgentReceiver;
  readonly #uplinks: UplinkWatch;
  readonly #firewall: FirewallWatch;
  #losses: LossWatch | undefined;

  private constructor(config: Config, settings: Settings, parts: UnderlayParts, network: Network) {
    const { clock, stats, log, receiver, health } = parts;
    this.network = network;
    this.#receiver = receiver;
    this.host = realHost({ clock, stats, log }, network, settings.network, config.mtu);
    this.plane = { encapsulate: network.encapsulate.bind(network) };
    if (network instanceof BatchedNetwork) {
      this.plane.serviceSource = network.serviceSource.bind(network);
      this.plane.noteAgent = network.noteAgent.bind(network);
      this.watch = new KernelWatch(network.poller, clock);
    }
    const review = (): void => this.#uplinks.review();
    // The watch rests between its rounds, and an RLOC's return should not wait for that rest twice.
    const poke = (): void => {
      if (!(network instanceof BatchedNetwork && network.poller.paused)) review();
      this.watch?.poke();
    };
    this.#uplinks = new UplinkWatch(this.host, network, health, config.tun !== undefined, poke);
    this.#uplinks.configure(settings);
    this.watch?.listeners.push(review);
    this.#firewall = new FirewallWatch(clock, config, settings, health);
  }

  /** Throws a `SystemError`. With a `store`, no socket is read before `start`. */
  static async open(
    config: Config,
    settings: Settings,
    parts: UnderlayParts,
    store?: Descriptors,
  ): Promise<Underlay> {
    const { clock, receiver } = parts;
    const needsLibc = config.tun && "[tun]";
    if (!inheritsRloc(settings.network, store)) await waitForRloc(config.rloc);
    const network = await openNetwork(
      config.io,
      clock,
      settings.network,
      receiver,
      needsLibc,
      store,
    );
    if (libc) setMemoryTrial(canAllocate);
    return new Underlay(config, settings, parts, network);
  }

  /**
   * Begins to read for `agent`, which must start in this turn of the event loop. Throws a
   * `SystemError`.
   */
  start(agent: Agent): void {
    this.watch?.start();
    if (this.network instanceof BatchedNetwork) this.network.start();
    if (this.watch) this.#firewall.start();
    this.#uplinks.start(agent);
    this.#receiver.agent = agent;
    this.#losses = new LossWatch(agent, this.#receiver);
  }

  /** Call it after a reload. */
  apply(settings: Settings): void {
    nowOrNextRound(() => this.#uplinks.configure(settings));
    this.#firewall.settings = settings;
  }

  status(): UnderlayStatus {
    const { network, host: { clock, mtu, serviceAddresses } } = this;
    const paths = network instanceof BatchedNetwork
      ? network.uplinks.paths.narrow(MAX_LISTED_PATHS)
      : [];
    return {
      io: this.network.kind,
      mtu,
      rlocs: network.rlocs.all.map(({ address, state, link, mtu }) => (
        { address: `${address}`, state, interface: link ?? null, mtu }
      )),
      path_mtus: paths.map(({ to, mtu }) => ({ address: `${to}`, mtu })),
      steady_losses: this.#losses?.steady ?? [],
      multicast_last_seen: since(clock.now(), this.#receiver.groupHeardAt),
      service_addresses: serviceAddresses
        .map((address) => ({ address: `${address}`, present: isLocalAddress(address) })),
    };
  }

  /** Takes no more messages, and lets the connections send what they have. */
  async finish(): Promise<void> {
    this.#receiver.agent = undefined;
    this.#uplinks.stop();
    this.#losses?.stop();
    this.#firewall.stop();
    this.watch?.stop();
    if (this.network instanceof BatchedNetwork) await this.network.finish();
  }

  /** Call `finish` first. */
  close(): Promise<void> {
    return this.network.close();
  }
}
