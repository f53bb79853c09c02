/** Collects datagrams for `sendmmsg`, and joins runs of equal ones for UDP GSO. */

import { type Address, isMulticast, putAddress } from "../../../wire/address.ts";
import type { Arena } from "../../linux/arena.ts";
import { Errno, errno, errnoText, libc } from "../../linux/libc.ts";
import type { Poller } from "../../linux/poller.ts";
import { IpOption, Option, putSockaddr, setOption } from "../../linux/socket-calls.ts";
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

/** A link's queue is full. That is ordinary packet loss, and is not reported as a failure. */
const ENOBUFS = 105;

/** A datagram, or a run of them. */
class Run {
  fd = 0;
  to!: Address;
  port = 0;
  ttl = 0;
  tos = 0;
  /** The source address, if not the one that the socket is bound to. */
  source: Address | undefined = undefined;
  /** A service address, which replaces `source` while the machine has that address. */
  service: Address | undefined = undefined;
  /** The index of the link to leave by, or 0. A link needs a `source`. */
  link = 0;
  start = 0;
  length = 0;
  /** The size of each datagram of the run, except the last. */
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
  readonly #link = new Int32Array(1);
  readonly #linkBytes = new Uint8Array(this.#link.buffer);
  #count = 0;
  #used = 0;
  /** After a send from a service address has failed, none is tried until this time. Otherwise 0. */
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
   * With `joins`, it may share a GSO send with the one before. `Run` describes the addresses.
   */
  add(
    fd: number,
    to: Address,
    port: number,
    length: number,
    source: Address | undefined,
    link: number,
    joins: boolean,
    ttl = SOCKET_DEFAULT,
    tos = SOCKET_DEFAULT,
    service: Address | undefined = undefined,
  ): number {
    if (this.#count === BATCH || this.#used + length > BUFFER_SIZE) this.#flush();
    const start = this.#buffer + this.#used;
    this.#used += length;
    if (this.#count === 0) this.#poller.defer(this.#flush);
    else if (joins) {
      const last = this.#runs[this.#count - 1];
      const continues = last.fd === fd && last.to.equals(to) && last.port === port &&
        last.source === source && last.link === link && last.ttl === ttl &&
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
    run.source = source;
    run.service = service && this.#mayHaveSource() ? service : undefined;
    run.link = link;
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
      const tie = tieOf(runs[first]);
      let size = 0;
      for (let i = first; i < this.#count; i++) {
        if (runs[i].fd !== fd || tieOf(runs[i]) !== tie) continue;
        runs[i].fd = -1;
        this.#describe(size, this.#sending[size++] = runs[i]);
      }
      if (tie !== 0) this.#tie(fd, tie);
      for (let sent = 0; sent < size;) {
        const result = libc.sendmmsg(fd, this.#vectors[sent], size - sent, 0);
        if (result > 0) sent += result;
        else this.#retryUnjoined(fd, sent++);
      }
      if (tie !== 0) this.#tie(fd, 0);
    }
    this.#count = this.#used = 0;
  };

  #tie(fd: number, link: number): void {
    this.#link[0] = link;
    setOption(fd, Option.boundLink, this.#linkBytes);
  }

  /**
   * Sends a failed run's datagrams one by one. GSO fails if the device cannot checksum or the
   * path's MTU is smaller, where plain sends may work.
   */
  #retryUnjoined(fd: number, index: number): void {
    const run = this.#sending[index];
    const code = errno();
    if (code === ENOBUFS) return;
    const { count, start, length, segment } = run;
    // A socket that reports ICMP errors fails its next send with the error, whatever the
    // destination.
    const retry = code !== Errno.EAGAIN;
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
    if (libc.sendmmsg(fd, this.#vectors[index], 1, 0) === 1 || errno() === ENOBUFS) return true;
    if (!run.service) return false;
    run.service = undefined;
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
    const source = run.service ?? run.source;
    if (source) at = this.#putSource(at, source, run.link);
    const message = this.#messages + index * MESSAGE_SIZE;
    arena.view.setInt32(message + Message.controlLength, at - extra - Message.control, true);
  }

  /** A `struct in_pktinfo` or `struct in6_pktinfo`. */
  #putSource(at: number, source: Address, link: number): number {
    const { bytes, view } = this.#arena;
    const data = at + CONTROL_HEADER;
    const ipv4 = source.family === 4;
    this.#putControl(at, ipv4 ? IpOption[4].source : IpOption[6].source, 0, ipv4 ? 12 : 20);
    bytes.fill(0, data, data + 24);
    putAddress(bytes, ipv4 ? data + 4 : data, source);
    view.setInt32(ipv4 ? data : data + 16, link, true);
    return data + (ipv4 ? 16 : 24);
  }

  #putControl(at: number, option: readonly [number, number], value: number, size: number): number {
    const { view } = this.#arena;
    view.setInt32(at, CONTROL_HEADER + size, true);
    // The length has 64 bits, and an earlier message may have left an address here.
    view.setInt32(at + 4, 0, true);
    view.setInt32(at + 8, option[0], true);
    view.setInt32(at + 12, option[1], true);
    view.setInt32(at + CONTROL_HEADER, value, true);
    return at + CONTROL_HEADER + 8;
  }
}

/**
 * The link to bind the socket to during the send, or 0. IPv6 unicast can be forced in no other way.
 */
function tieOf({ link, to }: Run): number {
  return link !== 0 && to.family === 6 && !isMulticast(to) ? link : 0;
}
