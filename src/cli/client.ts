/** Sockets for the commands that speak LISP themselves. */

import type { Config } from "../config/schema.ts";
import { networkOptions, settingsOf } from "../config/settings.ts";
import { referenceDestinations } from "../daemon/host/uplink-watch.ts";
import { realHost } from "../daemon/real-host.ts";
import type { Host } from "../host/host.ts";
import { Stats } from "../host/stats.ts";
import { RealClock } from "../io/real-clock.ts";
import type { Network, NetworkOptions, Receiver } from "../io/sockets/network.ts";
import { openNetwork } from "../io/sockets/open-network.ts";
import type { Address } from "../wire/address.ts";

export interface ClientOptions {
  readonly source?: string;
  readonly port?: number;
  /** A config to take the source address, the port and the TCP keys from. */
  readonly config?: string;
  readonly timeout: number;
  readonly json?: boolean;
}

/** A client has ports of its own, so it can run beside a daemon. */
export interface Client extends AsyncDisposable {
  readonly host: Host;
  readonly network: Network;
  /** Each listener gets every datagram. */
  readonly listeners: Set<(bytes: Uint8Array, from: Address) => void>;
}

const KEEP_ALIVE = 25_000;

export async function openClient(
  rlocs: readonly Address[],
  config?: Config,
  port = 0,
): Promise<Client> {
  const base = config && networkOptions(config);
  const options: NetworkOptions = {
    rlocs,
    serviceAddresses: [],
    controlPort: port,
    listen: false,
    groups: base?.groups ?? [],
    groupInterface: base?.groupInterface,
    multicastTtl: base?.multicastTtl ?? 1,
    sourcePorts: 1,
    gso: false,
    tcpAuth: base?.tcpAuth ?? [],
    keepAlive: KEEP_ALIVE,
  };
  const listeners: Client["listeners"] = new Set();
  const ignore = (): void => {};
  const receiver: Receiver = {
    control: (bytes, from) => listeners.forEach((listener) => listener(bytes, from)),
    heardGroup: ignore,
    data: ignore,
    accepted: ignore,
    refused: ignore,
    sendFailed: ignore,
    warn: ignore,
  };
  const clock = new RealClock((error) => reportError(error));
  const network = await openNetwork(config?.io ?? "auto", clock, options, receiver);
  if (config) {
    const destinations = referenceDestinations(settingsOf("", config));
    network.review({ referenceDestinations: destinations, locators: [], silent: [] });
  }
  const host = realHost({ clock, stats: new Stats(), log: ignore }, network, options);
  return { host, network, listeners, [Symbol.asyncDispose]: () => network.close() };
}
