/** The ICMP and ICMPv6 errors that a tunnel router sends. */

import { Address, isUnicast, uint16At } from "./address.ts";
import { Writer } from "./bytes.ts";
import {
  buildPacket,
  destinationOffset,
  familyAt,
  FRAGMENT_OFFSET,
  headerLength,
  Protocol,
  protocolAt,
  sourceOffset,
} from "./ip.ts";

/** Type and code, by family. */
const ERRORS = {
  tooBig: { 4: [3, 4], 6: [2, 0] },
  timeExceeded: { 4: [11, 0], 6: [3, 0] },
  unreachable: { 4: [3, 1], 6: [1, 0] },
} as const;

export type IcmpError = keyof typeof ERRORS;

/** ICMPv4 types that are errors themselves. */
const ICMP_ERROR_TYPES = [3, 4, 5, 11, 12];

/** How much of the packet fits in an error of 576 or 1280 bytes. */
const QUOTED_BYTES = { 4: 548, 6: 1232 } as const;

/** The bytes of an error's header, which the quoted packet follows. */
export const ICMP_HEADER = 8;

export function isIcmpError(bytes: Uint8Array, ip: number): boolean {
  const [protocol, type] = [protocolAt(bytes, ip), bytes[ip + headerLength(bytes, ip)]];
  return familyAt(bytes, ip) === 4
    ? protocol === Protocol.icmp && ICMP_ERROR_TYPES.includes(type)
    : protocol === Protocol.icmpv6 && type < 128;
}

/**
 * The error about `packet`, or undefined where RFC 1812 and RFC 4443 forbid one. Without a `sender`
 * of the packet's family it comes from the packet's destination, which the source has a route to.
 */
export function buildIcmpError(
  error: IcmpError,
  packet: Uint8Array,
  sender?: Address,
  mtu = 0,
): Uint8Array | undefined {
  const family = familyAt(packet, 0);
  const source = Address.read(family, packet, sourceOffset(packet, 0));
  const destination = Address.read(family, packet, destinationOffset(packet, 0));
  const icmp = family === 4 ? Protocol.icmp : Protocol.icmpv6;
  const isError = isIcmpError(packet, 0);
  const isLaterFragment = family === 4 && (uint16At(packet, 6) & FRAGMENT_OFFSET) !== 0;
  if (isError || isLaterFragment || !isUnicast(source) || !isUnicast(destination)) return undefined;

  const [type, code] = ERRORS[error][family];
  const body = new Writer().u8(type).u8(code).u16(0).u32(mtu)
    .raw(packet.subarray(0, QUOTED_BYTES[family])).finish();
  return buildPacket(sender ?? destination, source, icmp, body, 2);
}
