/** Requests to the kernel's routing netlink (rtnetlink(7)). */

import { type Address, putAddress } from "../../wire/address.ts";
import { concat } from "../../wire/bytes.ts";
import { checked, CLOEXEC, libc } from "./libc.ts";
import { AF, SocketType } from "./socket-calls.ts";

export const Request = {
  newLink: 16,
  newAddress: 20,
  newRoute: 24,
  getRoute: 26,
  newRule: 32,
  deleteRule: 33,
  getRule: 34,
} as const;

// NLM_F_CREATE, NLM_F_REPLACE and NLM_F_DUMP
export const CREATE = 0x400;
export const REPLACE = 0x100;
export const DUMP = 0x300;

const REQUEST_WITH_ACK = 0x5;
const HEADER = 16;

/** NLMSG_ERROR, which also acknowledges, and NLMSG_DONE. */
const LAST_MESSAGES = [2, 3];

/** RTA_DST and RTN_LOCAL */
const [ROUTE_DESTINATION, LOCAL_ROUTE] = [1, 2];

const incoming = new Uint8Array(32 << 10);

export function u32(value: number): Uint8Array {
  return new Uint8Array(Uint32Array.of(value).buffer);
}

export function attribute(type: number, ...parts: Uint8Array[]): Uint8Array {
  const value = parts.reduce(concat);
  const bytes = new Uint8Array(4 + value.length + 3 & ~3);
  bytes.set(u32(type << 16 | 4 + value.length));
  bytes.set(value, 4);
  return bytes;
}

/** The attributes of a message, from offset `at` on, by type. */
export function attributesOf(body: Uint8Array, at: number): Map<number, Uint8Array> {
  const found = new Map<number, Uint8Array>();
  while (at + 4 <= body.length) {
    const length = Math.max(4, body[at] | body[at + 1] << 8);
    found.set(body[at + 2] | body[at + 3] << 8, body.subarray(at + 4, at + length));
    at += length + 3 & ~3;
  }
  return found;
}

/** Sends one request and returns the kernel's error number, or 0. */
export function netlink(type: number, flags: number, ...parts: Uint8Array[]): number {
  return exchange(type, flags, parts.reduce(concat)).error;
}

/** The bodies of the messages that answer a query. */
export function netlinkQuery(type: number, flags: number, ...parts: Uint8Array[]): Uint8Array[] {
  return exchange(type, flags, parts.reduce(concat)).answers;
}

/** Whether the machine has `address` just now. */
export function isLocalAddress(address: Address): boolean {
  const bytes = new Uint8Array(16);
  const size = putAddress(bytes, 0, address);
  const header = Uint8Array.of(AF[address.family], 8 * size, ...new Uint8Array(10));
  const destination = attribute(ROUTE_DESTINATION, bytes.subarray(0, size));
  return netlinkQuery(Request.getRoute, 0, header, destination)[0]?.[7] === LOCAL_ROUTE;
}

function exchange(
  type: number,
  flags: number,
  body: Uint8Array,
): { error: number; answers: Uint8Array[] } {
  const message = new Uint8Array(HEADER + body.length);
  message.set(u32(message.length));
  message.set(u32((flags | REQUEST_WITH_ACK) << 16 | type), 4);
  message.set(body, HEADER);
  const fd = checked(libc.socket(AF.netlink, SocketType.raw | CLOEXEC, 0), "open a netlink socket");
  try {
    const view = new DataView(incoming.buffer);
    const answers: Uint8Array[] = [];
    checked(libc.send(fd, message, message.length, 0), "send to netlink");
    for (;;) {
      const end = checked(libc.read(fd, incoming, incoming.length), "read from netlink");
      for (let at = 0; at < end; at += view.getUint32(at, true) + 3 & ~3) {
        if (LAST_MESSAGES.includes(view.getUint16(at + 4, true))) {
          return { error: -view.getInt32(at + HEADER, true) | 0, answers };
        }
        answers.push(incoming.slice(at + HEADER, at + view.getUint32(at, true)));
      }
    }
  } finally {
    libc.close(fd);
  }
}
