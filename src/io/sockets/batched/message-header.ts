/** The layout of `struct mmsghdr`, and of the name, iovec and control messages behind each. */

import type { Arena } from "../../linux/arena.ts";
import { SOCKADDR_SIZE } from "../../linux/socket-calls.ts";

export const MESSAGE_SIZE = 64;

/** Bytes of a `struct cmsghdr`. With a value of up to 8 bytes, a control message takes 24. */
export const CONTROL_HEADER = 16;

export const Message = {
  // In the mmsghdr:
  nameLength: 8,
  controlLength: 40,
  length: 56,
  // In its extra block, which starts with the name:
  iovec: 32,
  control: 48,
  controlSize: 144,
  extraSize: 192,
} as const;

/** Claims and links `count` headers and extra blocks. Returns where each array starts. */
export function prepareMessages(arena: Arena, count: number): [messages: number, extras: number] {
  const messages = arena.claim(count * MESSAGE_SIZE);
  const extras = arena.claim(count * Message.extraSize);
  for (let i = 0; i < count; i++) {
    const message = messages + i * MESSAGE_SIZE;
    const extra = extras + i * Message.extraSize;
    arena.putPointer(message, extra);
    arena.view.setInt32(message + Message.nameLength, SOCKADDR_SIZE, true);
    arena.putPointer(message + 16, extra + Message.iovec);
    arena.view.setInt32(message + 24, 1, true);
    arena.putPointer(message + 32, extra + Message.control);
    arena.view.setInt32(message + Message.controlLength, Message.controlSize, true);
  }
  return [messages, extras];
}
