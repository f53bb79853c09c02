/** Socket addresses and options, through libc. */

import {
  Address,
  type AddressBits,
  type Family,
  putAddress,
  putUint16,
  uint16At,
} from "../../wire/address.ts";
import { CONTROL_PORT } from "../../wire/types.ts";
import { bindError } from "../system-error.ts";
import { checked, CLOEXEC, errnoName, libc, NONBLOCK } from "./libc.ts";

export const AF = { unix: 1, 4: 2, 6: 10, netlink: 16 } as const;
export const SocketType = { stream: 1, datagram: 2, raw: 3, messages: 5 } as const;
export const Level = { ip: 0, socket: 1, tcp: 6, udp: 17, ipv6: 41 } as const;

export const MessageFlag = {
  dontWait: 0x40,
  errorQueue: 0x2000,
  noSignal: 0x4000,
  closeOnExec: 0x40000000,
} as const;

export const LOOPBACK_INDEX = 1;

export const Shutdown = { write: 1, both: 2 } as const;

/** The level and the name of each option. */
export const Option = {
  /** IP_FREEBIND, which applies to IPv6 sockets too. */
  freeBind: [Level.ip, 15],
  mtuDiscovery: [Level.ip, 10],
  reuseAddress: [Level.socket, 2],
  sendBuffer: [Level.socket, 7],
  receiveBuffer: [Level.socket, 8],
  reusePort: [Level.socket, 15],
  keepAlive: [Level.socket, 9],
  forceSendBuffer: [Level.socket, 32],
  forceReceiveBuffer: [Level.socket, 33],
  /** SO_BINDTOIFINDEX: the only link that the socket uses, or 0 for any. Since Linux 5.0. */
  boundLink: [Level.socket, 62],
  noDelay: [Level.tcp, 1],
  keepIdle: [Level.tcp, 4],
  keepInterval: [Level.tcp, 5],
  userTimeout: [Level.tcp, 18],
  md5: [Level.tcp, 32],
  addAoKey: [Level.tcp, 38],
  acceptZeroChecksum: [Level.udp, 102],
  segment: [Level.udp, 103],
  gro: [Level.udp, 104],
} as const;

/** IP_PMTUDISC_DONT, which clears DF, and IP_PMTUDISC_PROBE, which sets it and never fragments. */
export const MtuDiscovery = { fragment: 0, ownJudgement: 3 } as const;

/** The options that differ by family. `ttl`, `tos` and `source` are control message types. */
export const IpOption = {
  4: {
    tos: [Level.ip, 1],
    ttl: [Level.ip, 2],
    source: [Level.ip, 8],
    receiveErrors: [Level.ip, 11],
    receiveTtl: [Level.ip, 12],
    receiveTos: [Level.ip, 13],
    multicastTtl: [Level.ip, 33],
    join: [Level.ip, 35],
    leave: [Level.ip, 36],
    allGroups: [Level.ip, 49],
  },
  6: {
    tos: [Level.ipv6, 67],
    ttl: [Level.ipv6, 52],
    source: [Level.ipv6, 50],
    receiveErrors: [Level.ipv6, 25],
    receiveTtl: [Level.ipv6, 51],
    receiveTos: [Level.ipv6, 66],
    multicastTtl: [Level.ipv6, 18],
    join: [Level.ipv6, 20],
    leave: [Level.ipv6, 21],
    allGroups: [Level.ipv6, 29],
  },
} as const;

/**
 * The buffer size for UDP sockets. Without CAP_NET_ADMIN, net.core.rmem_max and wmem_max cap it.
 */
export const SOCKET_BUFFER = 8 << 20;

/** Room for a `sockaddr_in6`. The kernel takes a `sockaddr_in` of this length too. */
export const SOCKADDR_SIZE = 28;

export function putSockaddr(
  bytes: Uint8Array,
  at: number,
  address: AddressBits,
  port: number,
): void {
  bytes[at] = address.family === 4 ? AF[4] : AF[6];
  bytes[at + 1] = 0;
  putUint16(bytes, at + 2, port);
  if (address.family === 6) {
    bytes[at + 4] =
      bytes[at + 5] =
      bytes[at + 6] =
      bytes[at + 7] =
        0;
  }
  putAddress(bytes, at + (address.family === 4 ? 4 : 8), address);
}

export function sockaddr(address: AddressBits, port: number, scope = 0): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(SOCKADDR_SIZE);
  putSockaddr(bytes, 0, address, port);
  new DataView(bytes.buffer).setUint32(24, scope, true);
  return bytes;
}

/** A `sockaddr_un`. A name that starts with @ is in the abstract namespace. */
export function unixAddress(name: string): Uint8Array<ArrayBuffer> {
  return Uint8Array.of(AF.unix, 0, ...new TextEncoder().encode(name.replace(/^@/, "\0")));
}

export function addressIn(bytes: Uint8Array, at: number): Address {
  return bytes[at] === AF[4] ? Address.read(4, bytes, at + 4) : Address.read(6, bytes, at + 8);
}

/** Returns whether the kernel has accepted the option. */
export function setOption(
  fd: number,
  [level, name]: readonly [number, number],
  value: number | Uint8Array<ArrayBuffer>,
): boolean {
  const bytes = typeof value === "number" ? new Uint8Array(Int32Array.of(value).buffer) : value;
  return libc.setsockopt(fd, level, name, bytes, bytes.length) === 0;
}

/** The value of a numeric option, or -1 on failure. */
export function getOption(fd: number, [level, name]: readonly [number, number]): number {
  const value = Int32Array.of(-1);
  libc.getsockopt(fd, level, name, value, Uint32Array.of(value.byteLength));
  return value[0];
}

/** Whether a socket that is tied to a link can be untied again, which takes CAP_NET_RAW. */
export function canRebind(): boolean {
  const fd = newSocket(4, SocketType.datagram);
  const can = setOption(fd, Option.boundLink, LOOPBACK_INDEX) && setOption(fd, Option.boundLink, 0);
  libc.close(fd);
  return can;
}

export function newSocket(family: Family, type: number): number {
  return checked(libc.socket(AF[family], type | NONBLOCK | CLOEXEC, 0), "open a socket");
}

/** Closes the socket if it cannot be bound. */
export function bind(fd: number, what: string, address: Address, port: number, scope = 0): void {
  if (libc.bind(fd, sockaddr(address, port, scope), SOCKADDR_SIZE) === 0) return;
  const error = bindError(what, address, port, errnoName());
  libc.close(fd);
  throw error;
}

function localName(fd: number): Uint8Array {
  const name = new Uint8Array(SOCKADDR_SIZE);
  libc.getsockname(fd, name, Uint32Array.of(SOCKADDR_SIZE));
  return name;
}

export function localPort(fd: number): number {
  return uint16At(localName(fd), 2);
}

export function localAddress(fd: number): Address {
  return addressIn(localName(fd), 0);
}

/** Resets a TCP connection and discards its unsent data, even if another process has the socket. */
export function disconnect(fd: number): void {
  libc.connect(fd, new Uint8Array(SOCKADDR_SIZE), SOCKADDR_SIZE);
}

/** The address that the kernel would send to `to` from. Connecting a UDP socket sends nothing. */
export function sourceFor(to: Address): Address {
  const fd = newSocket(to.family, SocketType.datagram);
  try {
    checked(libc.connect(fd, sockaddr(to, CONTROL_PORT), SOCKADDR_SIZE), `reach ${to}`);
    return localAddress(fd);
  } finally {
    libc.close(fd);
  }
}

export function newUdpSocket(family: Family): number {
  const fd = newSocket(family, SocketType.datagram);
  if (!setOption(fd, Option.forceReceiveBuffer, SOCKET_BUFFER)) {
    setOption(fd, Option.receiveBuffer, SOCKET_BUFFER);
  }
  if (!setOption(fd, Option.forceSendBuffer, SOCKET_BUFFER)) {
    setOption(fd, Option.sendBuffer, SOCKET_BUFFER);
  }
  return fd;
}

/** A `struct ifreq` for the interface `name`. Its value starts at byte 16. */
export function interfaceRequest(name: string): DataView<ArrayBuffer> {
  const bytes = new Uint8Array(40);
  bytes.set(new TextEncoder().encode(name));
  return new DataView(bytes.buffer);
}
