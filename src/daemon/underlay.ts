/** The daemon's side of the RLOC network: its sockets, and the `Host` that the roles get. */

import type { Agent } from "../agent/agent.ts";
import type { Config } from "../config/schema.ts";
import type { Settings } from "../config/settings.ts";
import type { UnderlayStatus } from "../control/status.ts";
import type { DataPlane } from "../host/data-plane.ts";
import type { Host } from "../host/host.ts";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { KernelWatch } from "../io/linux/netlink/kernel-watch.ts";
import { isLocalAddress } from "../io/linux/netlink/routes.ts";
import type { RealClock } from "../io/real-clock.ts";
import { BatchedNetwork } from "../io/sockets/batched/batched-network.ts";
import type { Network } from "../io/sockets/network.ts";
import { openNetwork } from "../io/sockets/open-network.ts";
import { isAmong } from "../wire/address.ts";
import { since } from "../control/rows.ts";
import { realHost } from "./real-host.ts";
import type { AgentReceiver } from "./receiver.ts";
import type { Troubles } from "./troubles.ts";

export interface UnderlayParts extends Pick<Host, "stats" | "log"> {
  readonly clock: RealClock;
  readonly receiver: AgentReceiver;
  readonly troubles: Troubles;
}

export class Underlay {
  readonly network: Network;
  readonly host: Host;
  readonly plane: DataPlane;
  /** Only with the batched sockets. */
  readonly watch: KernelWatch | undefined;
  readonly #receiver: AgentReceiver;

  private constructor(config: Config, settings: Settings, parts: UnderlayParts, network: Network) {
    const { clock, stats, log, receiver } = parts;
    this.network = network;
    this.#receiver = receiver;
    this.host = realHost({ clock, stats, log }, network, settings.network, config.mtu);
    this.plane = { encapsulate: network.encapsulate.bind(network) };
    if (network instanceof BatchedNetwork) this.watch = new KernelWatch(network.poller, clock);
  }

  /** Throws a `SystemError`. With `held`, it reads nothing before `start`. */
  static async open(
    config: Config,
    settings: Settings,
    parts: UnderlayParts,
    held?: Descriptors,
  ): Promise<Underlay> {
    const { clock, receiver } = parts;
    const needsLibc = config.tun && "[tun]";
    const network = await openNetwork(
      config.io,
      clock,
      settings.network,
      receiver,
      needsLibc,
      held,
    );
    return new Underlay(config, settings, parts, network);
  }

  /** Reads for `agent`, which starts in the same turn of the event loop. Throws a `SystemError`. */
  start(agent: Agent): void {
    this.apply(agent.settings);
    this.watch?.start();
    if (this.network instanceof BatchedNetwork) this.network.start();
    this.#receiver.agent = agent;
  }

  /** After a reload. */
  apply({ etr: { database } }: Pick<Settings, "etr">): void {
    const { serviceAddresses } = this.host;
    if (serviceAddresses.length === 0 || !(this.network instanceof BatchedNetwork)) return;
    // A decapsulation filter knows a site by its locators.
    const locators = database.flatMap(({ locators }) => locators.addresses());
    this.network.encapsulateFrom(serviceAddresses.filter((each) => isAmong(locators, each)));
  }

  status(): UnderlayStatus {
    const { clock, mtu, serviceAddresses } = this.host;
    return {
      io: this.network.kind,
      mtu,
      multicast_last_seen: since(clock.now(), this.#receiver.groupHeardAt),
      service_addresses: serviceAddresses
        .map((address) => ({ address: `${address}`, present: isLocalAddress(address) })),
    };
  }

  async close(): Promise<void> {
    this.#receiver.agent = undefined;
    this.watch?.stop();
    await this.network.close();
  }
}
