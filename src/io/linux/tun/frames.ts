/** Reads and writes the frames of TUN devices, with offloads. All devices share its two buffers. */

import type { Packet } from "../../../host/data-plane.ts";
import { MAX_PACKET } from "../../../wire/ip.ts";
import type { Arena } from "../arena.ts";
import { Errno, errno, libc } from "../libc.ts";
import type { Poller } from "../poller.ts";
import { Coalescer } from "./coalescer.ts";
import { type PacketHandler, segment } from "./segmenter.ts";
import { VIRTIO_HEADER } from "./virtio.ts";

export type DropHandler = (reason: "malformed_packet" | "send_failed", count: number) => void;

const SET_OFFLOAD = 0x400454d0;
const Offload = { checksum: 0x01, tcp: 0x06, udp: 0x60 } as const;

const FRAME_SIZE = VIRTIO_HEADER + MAX_PACKET + 40;

/** One turn reads this many frames or bytes at most, so that the other direction keeps moving. */
const FRAMES_PER_TURN = 256;
const BYTES_PER_TURN = 512 << 10;

export class Frames {
  readonly poller: Poller;

  readonly #arena: Arena;
  readonly #dropped: DropHandler;
  readonly #frame: number;
  readonly #frameBytes: Uint8Array<ArrayBuffer>;
  readonly #coalescer: Coalescer;
  /** The descriptor of the device that the coalescer's packets are for. */
  #fd = -1;

  constructor(arena: Arena, poller: Poller, dropped: DropHandler) {
    this.#arena = arena;
    this.poller = poller;
    this.#dropped = dropped;
    // The packet starts on a word boundary.
    this.#frame = arena.claim(16 + FRAME_SIZE) + 16 - VIRTIO_HEADER;
    this.#frameBytes = arena.from(this.#frame);
    this.#coalescer = new Coalescer(arena, (length, packets) => {
      if (libc.write(this.#fd, outgoing, length) < 0) dropped("send_failed", packets);
    });
    const outgoing = arena.from(this.#coalescer.frame);
  }

  /** The coalescer is shared, since all devices accept the same offloads. */
  setOffloads(fd: number, on: boolean): void {
    const offer = (bits: number): boolean =>
      on && libc.ioctlValue(fd, SET_OFFLOAD, Offload.checksum | bits) === 0;
    if (!on) libc.ioctlValue(fd, SET_OFFLOAD, 0);
    // UDP offload came with Linux 6.2.
    this.#coalescer.joinsUdp = offer(Offload.tcp | Offload.udp);
    this.#coalescer.joinsTcp = this.#coalescer.joinsUdp || offer(Offload.tcp);
  }

  write(fd: number, { bytes, ip, length }: Packet): void {
    if (this.#coalescer.empty) this.poller.defer(this.flush);
    else if (fd !== this.#fd) this.flush();
    this.#fd = fd;
    this.#coalescer.add(bytes, ip, length);
  }

  readonly flush = (): void => this.#coalescer.flush();

  /** Returns false if the device has gone. */
  read(fd: number, handler: PacketHandler): boolean {
    const { batching } = this.poller;
    for (let frames = 0, total = 0; frames < FRAMES_PER_TURN && total < BYTES_PER_TURN; frames++) {
      const length = libc.read(fd, this.#frameBytes, FRAME_SIZE);
      if (length < 0) return errno() === Errno.EAGAIN;
      total += length;
      batching.took(length);
      if (!segment(this.#arena, this.#frame, this.#frame + length, handler)) {
        this.#dropped("malformed_packet", 1);
      }
      if (batching.single) this.poller.flush();
    }
    return true;
  }
}
