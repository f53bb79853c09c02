/** `struct virtio_net_hdr`, which precedes each packet on a TUN device with offloads. */

export const VIRTIO_HEADER = 10;

/** Offsets. The 16-bit fields are little-endian. */
export const Virtio = {
  flags: 0,
  gsoType: 1,
  headerLength: 2,
  gsoSize: 4,
  checksumStart: 6,
  checksumOffset: 8,
} as const;

/** The checksum field holds only the pseudo-header's sum. */
export const NEEDS_CHECKSUM = 1;

export const Gso = { none: 0, tcp4: 1, tcp6: 4, udp: 5 } as const;

export const TcpFlag = { fin: 0x01, push: 0x08, ack: 0x10, cwr: 0x80 } as const;

/** Where the checksum lies in each transport header. */
export const TCP_CHECKSUM = 16;
export const UDP_CHECKSUM = 6;
export const UDP_HEADER = 8;
