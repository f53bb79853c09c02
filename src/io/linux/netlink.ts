/** Requests to the kernel's routing netlink (rtnetlink(7)). */

import { concat } from "../../wire/bytes.ts";
import { checked, CLOEXEC, libc } from "./libc.ts";
import { AF, SocketType } from "./socket-calls.ts";

export const Request = {
  newLink: 16,
  newAddress: 20,
  newRoute: 24,
  newRule: 32,
  deleteRule: 33,
} as const;

/** NLM_F_CREATE */
export const CREATE = 0x400;

const REQUEST_WITH_ACK = 0x5;
const HEADER = 16;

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

/** Sends one request and returns the kernel's error number, or 0. */
export function netlink(type: number, flags: number, ...parts: Uint8Array[]): number {
  const body = parts.reduce(concat);
  const message = new Uint8Array(HEADER + body.length);
  message.set(u32(message.length));
  message.set(u32((flags | REQUEST_WITH_ACK) << 16 | type), 4);
  message.set(body, HEADER);
  const fd = checked(libc.socket(AF.netlink, SocketType.raw | CLOEXEC, 0), "open a netlink socket");
  try {
    const reply = new Int32Array(256);
    checked(libc.send(fd, message, message.length, 0), "send to netlink");
    checked(libc.read(fd, reply, reply.byteLength), "read from netlink");
    return -reply[HEADER / 4] | 0;
  } finally {
    libc.close(fd);
  }
}
