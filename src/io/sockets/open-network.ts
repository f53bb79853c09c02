/** Chooses the kind of sockets. */

import type { Descriptors } from "../linux/descriptors.ts";
import { loadLibc } from "../linux/libc.ts";
import type { RealClock } from "../real-clock.ts";
import { SystemError } from "../system-error.ts";
import { BatchedNetwork } from "./batched/batched-network.ts";
import type { Network, NetworkOptions, Receiver } from "./network.ts";

export type IoMode = "auto" | "batched" | "portable";

/**
 * `needsLibc` names a setting that the portable sockets cannot serve. With `held`, which needs the
 * batched ones, nothing is read until `BatchedNetwork.start`.
 */
export async function openNetwork(
  mode: IoMode,
  clock: RealClock,
  options: NetworkOptions,
  receiver: Receiver,
  needsLibc?: string,
  held?: Descriptors,
): Promise<Network> {
  const obstacle = mode === "portable" ? 'io is "portable"' : loadLibc();
  if (!obstacle) return await BatchedNetwork.open(clock, options, receiver, held);
  const demand = options.tcpAuth.length > 0
    ? "[[tcp_auth]]"
    : options.serviceAddresses.length > 0
    ? "service_address"
    : needsLibc ?? (mode === "batched" ? 'io = "batched"' : undefined);
  if (demand) throw new SystemError(`${demand} needs Linux's C library, but ${obstacle}`);
  const { PortableNetwork } = await import("./portable/portable-network.ts");
  return await PortableNetwork.open(clock, options, receiver);
}
