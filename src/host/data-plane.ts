/** What the forwarder and the devices under it agree on: a packet, and where it leaves. */

import type { Address, Family } from "../wire/address.ts";
import { NO_NONCE } from "../wire/data-header.ts";
import type { Prefix } from "../wire/prefix.ts";

/** The outer TOS byte, where the socket does not tell it. */
export const UNKNOWN_TOS = -1;

/** A route this short counts as a default: a VPN replaces that by two halves or a few more. */
export const LONGEST_DEFAULT = 3;

/** The destination is on one of the machine's links, or behind a gateway. */
export type KernelRoute = "connected" | "routed";

/** Where packets leave. The bytes are valid only during a call. */
export interface DataPlane {
  /**
   * Sends the IP packet at `ip` in a LISP header. The outer TTL and TOS are the inner ones. What has
   * a nonce is for a peer: it keeps its order, and the system reports if its port is closed. A tunnel
   * probe has one too, but goes the way of the packets for a locator.
   */
  encapsulate(packet: Packet, to: Address, nonce: number): void;
  /** The service address that packets for a locator leave from, if not from an RLOC. */
  serviceSource?(to: Address): Address | undefined;
  /** An agent has answered a tunnel check at `rloc`, which holds for `lifetime`; with 0, it has gone. */
  noteAgent?(rloc: Address, lifetime: number): void;
  /** Hands a packet to the kernel, for the site. Only with a TUN device. */
  deliver?(packet: Packet): void;
  /** Like `deliver`, for native forwarding, where that differs. */
  sendNatively?(packet: Packet): void;
  /** What the kernel has for `destination` beside a default route, whatever its instance. */
  routeFor?(destination: Prefix): KernelRoute | undefined;
  /** Whether the router has the address `host`, as seen from the instance of `host`. */
  isRouterAddress?(host: Prefix): boolean;
  /** The router's own address in the site of `instance`, from which it sends ICMP errors. */
  addressInSite?(instance: number, family: Family): Address | undefined;
}

/** An IP packet on its way. The packet path reuses one of these. */
export interface Packet {
  bytes: Uint8Array;
  ip: number;
  length: number;
  instance: number;
  flow: number;
  /** The xTR or peer that sent it; undefined for the TUN device. */
  sender: Address | undefined;
  fromPeer: boolean;
  /** The nonce that it came with. */
  nonce: number;
}

/** All of `bytes` as a packet from the site, in instance 0. */
export function packetOf(bytes: Uint8Array): Packet {
  return {
    bytes,
    ip: 0,
    length: bytes.length,
    instance: 0,
    flow: 0,
    sender: undefined,
    fromPeer: false,
    nonce: NO_NONCE,
  };
}

/** A copy of `packet` around other bytes. */
export function withBytes(packet: Packet, bytes: Uint8Array): Packet {
  const { instance, flow, sender, fromPeer, nonce } = packet;
  return { bytes, ip: 0, length: bytes.length, instance, flow, sender, fromPeer, nonce };
}
