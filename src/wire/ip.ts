/** IPv4 and IPv6 headers, read and changed in place. `ip` is the offset of the header. */

import { type AddressBits, type Family, int32At, mix, putUint16, uint16At } from "./address.ts";
import { Writer } from "./bytes.ts";
import { checksumField, fold, pseudoHeaderSum, sumBytes } from "./checksum.ts";
import { Prefix } from "./prefix.ts";

export const Protocol = { icmp: 1, tcp: 6, udp: 17, icmpv6: 58, sctp: 132 } as const;

/** The most that a length field can say. */
export const MAX_PACKET = 65_535;

/** What every path can be expected to carry (RFC 791, RFC 8200 section 5). */
export const LEAST_MTU: Readonly<Record<Family, number>> = { 4: 576, 6: 1280 };

export const DONT_FRAGMENT = 0x4000;
const MORE_FRAGMENTS = 0x2000;
export const FRAGMENT_OFFSET = 0x1fff;

export function familyAt(bytes: Uint8Array, ip: number): Family {
  return bytes[ip] >>> 4 === 4 ? 4 : 6;
}

/** The length of the packet, or 0 unless a whole one lies before `end`. */
export function packetLength(bytes: Uint8Array, ip: number, end: number): number {
  if (end - ip < 20) return 0;
  const version = bytes[ip] >>> 4;
  if (version !== 4 && version !== 6) return 0;
  const header = headerLength(bytes, ip);
  const length = version === 4 ? uint16At(bytes, ip + 2) : 40 + uint16At(bytes, ip + 4);
  return header >= 20 && length >= header && length <= end - ip ? length : 0;
}

/** With IPv4 options; without IPv6 extension headers. */
export function headerLength(bytes: Uint8Array, ip: number): number {
  return familyAt(bytes, ip) === 4 ? (bytes[ip] & 15) * 4 : 40;
}

export function sourceOffset(bytes: Uint8Array, ip: number): number {
  return ip + (familyAt(bytes, ip) === 4 ? 12 : 8);
}

export function destinationOffset(bytes: Uint8Array, ip: number): number {
  return ip + (familyAt(bytes, ip) === 4 ? 16 : 24);
}

/** The address at offset `at` of the packet that begins at `ip`, as a host prefix. */
export function hostAt(bytes: Uint8Array, at: number, instance = 0, ip = 0): Prefix {
  return new Prefix(0, 4, 32).load(instance, familyAt(bytes, ip), bytes, at);
}

export function protocolAt(bytes: Uint8Array, ip: number): number {
  return bytes[ip + (familyAt(bytes, ip) === 4 ? 9 : 6)];
}

/** Whether it is an IPv4 fragment. IPv6 marks its fragments with a protocol number. */
export function isFragment(bytes: Uint8Array, ip: number): boolean {
  return familyAt(bytes, ip) === 4 &&
    (uint16At(bytes, ip + 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET)) !== 0;
}

export function ttlAt(bytes: Uint8Array, ip: number): number {
  return bytes[ip + (familyAt(bytes, ip) === 4 ? 8 : 7)];
}

export function setTtl(bytes: Uint8Array, ip: number, ttl: number): void {
  if (familyAt(bytes, ip) === 4) patchWord(bytes, ip, 8, ttl << 8 | bytes[ip + 9]);
  else bytes[ip + 7] = ttl;
}

/** DSCP and ECN: the IPv4 TOS byte or the IPv6 Traffic Class. */
export function tosAt(bytes: Uint8Array, ip: number): number {
  return familyAt(bytes, ip) === 4 ? bytes[ip + 1] : uint16At(bytes, ip) >>> 4 & 255;
}

export function setTos(bytes: Uint8Array, ip: number, tos: number): void {
  if (familyAt(bytes, ip) === 4) patchWord(bytes, ip, 0, bytes[ip] << 8 | tos);
  else putUint16(bytes, ip, uint16At(bytes, ip) & 0xf00f | tos << 4);
}

/** Changes one IPv4 header word by RFC 1624, so that a checksum that was wrong stays wrong. */
function patchWord(bytes: Uint8Array, ip: number, offset: number, value: number): void {
  const sum = (~uint16At(bytes, ip + 10) & 0xffff) + (~uint16At(bytes, ip + offset) & 0xffff);
  putUint16(bytes, ip + offset, value);
  putUint16(bytes, ip + 10, ~fold(sum + value));
}

/** Sets the packet's length and, in IPv4, recomputes the header checksum. */
export function setPacketLength(bytes: Uint8Array, ip: number, length: number): void {
  if (familyAt(bytes, ip) === 6) return putUint16(bytes, ip + 4, length - 40);
  putUint16(bytes, ip + 2, length);
  putUint16(bytes, ip + 10, 0);
  putUint16(bytes, ip + 10, ~sumBytes(bytes, ip, ip + headerLength(bytes, ip)));
}

/** Hashes the 5-tuple; for fragments and other protocols, the addresses (RFC 9300 section 12). */
export function flowHash(bytes: Uint8Array, ip: number, length: number): number {
  const first = sourceOffset(bytes, ip);
  const end = first + (familyAt(bytes, ip) === 4 ? 8 : 32);
  let hash = 0;
  for (let at = first; at < end; at += 4) hash = mix(hash, int32At(bytes, at));
  const protocol = protocolAt(bytes, ip);
  const header = headerLength(bytes, ip);
  const hasPorts = protocol === Protocol.tcp || protocol === Protocol.udp ||
    protocol === Protocol.sctp;
  if (hasPorts && length >= header + 4 && !isFragment(bytes, ip)) {
    hash = mix(hash + protocol | 0, int32At(bytes, ip + header));
  }
  return hash & 0x3fffffff;
}

/** A new packet. It fills in the transport checksum, `checksumAt` bytes into `payload`. */
export function buildPacket(
  source: AddressBits,
  destination: AddressBits,
  protocol: number,
  payload: Uint8Array,
  checksumAt: number,
): Uint8Array {
  const writer = new Writer();
  if (source.family === 4) writer.u32(0x45000000).u32(DONT_FRAGMENT).u8(64).u8(protocol).u16(0);
  else writer.u32(0x60000000).u16(0).u8(protocol).u8(64);
  const packet = writer.address(source).address(destination).raw(payload).finish();
  setPacketLength(packet, 0, packet.length);
  const pseudo = protocol === Protocol.icmp
    ? 0
    : pseudoHeaderSum(packet, 0, protocol, payload.length);
  const sum = pseudo + sumBytes(payload, 0, payload.length);
  putUint16(packet, packet.length - payload.length + checksumAt, checksumField(sum));
  return packet;
}

export function buildUdpPacket(
  source: AddressBits,
  sourcePort: number,
  destination: AddressBits,
  destinationPort: number,
  payload: Uint8Array,
): Uint8Array {
  const datagram = new Writer().u16(sourcePort).u16(destinationPort).u16(8 + payload.length).u16(0)
    .raw(payload).finish();
  return buildPacket(source, destination, Protocol.udp, datagram, 6);
}

/** Splits an IPv4 packet into near-equal fragments of at most `mtu` bytes (RFC 9300 section 7.1). */
export function fragment(packet: Uint8Array, mtu: number): Uint8Array[] {
  const header = headerLength(packet, 0);
  const bits = uint16At(packet, 6);
  const units = Math.ceil((packet.length - header) / 8);
  const step = Math.ceil(units / Math.ceil(units / (mtu - header >>> 3))) * 8;
  const fragments: Uint8Array[] = [];
  for (let at = header; at < packet.length; at += step) {
    const piece = new Writer().raw(packet.subarray(0, header))
      .raw(packet.subarray(at, at + step)).finish();
    const more = at + step < packet.length ? MORE_FRAGMENTS : 0;
    putUint16(piece, 6, bits + (at - header) / 8 | more);
    setPacketLength(piece, 0, piece.length);
    fragments.push(piece);
  }
  return fragments;
}
