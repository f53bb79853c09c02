/** The LISP data header (RFC 9300 section 5.3), read and written in place. */

import { type Family, int32At, putInt32 } from "./address.ts";
import { setPacketLength } from "./ip.ts";
import { udpOverhead } from "./types.ts";

export const DATA_HEADER = 8;

/** Stands for a clear N bit. */
export const NO_NONCE = -1;

export const MAX_NONCE = 0xffffff;

/** The data header holds 24 bits of an instance ID. */
export const MAX_DATA_INSTANCE = 0xffffff;

/** What probes a peer's data port: an IPv4 header from and to 0.0.0.0, with no next header. */
export const PEER_PROBE: Uint8Array = Uint8Array.fromHex(
  "4500001400000000403b7ab00000000000000000",
);

/** A tunnel check is a `PEER_PROBE` padded with zeros to at least this size. */
export const SMALLEST_TUNNEL_PROBE = 24;

const NONCE_BIT = 0x80;
const INSTANCE_BIT = 0x08;
const KEY_BITS = 0x03;

/** The largest packet that fits in a tunnel over `family`. */
export function tunnelMtu(mtu: number, family: Family): number {
  return mtu - udpOverhead(family) - DATA_HEADER;
}

export function nonceAt(bytes: Uint8Array, at: number): number {
  return bytes[at] & NONCE_BIT ? int32At(bytes, at) & MAX_NONCE : NO_NONCE;
}

/** Whether the whole IP packet behind the header at `at`, of `length` bytes, is a `PEER_PROBE`. */
export function isPeerProbe(bytes: Uint8Array, at: number, length: number): boolean {
  return length === PEER_PROBE.length && int32At(bytes, at + DATA_HEADER + 16) === 0 &&
    nonceAt(bytes, at) !== NO_NONCE;
}

export function tunnelProbe(size: number): Uint8Array {
  const packet = new Uint8Array(size);
  packet.set(PEER_PROBE);
  setPacketLength(packet, 0, size);
  return packet;
}

/** Whether the IP packet at `ip`, which has come or will go with a nonce, is a `tunnelProbe`. */
export function isTunnelProbe(bytes: Uint8Array, ip: number, length: number): boolean {
  return length >= SMALLEST_TUNNEL_PROBE && bytes[ip] === PEER_PROBE[0] &&
    int32At(bytes, ip + 16) === 0;
}

export function instanceAt(bytes: Uint8Array, at: number): number {
  return bytes[at] & INSTANCE_BIT ? int32At(bytes, at + 4) >>> 8 : 0;
}

/** Whether the KK bits say that the payload is encrypted. */
export function isEncrypted(bytes: Uint8Array, at: number): boolean {
  return (bytes[at] & KEY_BITS) !== 0;
}

export function putDataHeader(
  bytes: Uint8Array,
  at: number,
  instance: number,
  nonce: number,
): void {
  putInt32(bytes, at, nonce === NO_NONCE ? 0 : NONCE_BIT << 24 | nonce);
  putInt32(bytes, at + 4, instance << 8);
  if (instance !== 0) bytes[at] |= INSTANCE_BIT;
}

const ECN_BITS = 3;
const Ecn = { notCapable: 0, capable1: 1, capable0: 2, congested: 3 } as const;

/**
 * The inner TOS byte after decapsulation: the outer DSCP, and ECN by RFC 6040 section 4.2.
 * Returns -1 when congestion was marked on a packet that cannot carry the mark: drop it.
 */
export function decapsulatedTos(inner: number, outer: number): number {
  const innerEcn = inner & ECN_BITS;
  const outerEcn = outer & ECN_BITS;
  if (innerEcn === Ecn.notCapable && outerEcn === Ecn.congested) return -1;
  const takeOuter = outerEcn === Ecn.congested ||
    outerEcn === Ecn.capable1 && innerEcn === Ecn.capable0;
  return outer & ~ECN_BITS | (takeOuter ? outerEcn : innerEcn);
}
