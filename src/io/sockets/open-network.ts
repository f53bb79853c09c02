/** Chooses the kind of sockets. */

import type { Descriptors } from "../linux/descriptors.ts";
import { loadLibc } from "../linux/libc.ts";
import type { RealClock } from "../real-clock.ts";
import { SystemError } from "../system-error.ts";
import { BatchedNetwork } from "./batched/batched-network.ts";
import type { Network, NetworkOptions, Receiver } from "./network.ts";

export type IoMode = "auto" | "batched" | "portable";

/**
 * `needsLibc` names a setting that the portable sockets cannot serve. `inherited` descriptors need
 * the batched sockets, and are not read until `BatchedNetwork.start`.
 */
export async function openNetwork(
  mode: IoMode,
  clock: RealClock,
  options: NetworkOptions,
  receiver: Receiver,
  needsLibc?: string,
  inherited?: Descriptors,
): Promise<Network> {
  const libcProblem = mode === "portable" ? 'io is "portable"' : loadLibc();
  if (!libcProblem) return await BatchedNetwork.open(clock, options, receiver, inherited);
  const demand = options.tcpAuth.length > 0
    ? "[[tcp_auth]]"
    : options.serviceAddresses.length > 0
    ? "service_address"
    : needsLibc ?? (mode === "batched" ? 'io = "batched"' : undefined);
  if (demand) throw new SystemError(`${demand} needs Linux's C library, but ${libcProblem}`);
  const { PortableNetwork } = await import("./portable/portable-network.ts");
  return await PortableNetwork.open(clock, options, receiver);
}
