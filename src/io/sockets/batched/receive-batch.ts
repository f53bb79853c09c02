/** Reads many datagrams with one `recvmmsg`, and splits those that UDP GRO has joined. */

import { UNKNOWN_TOS } from "../../../host/data-plane.ts";
import { type Address, uint16At } from "../../../wire/address.ts";
import type { Arena } from "../../linux/arena.ts";
import { libc } from "../../linux/libc.ts";
import type { Poller } from "../../linux/poller.ts";
import { addressIn, IpOption, Level, SOCKADDR_SIZE } from "../../linux/socket-calls.ts";
import { CONTROL_HEADER, Message, MESSAGE_SIZE, prepareMessages } from "./message-header.ts";

/** `ttl` is 255 and `tos` is `UNKNOWN_TOS` unless the socket reports them. */
export type DatagramHandler = (
  start: number,
  end: number,
  from: Address,
  port: number,
  ttl: number,
  tos: number,
) => void;

const BATCH = 64;

/** A little over the largest datagram, so that the buffers do not share their cache lines' sets. */
const BUFFER_SIZE = 65_536 + 320;

export class ReceiveBatch {
  /** Whether the datagram that a handler is given came joined with others. */
  joined = false;
  readonly #arena: Arena;
  readonly #poller: Poller;
  readonly #messages: number;
  readonly #extras: number;
  readonly #buffers: number;
  readonly #vector: Uint8Array<ArrayBuffer>;
  #handed = 0;

  constructor(arena: Arena, poller: Poller) {
    this.#poller = poller;
    this.#arena = arena;
    [this.#messages, this.#extras] = prepareMessages(arena, BATCH);
    this.#buffers = arena.claim(BATCH * BUFFER_SIZE);
    this.#vector = arena.from(this.#messages);
    for (let i = 0; i < BATCH; i++) {
      const iovec = this.#extras + i * Message.extraSize + Message.iovec;
      arena.putPointer(iovec, this.#buffers + i * BUFFER_SIZE);
      arena.view.setUint32(iovec + 8, BUFFER_SIZE, true);
    }
  }

  /**
   * Passes the datagrams that wait on `fd` to `handler`, as offsets into the arena, up to one
   * batch. Each system call reads up to `step` messages, and each message may hold 64 joined
   * datagrams.
   */
  read(fd: number, handler: DatagramHandler, step: number = BATCH): void {
    const { single } = this.#poller.batching;
    const limit = single ? 1 : step;
    for (this.#handed = 0; this.#handed < BATCH && this.#read(fd, handler, limit) === limit;) {
      if (single) this.#poller.flush();
    }
  }

  #read(fd: number, handler: DatagramHandler, limit: number): number {
    const { bytes, view } = this.#arena;
    const count = libc.recvmmsg(fd, this.#vector, limit, 0, null);
    for (let i = 0; i < count; i++) {
      const message = this.#messages + i * MESSAGE_SIZE;
      const name = this.#extras + i * Message.extraSize;
      const length = view.getInt32(message + Message.length, true);
      this.#poller.batching.took(length);
      let ttl = 255;
      let tos = UNKNOWN_TOS;
      let segment = length;
      const controlEnd = name + Message.control +
        view.getInt32(message + Message.controlLength, true);
      for (let at = name + Message.control; at < controlEnd; at += CONTROL_HEADER + 8) {
        const type = view.getInt32(at + 12, true);
        const data = at + CONTROL_HEADER;
        if (view.getInt32(at + 8, true) === Level.udp) segment = view.getInt32(data, true);
        else if (type === IpOption[4].ttl[1] || type === IpOption[6].ttl[1]) ttl = bytes[data];
        else tos = bytes[data];
      }
      view.setInt32(message + Message.nameLength, SOCKADDR_SIZE, true);
      view.setInt32(message + Message.controlLength, Message.controlSize, true);

      this.joined = segment < length;
      const from = addressIn(bytes, name);
      const port = uint16At(bytes, name + 2);
      let start = this.#buffers + i * BUFFER_SIZE;
      const end = start + length;
      do {
        this.#handed++;
        handler(start, Math.min(start + segment, end), from, port, ttl, tos);
      } while ((start += segment) < end);
    }
    return count;
  }
}
