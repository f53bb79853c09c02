/** What connection tracking knows a packet by, and how NAT changes that. Packets start at offset 0. */

import { Address, putAddress, putUint16, uint16At } from "./address.ts";
import { checksumField, fold, sumBytes } from "./checksum.ts";
import {
  destinationOffset,
  familyAt,
  FRAGMENT_OFFSET,
  headerLength,
  Protocol,
  protocolAt,
  setPacketLength,
  sourceOffset,
} from "./ip.ts";

export interface Tuple {
  readonly protocol: number;
  readonly source: Address;
  readonly destination: Address;
  /** In ICMP, both ports are the identifier. In a protocol without ports, both are 0. */
  readonly sourcePort: number;
  readonly destinationPort: number;
  /** Only of an ICMP query or its answer. */
  readonly icmpType?: number;
}

const [DCCP, UDP_LITE] = [33, 136];
const Extension = { hopByHop: 0, routing: 43, fragment: 44, destination: 60 };

/** Where each protocol that has ports keeps its Internet checksum. SCTP has a CRC instead. */
const CHECKSUM_AT = new Map<number, number | undefined>([
  [Protocol.tcp, 16],
  [Protocol.udp, 6],
  [DCCP, 6],
  [UDP_LITE, 6],
  [Protocol.sctp, undefined],
]);

/** Echo and timestamp: each type with its counterpart. */
const COUNTERPART: Record<number, Record<number, number | undefined> | undefined> = {
  [Protocol.icmp]: { 8: 0, 0: 8, 13: 14, 14: 13 },
  [Protocol.icmpv6]: { 128: 129, 129: 128 },
};

export function tupleOf(packet: Uint8Array): Tuple {
  const family = familyAt(packet, 0);
  const { protocol, at } = transportOf(packet);
  const bare = {
    protocol,
    source: Address.read(family, packet, sourceOffset(packet, 0)),
    destination: Address.read(family, packet, destinationOffset(packet, 0)),
    sourcePort: 0,
    destinationPort: 0,
  };
  if (at === undefined) return bare;
  if (CHECKSUM_AT.has(protocol)) {
    return { ...bare, sourcePort: uint16At(packet, at), destinationPort: uint16At(packet, at + 2) };
  }
  if (COUNTERPART[protocol]?.[packet[at]] === undefined) return bare;
  const id = uint16At(packet, at + 4);
  return { ...bare, sourcePort: id, destinationPort: id, icmpType: packet[at] };
}

/** Whether the transport header is missing, as in every fragment but the first. */
export function isHeadless(packet: Uint8Array): boolean {
  return transportOf(packet).at === undefined;
}

/** The tuple of an answer. */
export function inverse(tuple: Tuple): Tuple {
  const { protocol, icmpType } = tuple;
  return {
    protocol,
    source: tuple.destination,
    destination: tuple.source,
    sourcePort: tuple.destinationPort,
    destinationPort: tuple.sourcePort,
    icmpType: icmpType === undefined ? undefined : COUNTERPART[protocol]?.[icmpType],
  };
}

/** Equal for equal tuples. */
export function tupleKey(tuple: Tuple): string {
  const { protocol, source, sourcePort, destination, destinationPort, icmpType = "" } = tuple;
  return `${protocol} ${source} ${sourcePort} ${destination} ${destinationPort} ${icmpType}`;
}

/** Gives `packet` the addresses and ports of `to`. A checksum that was wrong stays wrong. */
export function translate(packet: Uint8Array, to: Tuple): void {
  const { protocol, at } = transportOf(packet);
  const isIcmp = at !== undefined && COUNTERPART[protocol]?.[packet[at]] !== undefined;
  const offset = isIcmp || protocol === Protocol.icmpv6 ? 2 : CHECKSUM_AT.get(protocol);
  const field = at === undefined || offset === undefined ? Infinity : at + offset;
  const hasChecksum = field + 2 <= packet.length;
  const [first, second] = [sourceOffset(packet, 0), destinationOffset(packet, 0)];
  const sum = (): number =>
    (protocol === Protocol.icmp ? 0 : sumBytes(packet, first, 2 * second - first)) +
    sumBytes(packet, at!, at! + 6);

  const before = hasChecksum ? fold(sum()) : 0;
  putAddress(packet, first, to.source);
  putAddress(packet, second, to.destination);
  setPacketLength(packet, 0, packet.length);
  if (!hasChecksum) return;
  if (isIcmp) putUint16(packet, at + 4, to.sourcePort);
  else if (CHECKSUM_AT.has(protocol)) {
    putUint16(packet, at!, to.sourcePort);
    putUint16(packet, at! + 2, to.destinationPort);
  }
  const old = uint16At(packet, field);
  if (old === 0 && protocol === Protocol.udp) return;
  putUint16(packet, field, checksumField((~old & 0xffff) + (~before & 0xffff) + sum()));
}

/** The protocol behind any extension headers, and where its first eight bytes are, if anywhere. */
function transportOf(packet: Uint8Array): { protocol: number; at?: number } {
  let protocol = protocolAt(packet, 0);
  let at = headerLength(packet, 0);
  if (familyAt(packet, 0) === 4) {
    if (uint16At(packet, 6) & FRAGMENT_OFFSET) return { protocol };
  } else {
    while (Object.values(Extension).includes(protocol) && at + 8 <= packet.length) {
      const isFragment = protocol === Extension.fragment;
      protocol = packet[at];
      if (isFragment && uint16At(packet, at + 2) >>> 3 !== 0) return { protocol };
      at += isFragment ? 8 : 8 + 8 * packet[at + 1];
    }
  }
  return at + 8 <= packet.length ? { protocol, at } : { protocol };
}
