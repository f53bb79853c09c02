/** The `Host` of a real process. */

import type { Clock } from "../host/clock.ts";
import type { Host, Uplinks } from "../host/host.ts";
import type { Stats } from "../host/stats.ts";
import { randomInt32 } from "../io/random.ts";
import type { Network, NetworkOptions, PathMtu } from "../io/sockets/network.ts";
import type { Address } from "../wire/address.ts";

/** `mtu` takes the place of the links' MTUs. A path that takes less than its link still counts. */
export function realHost(
  parts: { clock: Clock; stats: Stats; log: Host["log"] },
  network: Network,
  options: NetworkOptions,
  mtu?: number,
): Host {
  return {
    ...parts,
    rlocs: options.rlocs,
    serviceAddresses: options.serviceAddresses,
    controlPort: network.controlPort,
    get mtu(): number {
      return mtu ?? network.rlocs.mtu;
    },
    uplinks: new RealUplinks(network, mtu),
    hasAddress: network.hasAddress.bind(network),
    random: randomInt32,
    wallTime: Date.now,
    send: network.send.bind(network),
    connect: network.connect.bind(network),
  };
}

/** Undefined with the portable sockets, which only assume an MTU. */
export function linkMtuOf(network: Network): number | undefined {
  return network.kind === "portable" ? undefined : network.rlocs.mtu;
}

class RealUplinks implements Uplinks {
  readonly #network: Network;
  readonly #mtu: number | undefined;

  constructor(network: Network, mtu: number | undefined) {
    this.#network = network;
    this.#mtu = mtu;
  }

  get live(): readonly Address[] {
    return this.#network.rlocs.live;
  }

  sourceFor(to: Address): Address {
    return this.#network.sourceFor(to);
  }

  pathMtu(to: Address): number {
    return this.#limit(this.#network.pathTo(to));
  }

  knownMtu(to: Address): number {
    const path = this.#network.knownPath(to);
    return path ? this.#limit(path) : this.#mtu ?? this.#network.rlocs.mtu;
  }

  #limit({ mtu, linkMtu }: PathMtu): number {
    if (this.#mtu === undefined) return mtu;
    return mtu < linkMtu ? Math.min(mtu, this.#mtu) : this.#mtu;
  }
}
