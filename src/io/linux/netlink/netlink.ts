/** Requests to the kernel over netlink (netlink(7), rtnetlink(7)). */

import {
  Address,
  type AddressBits,
  addressWidth,
  type Family,
  putAddress,
} from "../../../wire/address.ts";
import { concatAll } from "../../../wire/bytes.ts";
import { SystemError } from "../../system-error.ts";
import { checked, CLOEXEC, Errno, errno, libc } from "../libc.ts";
import { AF, MessageFlag, setOption, SocketType } from "../socket-calls.ts";

export const Request = {
  newLink: 16,
  deleteLink: 17,
  getLink: 18,
  newAddress: 20,
  deleteAddress: 21,
  getAddress: 22,
  newRoute: 24,
  deleteRoute: 25,
  getRoute: 26,
  newRule: 32,
  deleteRule: 33,
  getRule: 34,
} as const;

// NLM_F_CREATE, NLM_F_REPLACE and NLM_F_DUMP
export const CREATE = 0x400;
export const REPLACE = 0x100;
export const DUMP = 0x300;

/** NETLINK_ROUTE and NETLINK_NETFILTER */
export const Bus = { route: 0, netfilter: 12 } as const;

/**
 * These mark our rules and routes, so that no others are ever deleted. `learned` is for the fence of
 * a site that the router has learned, which the next daemon takes over.
 */
export const Protocol = { steering: 142, learned: 143 } as const;

export const HEADER = 16;
/** NLM_F_REQUEST and NLM_F_ACK */
const [REQUEST, ACK] = [0x1, 0x4];

/** NLMSG_ERROR, which also acknowledges, and NLMSG_DONE. */
const LAST_MESSAGES: readonly number[] = [2, 3];

/** NLM_F_DUMP_INTR: the kernel's list changed during the dump, which may lack or repeat entries. */
const INTERRUPTED = 0x10;

/**
 * With these errors the kernel abandons a dump. Other errors mean that there is nothing to list.
 */
const BROKEN_OFF: readonly number[] = [Errno.EINTR, Errno.EAGAIN, Errno.ENOMEM, Errno.ENOBUFS];

const DUMP_TRIES = 20;

/** NETLINK_GET_STRICT_CHK, since Linux 4.20: the kernel applies the filters of a dump. */
const STRICT = [270, 12] as const;

/** The upper bits of an attribute's type are flags. */
const TYPE_MASK = 0x3fff;

const incoming = new Uint8Array(32 << 10);

/** The socket of each bus. Closing a netfilter socket can block for milliseconds, so they stay open. */
const sockets = new Map<number, number>();

export function u32(value: number): Uint8Array {
  return Uint8Array.of(value, value >>> 8, value >>> 16, value >>> 24);
}

/** The reverse of `u32`. */
export function u32At(bytes: Uint8Array, at = 0): number {
  return (bytes[at] | bytes[at + 1] << 8 | bytes[at + 2] << 16 | bytes[at + 3] << 24) >>> 0;
}

export function bytesOf(address: AddressBits): Uint8Array {
  const bytes = new Uint8Array(addressWidth(address.family) / 8);
  putAddress(bytes, 0, address);
  return bytes;
}

/** The reverse of `bytesOf`. The kernel leaves out an address of all zeros. */
export function addressFrom(family: Family, bytes?: Uint8Array): Address {
  return bytes ? Address.read(family, bytes, 0) : Address.of(family, 0);
}

/** The family that the first byte of a message names, if it is IP. */
export function familyOf(body: Uint8Array): Family | undefined {
  return body[0] === AF[4] ? 4 : body[0] === AF[6] ? 6 : undefined;
}

export function textFrom(bytes: Uint8Array): string {
  return new TextDecoder().decode(bytes.subarray(0, bytes.indexOf(0)));
}

export function attribute(type: number, ...parts: Uint8Array[]): Uint8Array {
  const value = concatAll(parts);
  const bytes = new Uint8Array(4 + value.length + 3 & ~3);
  bytes.set(u32(type << 16 | 4 + value.length));
  bytes.set(value, 4);
  return bytes;
}

/** The attributes of a message, from offset `at` on, by type. */
export function attributesOf(body: Uint8Array | undefined, at = 0): Map<number, Uint8Array> {
  const found = new Map<number, Uint8Array>();
  eachAttribute(body, at, (type, start, end) => found.set(type, body!.subarray(start, end)));
  return found;
}

/** The values of nested attributes that share a type. */
export function listOf(body: Uint8Array | undefined): Uint8Array[] {
  const found: Uint8Array[] = [];
  eachAttribute(body, 0, (_, start, end) => found.push(body!.subarray(start, end)));
  return found;
}

/** Gives `take` the type of each attribute from offset `at` on, and the bounds of its value. */
export function eachAttribute(
  body: Uint8Array | undefined,
  at: number,
  take: (type: number, start: number, end: number) => void,
): void {
  while (body && at + 4 <= body.length) {
    const length = Math.max(4, body[at] | body[at + 1] << 8);
    take((body[at + 2] | body[at + 3] << 8) & TYPE_MASK, at + 4, at + length);
    at += length + 3 & ~3;
  }
}

/** `parts` behind their header, as a request that the kernel answers only if it fails. */
export function messageOf(type: number, flags: number, ...parts: Uint8Array[]): Uint8Array {
  const message = concatAll([new Uint8Array(HEADER), ...parts]);
  message.set(u32(message.length));
  message.set(u32((flags | REQUEST) << 16 | type), 4);
  return message;
}

/** Like `messageOf`, for a request that is to be acknowledged. */
export function requestOf(type: number, flags: number, ...parts: Uint8Array[]): Uint8Array {
  return messageOf(type, flags | ACK, ...parts);
}

/** The messages that one read has given. */
export function* messagesIn(
  bytes: Uint8Array,
): Generator<[type: number, body: Uint8Array, interrupted: boolean]> {
  for (let at = 0; at + HEADER <= bytes.length;) {
    const length = Math.max(HEADER, u32At(bytes, at));
    const body = bytes.subarray(at + HEADER, at + length);
    yield [bytes[at + 4] | bytes[at + 5] << 8, body, (bytes[at + 6] & INTERRUPTED) !== 0];
    at += length + 3 & ~3;
  }
}

/** Sends one request and returns the kernel's error number, or 0. */
export function netlink(type: number, flags: number, ...parts: Uint8Array[]): number {
  return exchange(requestOf(type, flags, ...parts)).error;
}

/** The bodies of the messages that answer a query. */
export function netlinkQuery(type: number, flags: number, ...parts: Uint8Array[]): Uint8Array[] {
  return exchange(requestOf(type, flags, ...parts)).answers;
}

interface Outcome {
  readonly error: number;
  readonly answers: Uint8Array[];
}

/**
 * Sends `request` and waits for its end, or for `limit` answers. A dump that is not whole is
 * repeated. Throws a `SystemError`.
 */
export function exchange(
  request: Uint8Array,
  { bus = Bus.route as number, limit = Infinity } = {},
): Outcome {
  for (let tries = 0; tries < DUMP_TRIES; tries++) {
    const outcome = exchangeOnce(request, bus, limit);
    if (outcome) return outcome;
  }
  throw new SystemError(
    `cannot list the kernel's network state: ${DUMP_TRIES} listings in a row were interrupted`,
    { code: "EINTR", remedy: "try again when its links, addresses and firewall change less often" },
  );
}

/** Undefined for a dump that is not whole. */
function exchangeOnce(request: Uint8Array, bus: number, limit: number): Outcome | undefined {
  const isDump = (u32At(request, 4) >>> 16 & DUMP) === DUMP;
  const fd = sockets.get(bus) ?? openNetlink(bus);
  // A socket with unread answers cannot be used again.
  sockets.delete(bus);
  try {
    const answers: Uint8Array[] = [];
    checked(libc.send(fd, request, request.length, 0), "send to netlink");
    while (!isDump || answers.length < limit) {
      const end = checked(libc.read(fd, incoming, incoming.length), "read from netlink");
      for (const [type, body, interrupted] of messagesIn(incoming.subarray(0, end))) {
        if (interrupted) return undefined;
        if (LAST_MESSAGES.includes(type)) {
          sockets.set(bus, fd);
          const error = -u32At(body) | 0;
          const partial = isDump && error !== 0 &&
            (answers.length > 0 || BROKEN_OFF.includes(error));
          return partial ? undefined : { error, answers };
        }
        answers.push(body.slice());
      }
    }
    return { error: 0, answers };
  } finally {
    if (!sockets.has(bus)) libc.close(fd);
  }
}

/**
 * A job that lists what `request` asks for, and yields after each few hundred entries. A body is valid
 * only during `take`. An entry that changes meanwhile may be missing. Throws a `SystemError`.
 */
export function* listInSlices(
  request: Uint8Array,
  take: (body: Uint8Array) => void,
): Generator<void, void> {
  const fd = openNetlink(Bus.route);
  try {
    checked(libc.send(fd, request, request.length, 0), "send to netlink");
    for (;; yield) {
      const end = checked(libc.read(fd, incoming, incoming.length), "read from netlink");
      for (const [type, body] of messagesIn(incoming.subarray(0, end))) {
        if (!LAST_MESSAGES.includes(type)) take(body);
        else if (!BROKEN_OFF.includes(-u32At(body) | 0)) return;
        else throw new SystemError("the kernel has broken off a listing of its routes");
      }
    }
  } finally {
    libc.close(fd);
  }
}

/** Throws a `SystemError`. */
export function openNetlink(bus: number): number {
  const type = SocketType.raw | CLOEXEC;
  const fd = checked(libc.socket(AF.netlink, type, bus), "open a netlink socket");
  setOption(fd, STRICT, 1);
  return fd;
}

/**
 * Sends `messages` on a socket of the caller's. The kernel has handled them when the call returns.
 * Returns the first error number that it has answered with, or 0.
 */
export function sendAll(fd: number, messages: readonly Uint8Array[]): number {
  const bytes = concatAll(messages);
  if (libc.send(fd, bytes, bytes.length, 0) < 0) return errno();
  let error = 0;
  for (let end; (end = libc.recv(fd, incoming, incoming.length, MessageFlag.dontWait)) > 0;) {
    for (const [type, body] of messagesIn(incoming.subarray(0, end))) {
      if (LAST_MESSAGES.includes(type)) error ||= -u32At(body) | 0;
    }
  }
  return error;
}
