/** Turns what a TUN device with offloads delivers into ordinary packets, in place. */

import { int32At, putInt32, putUint16, uint16At } from "../../../wire/address.ts";
import { checksumField, fold, pseudoHeaderSum, sumView } from "../../../wire/checksum.ts";
import { familyAt, Protocol, setPacketLength } from "../../../wire/ip.ts";
import type { Arena } from "../arena.ts";
import {
  Gso,
  NEEDS_CHECKSUM,
  TCP_CHECKSUM,
  TcpFlag,
  UDP_CHECKSUM,
  UDP_HEADER,
  Virtio,
  VIRTIO_HEADER,
} from "./virtio.ts";

/** The bytes are valid only during the call. With `follows`, the last packet was of the same frame. */
export type PacketHandler = (bytes: Uint8Array, ip: number, end: number, follows: boolean) => void;

/** The ECN bit of the GSO type changes nothing here. */
const GSO_TYPE_MASK = 0x7f;

/**
 * Hands over each packet of the frame at `start`, and returns false if the frame makes no sense.
 * The headers of each segment overwrite the end of the one before, so `emit` must not keep a packet.
 */
export function segment(
  { bytes, view }: Arena,
  start: number,
  end: number,
  emit: PacketHandler,
): boolean {
  let ip = start + VIRTIO_HEADER;
  const type = bytes[start + Virtio.gsoType] & GSO_TYPE_MASK;
  const ipHeader = view.getUint16(start + Virtio.checksumStart, true);
  if (type === Gso.none) {
    if (bytes[start + Virtio.flags] & NEEDS_CHECKSUM) {
      const field = ip + ipHeader + view.getUint16(start + Virtio.checksumOffset, true);
      if (field + 2 > end) return false;
      putUint16(bytes, field, checksumField(sumView(view, ip + ipHeader, end)));
    }
    emit(bytes, ip, end, false);
    return true;
  }

  const tcp = type !== Gso.udp;
  const size = view.getUint16(start + Virtio.gsoSize, true);
  const transportHeader = tcp ? (bytes[ip + ipHeader + 12] >>> 4) * 4 : UDP_HEADER;
  const headers = ipHeader + transportHeader;
  if (size === 0 || ipHeader < 20 || tcp && transportHeader < 20 || ip + headers >= end) {
    return false;
  }
  const protocol = tcp ? Protocol.tcp : Protocol.udp;
  const flags = bytes[ip + ipHeader + 13];
  for (let first = true;; first = false) {
    const transport = ip + ipHeader;
    const stop = Math.min(ip + headers + size, end);
    const field = transport + (tcp ? TCP_CHECKSUM : UDP_CHECKSUM);
    setPacketLength(bytes, ip, stop - ip);
    if (!tcp) putUint16(bytes, transport + 4, stop - transport);
    else {
      bytes[transport + 13] = flags & ~(first ? 0 : TcpFlag.cwr) &
        ~(stop === end ? 0 : TcpFlag.fin | TcpFlag.push);
    }
    putUint16(bytes, field, fold(pseudoHeaderSum(bytes, ip, protocol, stop - transport)));
    putUint16(bytes, field, checksumField(sumView(view, transport, stop)));
    emit(bytes, ip, stop, !first);
    if (stop === end) return true;

    bytes.copyWithin(ip + size, ip, ip + headers);
    ip += size;
    if (familyAt(bytes, ip) === 4) putUint16(bytes, ip + 4, uint16At(bytes, ip + 4) + 1);
    if (tcp) putInt32(bytes, ip + ipHeader + 4, int32At(bytes, ip + ipHeader + 4) + size | 0);
  }
}
