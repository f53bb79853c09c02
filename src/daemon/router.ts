/** The router role's side of the system: the TUN device and the routes that lead into it. */

import type { Config } from "../config/schema.ts";
import type { Host } from "../host/host.ts";
import { readSysctl } from "../io/linux/libc.ts";
import { PolicyRoutes } from "../io/linux/policy-routes.ts";
import { Tun, type TunOptions } from "../io/linux/tun/tun.ts";
import type { BatchedNetwork } from "../io/sockets/batched/batched-network.ts";
import { SystemError } from "../io/system-error.ts";
import type { Address, Family } from "../wire/address.ts";
import { tunnelMtu } from "../wire/data-header.ts";
import type { Prefix } from "../wire/prefix.ts";

/** Linux switches IPv6 off on a device with a smaller MTU. */
export const MIN_IPV6_MTU = 1280;

const FORWARDING: Record<Family, string> = {
  4: "net.ipv4.ip_forward",
  6: "net.ipv6.conf.all.forwarding",
};

/** The sysctls that keep the kernel from forwarding for `prefixes`. `loadLibc` must have succeeded. */
export function forwardingOff(prefixes: readonly Prefix[]): string[] {
  return [...new Set(prefixes.map(({ family }) => FORWARDING[family]))]
    .filter((name) => readSysctl(name.replaceAll(".", "/")) === "0");
}

/** The largest packet that fits in a tunnel from each of `rlocs`. */
export function innerMtu(mtu: number, rlocs: readonly Address[]): number {
  return Math.min(...rlocs.map(({ family }) => tunnelMtu(mtu, family)));
}

export class Router {
  readonly tun: Tun;
  readonly #host: Host;
  readonly #mtu: number;
  readonly #routes: PolicyRoutes | undefined;

  /** The device closes with `network`. */
  constructor(
    host: Host,
    network: BatchedNetwork,
    settings: NonNullable<Config["tun"]>,
    { packet, lost }: Pick<TunOptions, "packet" | "lost">,
  ) {
    this.#host = host;
    this.#mtu = settings.mtu ??
      innerMtu(host.mtu, host.rlocs);
    this.tun = new Tun(network.arena, network.poller, network.descriptors, {
      name: settings.name,
      mtu: this.#mtu,
      offloads: settings.offloads,
      packet,
      lost,
      dropped: (reason, count) => host.stats.drops[reason] += count,
    });
    this.#routes = settings.routes
      ? new PolicyRoutes(settings, this.tun.index, [...host.rlocs, ...host.serviceAddresses])
      : undefined;
  }

  /** Routes the traffic from `prefixes` into the device. */
  route(prefixes: readonly Prefix[]): void {
    if (this.#mtu < MIN_IPV6_MTU && prefixes.some(({ family }) => family === 6)) {
      throw new SystemError(
        `the tunnel's MTU is ${this.#mtu}, and IPv6 needs ${MIN_IPV6_MTU}; raise the MTU of the RLOC's interface`,
      );
    }
    this.#routes?.set(prefixes);
    for (const name of forwardingOff(prefixes)) {
      this.#host.log(
        "setup_warning",
        `the kernel does not forward the site's packets; set ${name}=1`,
      );
    }
  }

  close(): void {
    this.#routes?.clear();
  }
}
