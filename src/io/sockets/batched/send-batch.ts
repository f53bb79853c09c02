/** Collects datagrams for `sendmmsg`, and joins runs of equal ones for UDP GSO. */

import type { Address } from "../../../wire/address.ts";
import type { Arena } from "../../linux/arena.ts";
import { Errno, errno, errnoText, libc } from "../../linux/libc.ts";
import type { Poller } from "../../linux/poller.ts";
import { IpOption, Option, putSockaddr } from "../../linux/socket-calls.ts";
import { CONTROL_HEADER, Message, MESSAGE_SIZE, prepareMessages } from "./message-header.ts";

/** Leaves the TTL and the TOS byte to the socket. */
const SOCKET_DEFAULT = -1;

const BATCH = 128;

/** Small enough to stay in the processor's cache between our copy and the kernel's. */
const BUFFER_SIZE = 256 << 10;

/** The kernel's limits for one GSO send. */
const MAX_SEGMENTS = 64;
const MAX_JOINED = 65_000;

/** A datagram, or a run of them. */
class Run {
  fd = 0;
  to!: Address;
  port = 0;
  ttl = 0;
  tos = 0;
  start = 0;
  length = 0;
  /** The size of all its datagrams but the last. */
  segment = 0;
  count = 0;
}

export class SendBatch {
  readonly #arena: Arena;
  readonly #poller: Poller;
  readonly #onFailure: (to: Address, reason: string) => void;
  readonly #messages: number;
  readonly #extras: number;
  readonly #buffer: number;
  /** For each message, the vector that starts with it. */
  readonly #vectors: Uint8Array<ArrayBuffer>[];
  readonly #runs: Run[] = Array.from({ length: BATCH }, () => new Run());
  readonly #sending: Run[] = [...this.#runs];
  #count = 0;
  #used = 0;

  /** `onFailure` is called for each datagram that the kernel refuses. */
  constructor(arena: Arena, poller: Poller, onFailure: (to: Address, reason: string) => void) {
    this.#arena = arena;
    this.#poller = poller;
    this.#onFailure = onFailure;
    [this.#messages, this.#extras] = prepareMessages(arena, BATCH);
    this.#buffer = arena.claim(BUFFER_SIZE);
    this.#vectors = this.#runs.map((_, i) => arena.from(this.#messages + i * MESSAGE_SIZE));
  }

  /**
   * Adds a datagram of `length` bytes, and returns where in the arena the caller must write it.
   * With `joins`, it may share a GSO send with the one before.
   */
  add(
    fd: number,
    to: Address,
    port: number,
    length: number,
    ttl = SOCKET_DEFAULT,
    tos = SOCKET_DEFAULT,
    joins = false,
  ): number {
    if (this.#count === BATCH || this.#used + length > BUFFER_SIZE) this.#flush();
    const start = this.#buffer + this.#used;
    this.#used += length;
    if (this.#count === 0) this.#poller.defer(this.#flush);
    else if (joins) {
      const last = this.#runs[this.#count - 1];
      const continues = last.fd === fd && last.to === to && last.port === port &&
        last.ttl === ttl &&
        last.tos === tos && length <= last.segment && last.length === last.count * last.segment &&
        last.count < MAX_SEGMENTS && last.length + length <= MAX_JOINED;
      if (continues) {
        last.length += length;
        last.count++;
        return start;
      }
    }
    const run = this.#runs[this.#count++];
    run.fd = fd;
    run.to = to;
    run.port = port;
    run.ttl = ttl;
    run.tos = tos;
    run.start = start;
    run.length = run.segment = length;
    run.count = 1;
    return start;
  }

  /** One call for each socket. A socket's datagrams keep their order. */
  readonly #flush = (): void => {
    const runs = this.#runs;
    for (let first = 0; first < this.#count; first++) {
      const { fd } = runs[first];
      if (fd < 0) continue;
      let size = 0;
      for (let i = first; i < this.#count; i++) {
        if (runs[i].fd !== fd) continue;
        runs[i].fd = -1;
        this.#describe(size, this.#sending[size++] = runs[i]);
      }
      for (let sent = 0; sent < size;) {
        const result = libc.sendmmsg(fd, this.#vectors[sent], size - sent, 0);
        if (result > 0) sent += result;
        else this.#salvage(fd, sent++);
      }
    }
    this.#count = this.#used = 0;
  };

  /** GSO fails where the device cannot checksum or the path's MTU is smaller; plain sends may not. */
  #salvage(fd: number, index: number): void {
    const run = this.#sending[index];
    const code = errno();
    const { count, start, length, segment } = run;
    const retry = count > 1 &&
      (code === Errno.EIO || code === Errno.EINVAL || code === Errno.EMSGSIZE);
    run.count = 1;
    for (let i = 0; i < count; i++) {
      run.start = start + i * segment;
      run.length = Math.min(segment, length - i * segment);
      this.#describe(index, run);
      if (retry && libc.sendmmsg(fd, this.#vectors[index], 1, 0) === 1) continue;
      this.#onFailure(run.to, errnoText(retry ? errno() : code));
    }
  }

  #describe(index: number, run: Run): void {
    const arena = this.#arena;
    const extra = this.#extras + index * Message.extraSize;
    putSockaddr(arena.bytes, extra, run.to, run.port);
    arena.putPointer(extra + Message.iovec, run.start);
    arena.view.setInt32(extra + Message.iovec + 8, run.length, true);
    let at = extra + Message.control;
    if (run.ttl !== SOCKET_DEFAULT) {
      const options = run.to.family === 4 ? IpOption[4] : IpOption[6];
      at = this.#putControl(this.#putControl(at, options.ttl, run.ttl, 4), options.tos, run.tos, 4);
    }
    if (run.count > 1) at = this.#putControl(at, Option.segment, run.segment, 2);
    const message = this.#messages + index * MESSAGE_SIZE;
    arena.view.setInt32(message + Message.controlLength, at - extra - Message.control, true);
  }

  #putControl(at: number, option: readonly [number, number], value: number, size: number): number {
    const { view } = this.#arena;
    view.setInt32(at, CONTROL_HEADER + size, true);
    view.setInt32(at + 8, option[0], true);
    view.setInt32(at + 12, option[1], true);
    view.setInt32(at + CONTROL_HEADER, value, true);
    return at + CONTROL_HEADER + 8;
  }
}
