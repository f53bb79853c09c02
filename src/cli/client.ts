/** Sockets for the commands that speak LISP themselves. */

import { parseHost } from "../config/fields.ts";
import { addressOf, loadConfig } from "../config/load.ts";
import type { Config } from "../config/schema.ts";
import { networkOptions, settingsOf } from "../config/settings.ts";
import { realHost } from "../daemon/real-host.ts";
import { landmarksOf } from "../daemon/host/uplink-watch.ts";
import type { Host } from "../host/host.ts";
import { Stats } from "../host/stats.ts";
import { loadLibc } from "../io/linux/libc.ts";
import { sourceFor } from "../io/linux/socket-calls.ts";
import { RealClock } from "../io/real-clock.ts";
import type { Network, NetworkOptions, Receiver } from "../io/sockets/network.ts";
import { openNetwork } from "../io/sockets/open-network.ts";
import { Address } from "../wire/address.ts";
import { parseAddress, TextError } from "../wire/text.ts";
import { CONTROL_PORT } from "../wire/types.ts";

export interface ClientOptions {
  readonly source?: string;
  readonly port?: number;
  /** A config to take the source address, the port and the TCP keys from. */
  readonly config?: string;
  readonly timeout: number;
  readonly json?: boolean;
}

/** Ports of its own, so it can run beside a daemon. */
export interface Client extends AsyncDisposable {
  readonly host: Host;
  readonly network: Network;
  /** Each gets every datagram. */
  readonly listeners: Set<(bytes: Uint8Array, from: Address) => void>;
}

const KEEP_ALIVE = 25_000;
const EITHER_FAMILY = [Address.of(4, 0), Address.of(6, 0)];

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
  const clock = new RealClock(reportError);
  const network = await openNetwork(config?.io ?? "auto", clock, options, receiver);
  if (config) {
    const landmarks = landmarksOf(settingsOf("", config));
    network.review({ landmarks, locators: [], silent: [] });
  }
  const host = realHost({ clock, stats: new Stats(), log: ignore }, network, options);
  return { host, network, listeners, [Symbol.asyncDispose]: () => network.close() };
}

/** Finds the server that `name` means, and the addresses to ask it from. */
export async function locate(
  name: string,
  options: ClientOptions,
): Promise<{ address: Address; port: number; sources: Address[]; config?: Config }> {
  const config = options.config === undefined ? undefined : await loadConfig(options.config);
  const sources = options.source === undefined ? config?.rloc : [parseAddress(options.source)];
  const address = await addressOf(parseHost(name), sources ?? EITHER_FAMILY);
  const port = options.port ?? config?.control_port ?? CONTROL_PORT;
  const fitting = sources?.filter(({ family }) => family === address.family) ??
    [routedSource(address)];
  if (fitting.length === 0) {
    throw new TextError(`${address} cannot be reached from ${sources!.join(" or ")}`);
  }
  return { address, port, sources: fitting, config };
}

function routedSource(to: Address): Address {
  const obstacle = loadLibc();
  if (obstacle) {
    throw new TextError(`cannot choose a source address, since ${obstacle}; give --source`);
  }
  return sourceFor(to);
}
