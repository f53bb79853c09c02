/**
 * The agent's sockets, as the daemon sees them.
 *
 * A `Network` has a control socket, a data socket and a TCP listener on each RLOC and service
 * address, and passes what arrives to a `Receiver`. It also picks the RLOC and the link for each
 * destination, and follows the RLOCs as their addresses, links and routes come and go (`uplinks/`).
 *
 * There are two kinds. The batched sockets (`batched/`) call libc, move many packets in each system
 * call, and keep all packets in one buffer, so that forwarding allocates nothing. Each of their
 * descriptors has a name, under which a supervisor keeps it for the next daemon. The portable
 * sockets (`portable/`) use Deno's own calls, for systems where libc cannot be loaded.
 */

import type { DataPlane } from "../../host/data-plane.ts";
import type { Stream } from "../../host/host.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import { sleep } from "../real-clock.ts";
import type { RlocSet } from "./uplinks/rloc-set.ts";

/** Protects the TCP connections with the addresses in `peer`. */
export interface TcpAuth {
  readonly peer: Prefix;
  readonly method: "ao" | "md5";
  readonly algorithm: string;
  readonly sendId: number;
  readonly receiveId: number;
  /** A function, so that no log or JSON can show it. */
  secret(): Uint8Array;
}

export interface NetworkOptions {
  readonly rlocs: readonly Address[];
  /** Sockets are bound to these addresses whether or not the machine has them. */
  readonly serviceAddresses: readonly Address[];
  /** 0 lets the system choose. */
  readonly controlPort: number;
  /** Absent when no role forwards packets. */
  readonly dataPort?: number;
  /** Accept TCP connections on the control port. */
  readonly listen: boolean;
  readonly groups: readonly Address[];
  /** The link on which to join the groups, if not the RLOC's own. */
  readonly groupInterface?: string;
  readonly multicastTtl: number;
  readonly sourcePorts: number;
  readonly gso: boolean | "auto";
  readonly tcpAuth: readonly TcpAuth[];
  /** Milliseconds after which a TCP peer that has vanished is given up. */
  readonly keepAlive: number;
}

/** What the choice among RLOCs depends on. It changes while the sockets are open. */
export interface RoutingContext {
  /** The addresses that the config has the agent talk to. The routes there give an RLOC's MTU. */
  readonly referenceDestinations: readonly Address[];
  /** Our addresses that the database names. */
  readonly locators: readonly Address[];
  /** The RLOCs through which nothing answers. */
  readonly silent: readonly Address[];
}

export interface PathMtu {
  readonly mtu: number;
  /** The MTU of the path's first link. */
  readonly linkMtu: number;
}

export interface GroupState {
  readonly group: Address;
  /** The name of the link on which the group is joined, or should be. */
  readonly link: string | undefined;
  /** How often the group has been joined. */
  readonly joins: number;
  readonly problem:
    | "no such link"
    | "no link chosen"
    | "link down"
    | { refused: string }
    | undefined;
}

/** Bytes are valid only during a call. */
export interface Receiver {
  /** `service` is the message's destination, unless that is the only RLOC of its family. */
  control(bytes: Uint8Array, from: Address, port: number, service?: Address): void;
  /** A datagram has come through a group, which `status` reports. */
  heardGroup(from: Address): void;
  data(bytes: Uint8Array, at: number, end: number, from: Address, ttl: number, tos: number): void;
  accepted(stream: Stream): void;
  /** A packet with a nonce has drawn an ICMP error. */
  refused(to: Address): void;
  sendFailed(to: Address, reason: string): void;
  warn(message: string): void;
}

export interface Network extends DataPlane {
  readonly kind: "batched" | "portable";
  readonly rlocs: RlocSet;
  readonly groups: readonly GroupState[];
  /** The kernel drops IPv6 data packets whose UDP checksum is zero. */
  readonly dropsZeroChecksums?: boolean;
  /** The port that the control socket got. */
  readonly controlPort: number;
  /** Reads the state of the RLOCs afresh, and has the sockets follow it. */
  review(context: RoutingContext): void;
  /** Whether any link of the machine has `address`. */
  hasAddress(address: Address): boolean;
  /** The RLOC that a control message to `to` comes from. */
  sourceFor(to: Address): Address;
  /** Called for each data packet. */
  pathTo(to: Address): PathMtu;
  /** Like `pathTo`, but undefined for a destination that has not been looked up yet. */
  knownPath(to: Address): PathMtu | undefined;
  send(message: Uint8Array, to: Address, port: number, from?: Address): void;
  connect(to: Address, port: number): Stream;
  /** Waits a moment for unsent data to leave, then closes all sockets. */
  close(): Promise<void>;
}

/** How long a closing TCP connection may take to deliver its backlog. */
export const LINGER = 1000;
/** Like `LINGER`, for a connection whose other end has finished sending and only reads. */
export const HALF_CLOSED_LINGER = 30 * LINGER;
const LINGER_POLL = 5;

/** Assumed where the interface cannot be asked. */
export const ETHERNET_MTU = 1500;

/** How long a daemon that has handed over goes on answering the clients that it has. */
export const LEAVING_TIME = 200;

/** Whether `rloc` is the only one of its family. */
export function isAlone(rlocs: readonly Address[], rloc: Address): boolean {
  return rlocs.every((each) => each.family !== rloc.family || each.equals(rloc));
}

/** Waits while `busy`, up to `limit`. */
export async function linger(busy: () => boolean, limit = LINGER): Promise<void> {
  const deadline = performance.now() + limit;
  while (busy() && performance.now() < deadline) await sleep(LINGER_POLL);
}

/** The interface that has `address`. Linux gives all of 127/8 to the loopback one. */
export function interfaceOf(address: Address): Deno.NetworkInterfaceInfo | undefined {
  const text = address.family === 4 && address.w0 >>> 24 === 127 ? "127.0.0.1" : `${address}`;
  return Deno.networkInterfaces().find((each) => `${parseAddress(each.address)}` === text);
}
