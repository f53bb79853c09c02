/** A Linux TUN device with checksum and segmentation offloads. It vanishes with its last holder. */

import type { Packet } from "../../../host/data-plane.ts";
import { MAX_PACKET } from "../../../wire/ip.ts";
import { SystemError } from "../../system-error.ts";
import type { Arena } from "../arena.ts";
import type { Descriptors } from "../descriptors.ts";
import { CLOEXEC, cString, Errno, errno, errnoText, libc, NONBLOCK } from "../libc.ts";
import { attribute, CREATE, netlink, Request, u32 } from "../netlink/netlink.ts";
import type { Poller } from "../poller.ts";
import { AF, interfaceRequest, queryInterface } from "../socket-calls.ts";
import { Coalescer } from "./coalescer.ts";
import { segment } from "./segmenter.ts";
import { VIRTIO_HEADER } from "./virtio.ts";

export interface TunOptions {
  readonly name: string;
  readonly mtu: number;
  readonly offloads: boolean;
  /** The bytes are valid only during the call. */
  packet(bytes: Uint8Array, ip: number, end: number): void;
  dropped(reason: "malformed_packet" | "send_failed", count: number): void;
  /** Somebody has deleted the device. */
  lost(reason: string): void;
}

const READ_WRITE = 2;
const SET_INTERFACE = 0x400454ca;
const GET_INTERFACE = 0x800454d2;
const SET_OFFLOAD = 0x400454d0;

/** IFF_TUN, IFF_NO_PI and IFF_VNET_HDR */
const DEVICE_FLAGS = 0x5001;

const Offload = { checksum: 0x01, tcp: 0x06, udp: 0x60 } as const;
const LinkAttribute = { mtu: 4, queueLength: 13, byFamily: 26 } as const;
const Ipv4Setting = { rpFilter: 8, acceptLocal: 23 } as const;
const IFF_UP = 1;
const LOOSE = 2;
const HOST_SCOPE = 254;

/** The reverse-path filter, even a loose one, drops native packets from a device with no address. */
const DEVICE_ADDRESS = Uint8Array.of(169, 254, 43, 42);

const QUEUE_LENGTH = 4096;
const FRAME_SIZE = VIRTIO_HEADER + MAX_PACKET + 40;

/** One turn reads this many frames or bytes at most, so that the other direction keeps moving. */
const FRAMES_PER_TURN = 256;
const BYTES_PER_TURN = 512 << 10;

const NEEDS_CAPABILITY =
  "it needs CAP_NET_ADMIN; run as root, or add AmbientCapabilities=CAP_NET_ADMIN";

export class Tun {
  readonly index: number;

  readonly #arena: Arena;
  readonly #poller: Poller;
  readonly #options: TunOptions;
  #fd: number;
  readonly #frame: number;
  readonly #frameBytes: Uint8Array<ArrayBuffer>;
  readonly #coalescer: Coalescer;
  readonly #flush = (): void => this.#coalescer.flush();

  /** The device closes with `poller`. */
  constructor(arena: Arena, poller: Poller, descriptors: Descriptors, options: TunOptions) {
    this.#arena = arena;
    this.#poller = poller;
    this.#options = options;
    const fd = this.#fd = claimDevice(descriptors, options.name);
    poller.add(fd, () => this.#read());
    // The packet starts on a word boundary.
    this.#frame = arena.claim(16 + FRAME_SIZE) + 16 - VIRTIO_HEADER;
    this.#frameBytes = arena.from(this.#frame);
    this.#coalescer = new Coalescer(arena, (length, packets) => {
      if (libc.write(this.#fd, outgoing, length) < 0) options.dropped("send_failed", packets);
    });
    const outgoing = arena.from(this.#coalescer.frame);
    this.index = queryInterface(options.name, "index");
  }

  /** Sets the device up as configured. Until then it may be in a predecessor's use. */
  configure(): void {
    const { offloads } = this.#options;
    const offer = (bits: number): boolean =>
      offloads && libc.ioctlValue(this.#fd, SET_OFFLOAD, Offload.checksum | bits) === 0;
    if (!offloads) libc.ioctlValue(this.#fd, SET_OFFLOAD, 0);
    // UDP offload came with Linux 6.2.
    this.#coalescer.joinsUdp = offer(Offload.tcp | Offload.udp);
    this.#coalescer.joinsTcp = this.#coalescer.joinsUdp || offer(Offload.tcp);
    this.#bringUp();
  }

  deliver({ bytes, ip, length }: Packet): void {
    if (this.#coalescer.empty) this.#poller.defer(this.#flush);
    this.#coalescer.add(bytes, ip, length);
  }

  #read(): void {
    const { packet, dropped } = this.#options;
    const { batching } = this.#poller;
    for (let frames = 0, total = 0; frames < FRAMES_PER_TURN && total < BYTES_PER_TURN; frames++) {
      const length = libc.read(this.#fd, this.#frameBytes, FRAME_SIZE);
      if (length < 0) {
        if (errno() === Errno.EAGAIN) return;
        const why = errnoText();
        this.#poller.remove(this.#fd);
        this.#fd = -1;
        return this.#options.lost(`${this.#options.name} has gone: ${why}`);
      }
      total += length;
      batching.took(length);
      if (!segment(this.#arena, this.#frame, this.#frame + length, packet)) {
        dropped("malformed_packet", 1);
      }
      if (batching.single) this.#poller.flush();
    }
  }

  #bringUp(): void {
    const { name, mtu } = this.#options;
    const ipv4 = attribute(
      1,
      attribute(Ipv4Setting.rpFilter, u32(LOOSE)),
      attribute(Ipv4Setting.acceptLocal, u32(1)),
    );
    const error = netlink(
      Request.newLink,
      0,
      ...[0, this.index, IFF_UP, IFF_UP].map(u32),
      attribute(LinkAttribute.mtu, u32(mtu)),
      attribute(LinkAttribute.queueLength, u32(QUEUE_LENGTH)),
      attribute(LinkAttribute.byFamily, attribute(AF[4], ipv4)),
    ) || netlink(
      Request.newAddress,
      CREATE,
      Uint8Array.of(AF[4], 32, 0, HOST_SCOPE),
      u32(this.index),
      attribute(2, DEVICE_ADDRESS),
    );
    if (error === 0 || error === Errno.EEXIST) return;
    const why = error === Errno.EPERM ? NEEDS_CAPABILITY : errnoText(error);
    throw new SystemError(`cannot set up ${name}: ${why}`);
  }
}

/** The descriptor of a device that somebody has deleted is of no use. */
function claimDevice(descriptors: Descriptors, name: string): number {
  const claim = (): number => descriptors.claim(`tun ${name}`, () => createDevice(name));
  const fd = claim();
  if (libc.ioctl(fd, GET_INTERFACE, new Uint8Array(interfaceRequest("").buffer)) === 0) return fd;
  libc.close(fd);
  return claim();
}

function createDevice(name: string): number {
  const fd = libc.open(cString("/dev/net/tun"), READ_WRITE | NONBLOCK | CLOEXEC);
  if (fd < 0) {
    const why = errno() === Errno.ENOENT
      ? "it does not exist; load the tun module, or pass the device into the container"
      : `${errnoText()}; [tun] needs access to it (usually mode 0666), and CAP_NET_ADMIN`;
    throw new SystemError(`cannot open /dev/net/tun: ${why}`);
  }
  const request = interfaceRequest(name);
  request.setUint16(16, DEVICE_FLAGS, true);
  if (libc.ioctl(fd, SET_INTERFACE, new Uint8Array(request.buffer)) === 0) return fd;
  const code = errno();
  libc.close(fd);
  const taken = code === Errno.EBUSY || code === Errno.EINVAL;
  const why = code === Errno.EPERM
    ? NEEDS_CAPABILITY
    : taken
    ? "another device or process has that name; change tun.name"
    : errnoText(code);
  throw new SystemError(`cannot create the TUN device ${name}: ${why}`);
}
