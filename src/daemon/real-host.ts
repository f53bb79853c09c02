/** The `Host` of a real process. */

import type { Clock } from "../host/clock.ts";
import type { Host } from "../host/host.ts";
import type { Stats } from "../host/stats.ts";
import { randomInt32 } from "../io/random.ts";
import type { Network, NetworkOptions } from "../io/sockets/network.ts";

export function realHost(
  parts: { clock: Clock; stats: Stats; log: Host["log"] },
  network: Network,
  options: NetworkOptions,
  mtu: number = network.mtu,
): Host {
  return {
    ...parts,
    rlocs: options.rlocs,
    serviceAddresses: options.serviceAddresses,
    controlPort: network.controlPort,
    mtu,
    random: randomInt32,
    wallTime: Date.now,
    send: network.send.bind(network),
    connect: network.connect.bind(network),
  };
}
