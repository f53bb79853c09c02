/** Joins consecutive packets of one flow into one frame for a TUN device, as the kernel's GRO does. */

import { int32At, putUint16, uint16At } from "../../../wire/address.ts";
import { fold, pseudoHeaderSum, sumView } from "../../../wire/checksum.ts";
import {
  familyAt,
  headerLength,
  isFragment,
  MAX_PACKET,
  Protocol,
  protocolAt,
  setPacketLength,
} from "../../../wire/ip.ts";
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

const MAX_SEGMENTS = 64;

export class Coalescer {
  /** Where each frame starts in the arena. */
  readonly frame: number;
  /** The offloads that the device accepts. */
  joinsTcp = false;
  joinsUdp = false;

  readonly #arena: Arena;
  readonly #write: (length: number, packets: number) => void;
  readonly #ip: number;
  #length = 0;
  #count = 0;
  // Of the first packet:
  #tcp = false;
  #ipHeader = 0;
  #headers = 0;
  /** The payload size, or 0 when nothing may follow. */
  #size = 0;
  #addressSum = 0;

  /** `write` gets the length of the frame at `frame`, and the number of packets in it. */
  constructor(arena: Arena, write: (length: number, packets: number) => void) {
    this.#arena = arena;
    this.#write = write;
    // The packet starts on a word boundary.
    this.#ip = arena.claim(16 + MAX_PACKET) + 16;
    this.frame = this.#ip - VIRTIO_HEADER;
  }

  get empty(): boolean {
    return this.#count === 0;
  }

  /** Takes a whole IP packet. */
  add(bytes: Uint8Array, ip: number, length: number): void {
    const arena = this.#arena;
    if (this.#size > 0 && bytes === arena.bytes && this.#continues(ip, length)) {
      const payload = length - this.#headers;
      bytes.copyWithin(this.#ip + this.#length, ip + this.#headers, ip + length);
      this.#length += payload;
      const pushed = this.#tcp && (bytes[ip + this.#ipHeader + 13] & TcpFlag.push) !== 0;
      if (pushed) bytes[this.#ip + this.#ipHeader + 13] |= TcpFlag.push;
      if (++this.#count === MAX_SEGMENTS || payload < this.#size || pushed) this.flush();
      return;
    }
    this.flush();
    arena.put(this.#ip, bytes, ip, ip + length);
    this.#length = length;
    this.#count = 1;
    this.#size = this.#open();
  }

  flush(): void {
    const { bytes, view } = this.#arena;
    const { frame } = this;
    const count = this.#count;
    if (count === 0) return;
    bytes[frame + Virtio.flags] = count > 1 ? NEEDS_CHECKSUM : 0;
    bytes[frame + Virtio.gsoType] = Gso.none;
    view.setUint16(frame + Virtio.headerLength, 0, true);
    if (count > 1) {
      const ip = this.#ip;
      const field = this.#tcp ? TCP_CHECKSUM : UDP_CHECKSUM;
      const transportLength = this.#length - this.#ipHeader;
      const tcpType = familyAt(bytes, ip) === 4 ? Gso.tcp4 : Gso.tcp6;
      bytes[frame + Virtio.gsoType] = this.#tcp ? tcpType : Gso.udp;
      view.setUint16(frame + Virtio.headerLength, this.#headers, true);
      view.setUint16(frame + Virtio.gsoSize, this.#size, true);
      view.setUint16(frame + Virtio.checksumStart, this.#ipHeader, true);
      view.setUint16(frame + Virtio.checksumOffset, field, true);
      setPacketLength(bytes, ip, this.#length);
      if (!this.#tcp) putUint16(bytes, ip + this.#ipHeader + 4, transportLength);
      putUint16(bytes, ip + this.#ipHeader + field, fold(this.#addressSum + transportLength));
    }
    this.#count = this.#size = 0;
    this.#write(VIRTIO_HEADER + this.#length, count);
  }

  /** Reads the first packet's headers. Returns its payload size if others may join it, else 0. */
  #open(): number {
    const { bytes } = this.#arena;
    const ip = this.#ip;
    const protocol = protocolAt(bytes, ip);
    const ipHeader = this.#ipHeader = headerLength(bytes, ip);
    const tcp = this.#tcp = protocol === Protocol.tcp;
    if (!(tcp ? this.joinsTcp : protocol === Protocol.udp && this.joinsUdp)) return 0;
    if (familyAt(bytes, ip) === 4 && ipHeader !== 20 || isFragment(bytes, ip)) return 0;
    const transportHeader = tcp ? (bytes[ip + ipHeader + 12] >>> 4) * 4 : UDP_HEADER;
    if (tcp && (transportHeader < 20 || bytes[ip + ipHeader + 13] !== TcpFlag.ack)) return 0;
    this.#headers = ipHeader + transportHeader;
    return Math.max(0, this.#length - this.#headers);
  }

  /** Whether cutting the frame up again would give exactly this packet next. */
  #continues(ip: number, length: number): boolean {
    const { bytes } = this.#arena;
    const first = this.#ip;
    const at = this.#ipHeader;
    const payload = length - this.#headers;
    if (payload <= 0 || payload > this.#size || this.#length + payload > MAX_PACKET) return false;
    const sameFlow = at === 20
      ? this.#same(ip, 0, 2) && this.#same(ip, 6, 10) && this.#same(ip, 12, 24) &&
        uint16At(bytes, ip + 4) === (uint16At(bytes, first + 4) + this.#count & 0xffff)
      : this.#same(ip, 0, 4) && this.#same(ip, 6, 44);
    if (!sameFlow) return false;
    if (this.#tcp) {
      const next = int32At(bytes, first + at + 4) + this.#length - this.#headers | 0;
      const follows = int32At(bytes, ip + at + 4) === next &&
        bytes[ip + at + 12] === bytes[first + at + 12] &&
        (bytes[ip + at + 13] & ~TcpFlag.push) === TcpFlag.ack && this.#same(ip, at + 8, at + 12) &&
        this.#same(ip, at + 14, at + 16) && this.#same(ip, at + 18, this.#headers);
      if (!follows) return false;
    }
    if (this.#count === 1) {
      this.#addressSum = pseudoHeaderSum(bytes, first, protocolAt(bytes, first), 0);
      if (!this.#isIntact(first, this.#length)) return false;
    }
    return this.#isIntact(ip, length);
  }

  /** The kernel checks no checksum in a joined frame, so a damaged packet must be written alone. */
  #isIntact(ip: number, length: number): boolean {
    const { bytes, view } = this.#arena;
    const transport = ip + this.#ipHeader;
    const size = length - this.#ipHeader;
    if (this.#ipHeader === 20 && sumView(view, ip, transport) !== 0xffff) return false;
    const plainUdp = uint16At(bytes, transport + 4) === size &&
      uint16At(bytes, transport + UDP_CHECKSUM) !== 0;
    return (this.#tcp || plainUdp) &&
      fold(this.#addressSum + size + sumView(view, transport, ip + length)) === 0xffff;
  }

  /** Compares an even range of a packet with the first packet's. */
  #same(ip: number, start: number, end: number): boolean {
    const { view } = this.#arena;
    for (let at = start; at < end; at += 2) {
      if (view.getUint16(ip + at, true) !== view.getUint16(this.#ip + at, true)) return false;
    }
    return true;
  }
}
