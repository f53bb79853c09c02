/**
 * All that protocol code may ask of the outside world: time, randomness, sockets, counters and the
 * log. The daemon hands in the real ones, and a test virtual ones.
 *
 * The other files of this folder are the mechanisms that every role shares, one of each: back-off
 * (backoff.ts), long jobs (jobs.ts), liveness (liveness.ts), the nonces that await a reply
 * (pending-requests.ts), fair queues (fair-queue.ts), rate limits (token-bucket.ts), Map-Replies
 * (replier.ts) and SMRs (solicit.ts).
 */

import { type Address, isAmong, isIpv4Mapped, isLoopback, ofFamily } from "../wire/address.ts";
import type { WireError } from "../wire/bytes.ts";
import { udpOverhead } from "../wire/types.ts";
import type { Clock } from "./clock.ts";
import type { LogEvent } from "./events.ts";
import type { Stats } from "./stats.ts";

/** The RLOCs and the paths from them, as they are just now. */
export interface Uplinks {
  /** The RLOCs that work, in their order. If none does, those that did last. */
  readonly live: readonly Address[];
  /** The RLOC that suits the way to `to`. */
  sourceFor(to: Address): Address;
  /** The largest IP packet that gets to `to` whole. Called for each data packet. */
  pathMtu(to: Address): number;
  /** Like `pathMtu` where that is known already, and else `Host.mtu`. */
  knownMtu(to: Address): number;
}

export interface Host {
  readonly clock: Clock;
  readonly stats: Stats;
  /** Our RLOCs, whether or not they work. The first is our identity. */
  readonly rlocs: readonly Address[];
  /** Addresses that we serve on, and share with other agents. We may not have them just now. */
  readonly serviceAddresses: readonly Address[];
  /** Every router of the domain uses this port. */
  readonly controlPort: number;
  /** The largest IP packet that an RLOC which works can send. It follows the routes. */
  readonly mtu: number;
  /** Without it, every RLOC works, the first of a family sends, and every path has `mtu`. */
  readonly uplinks?: Uplinks;
  /** Whether any link of the machine has `address`, for LISP or not. */
  hasAddress(address: Address): boolean;
  /** 32 unpredictable bits, signed. */
  random(): number;
  /** Milliseconds since 1970. */
  wallTime(): number;
  log(event: LogEvent, message: string): void;
  /**
   * Sends a datagram from the control port: of our address `from` if its family fits, or else of
   * the RLOC that suits the way. Failure is counted, not thrown.
   */
  send(message: Uint8Array, to: Address, port: number, from?: Address): void;
  /** Opens a TCP connection. Writes wait until it is up; failure arrives later as `closed`. */
  connect(to: Address, port: number): Stream;
}

/** A stream of bytes. Handlers are never called from inside these methods. */
export interface Channel {
  /** Bytes written that the system has not yet taken. */
  readonly backlog: number;
  handler: StreamHandler | undefined;
  write(bytes: Uint8Array): void;
  /** Sends the backlog, then closes. The handler hears nothing more. */
  close(): void;
  /** Closes at once. The handler hears nothing more. */
  abort(): void;
}

/** A TCP connection. */
export interface Stream extends Channel {
  readonly remote: Address;
  /**
   * Under a supervisor, the other end will not see it close for some seconds after this process has
   * ended, which gives the successor time to open its own.
   */
  outlive?(): void;
}

export interface StreamHandler {
  /** `bytes` is valid only during the call. */
  data(bytes: Uint8Array): void;
  /** The backlog has shrunk to zero. */
  drained?(): void;
  /** The other end will send no more. Without this method, the stream closes. */
  ended?(): void;
  closed(reason: string): void;
}

/** Control messages stay within Ethernet's MTU even where the first link has a larger one. */
const MAX_CONTROL_PACKET = 1500;

/** The bytes available to a control message for `to`. */
export function messageRoom(host: Host, to: Address): number {
  const mtu = host.uplinks?.knownMtu(to) ?? host.mtu;
  return Math.min(mtu, MAX_CONTROL_PACKET) - udpOverhead(to.family);
}

/** The RLOCs that work, or did last. */
export function liveRlocs(host: Host): readonly Address[] {
  return host.uplinks?.live ?? host.rlocs;
}

/** Whether we have an RLOC to send to `address` from. For the loopback network, it must be there. */
export function canReach({ rlocs }: Host, address: Address): boolean {
  if (isLoopback(address) && !rlocs.some(isLoopback) || isIpv4Mapped(address)) return false;
  return ofFamily(rlocs, address.family) !== undefined;
}

/** Whether what is sent to `address` may come to this agent. */
export function isOwn(host: Host, address: Address): boolean {
  return isAmong(host.rlocs, address) || isAmong(host.serviceAddresses, address);
}

/** Our address towards `to`: the one that it has asked on, or else the RLOC that suits the way. */
export function ownAddress(host: Host, to: Address, service?: Address): Address {
  if (service?.family === to.family) return service;
  return host.uplinks?.sourceFor(to) ?? ofFamily(host.rlocs, to.family)!;
}

/** A random 64-bit nonce. Never 0, which marks an announcement. */
export function randomNonce(host: Host): bigint {
  return BigInt(host.random() >>> 0) << 32n | BigInt(host.random() >>> 0) || 1n;
}

/** Between 75% and 100% of `period`, so that timers started together drift apart. */
export function jittered(host: Host, period: number): number {
  return period * (1 - (host.random() >>> 0) / 2 ** 34);
}

/** Counts and logs a message that could not be decoded. */
export function reportBadMessage(host: Host, from: Address, error: WireError): void {
  host.stats.drops[error.fault === "unknown_afi" ? "unknown_afi" : "malformed_message"]++;
  host.log("bad_message", `dropped a message from ${from}: ${error.message}`);
}
