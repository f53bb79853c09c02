/** Collects datagrams for `sendmmsg`, and joins runs of equal ones for UDP GSO. */

import { type Address, putAddress } from "../../../wire/address.ts";
import type { Arena } from "../../linux/arena.ts";
import { Errno, errno, errnoText, libc } from "../../linux/libc.ts";
import type { Poller } from "../../linux/poller.ts";
import { IpOption, Option, putSockaddr } from "../../linux/socket-calls.ts";
import { REFUSALS } from "./error-queue.ts";
import { CONTROL_HEADER, Message, MESSAGE_SIZE, prepareMessages } from "./message-header.ts";

/** Leaves the TTL and the TOS byte to the socket. */
const SOCKET_DEFAULT = -1;

const BATCH = 128;

/** Small enough to stay in the processor's cache between our copy and the kernel's. */
const BUFFER_SIZE = 256 << 10;

/** The kernel's limits for one GSO send. */
const MAX_SEGMENTS = 64;
const MAX_JOINED = 65_000;

/** Milliseconds from a send that failed for its source address to the next try. */
const SOURCE_PAUSE = 5;

/** A datagram, or a run of them. */
class Run {
  fd = 0;
  to!: Address;
  port = 0;
  ttl = 0;
  tos = 0;
  /** In place of the address that the socket is bound to. */
  source: Address | undefined = undefined;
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
  /** Until this time, no `source` is tried. It is 0 while there is no such time. */
  #sourcelessUntil = 0;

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
   * With `joins`, it may share a GSO send with the one before. It has the address `source` if the
   * machine has that.
   */
  add(
    fd: number,
    to: Address,
    port: number,
    length: number,
    ttl = SOCKET_DEFAULT,
    tos = SOCKET_DEFAULT,
    joins = false,
    source: Address | undefined = undefined,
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
    run.source = source && this.#mayHaveSource() ? source : undefined;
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
    // A socket that reports ICMP errors fails its next send with one, whomever that is for.
    const retry = run.source !== undefined || REFUSALS.includes(code) ||
      count > 1 && (code === Errno.EIO || code === Errno.EINVAL || code === Errno.EMSGSIZE);
    run.count = 1;
    for (let i = 0; i < count; i++) {
      run.start = start + i * segment;
      run.length = Math.min(segment, length - i * segment);
      if (retry && this.#resend(fd, index, run)) continue;
      this.#onFailure(run.to, errnoText(retry ? errno() : code));
    }
  }

  #resend(fd: number, index: number, run: Run): boolean {
    this.#describe(index, run);
    if (libc.sendmmsg(fd, this.#vectors[index], 1, 0) === 1) return true;
    if (!run.source) return false;
    run.source = undefined;
    const sent = this.#resend(fd, index, run);
    if (sent) this.#sourcelessUntil = performance.now() + SOURCE_PAUSE;
    return sent;
  }

  #mayHaveSource(): boolean {
    if (this.#sourcelessUntil !== 0 && performance.now() >= this.#sourcelessUntil) {
      this.#sourcelessUntil = 0;
    }
    return this.#sourcelessUntil === 0;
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
    if (run.source) at = this.#putSource(at, run.source);
    const message = this.#messages + index * MESSAGE_SIZE;
    arena.view.setInt32(message + Message.controlLength, at - extra - Message.control, true);
  }

  /** A `struct in_pktinfo` or `struct in6_pktinfo`. */
  #putSource(at: number, source: Address): number {
    const { bytes } = this.#arena;
    const data = at + CONTROL_HEADER;
    const ipv4 = source.family === 4;
    this.#putControl(at, ipv4 ? IpOption[4].source : IpOption[6].source, 0, ipv4 ? 12 : 20);
    bytes.fill(0, data, data + 24);
    putAddress(bytes, ipv4 ? data + 4 : data, source);
    return data + (ipv4 ? 16 : 24);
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
