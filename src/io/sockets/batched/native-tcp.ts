/** TCP through libc, for the socket options that Deno's own sockets do not offer. */

import type { Cancel } from "../../../host/clock.ts";
import type { Stream, StreamHandler } from "../../../host/host.ts";
import { type Address, ofFamily } from "../../../wire/address.ts";
import { checked, CLOEXEC, Errno, errno, errnoText, libc, NONBLOCK } from "../../linux/libc.ts";
import { type Poller, Ready } from "../../linux/poller.ts";
import {
  addressIn,
  bind,
  newSocket,
  Option,
  setOption,
  sockaddr,
  SOCKADDR_SIZE,
  SocketType,
} from "../../linux/socket-calls.ts";
import type { RealClock } from "../../real-clock.ts";
import { SystemError } from "../../system-error.ts";
import { HALF_CLOSED_LINGER, LINGER, type NetworkOptions } from "../network.ts";
import { protect } from "./tcp-auth.ts";

const NO_SIGPIPE = 0x4000;
const SHUT_WRITE = 1;
const LISTEN_BACKLOG = 1024;
const ACCEPTS_PER_TURN = 32;

/** How long the listener rests when the process has run out of descriptors. */
const ACCEPT_PAUSE = 100;

/** One read is one share of work: about a millisecond of bulk records. */
const incoming = new Uint8Array(64 << 10);
const outgoing = new Uint8Array(256 << 10);

export class NativeTcp {
  readonly poller: Poller;
  readonly clock: RealClock;
  /** Connections that are delivering their backlog. */
  readonly closing: Set<Stream> = new Set();
  readonly #options: NetworkOptions;

  constructor(poller: Poller, clock: RealClock, options: NetworkOptions) {
    this.poller = poller;
    this.clock = clock;
    this.#options = options;
  }

  /** Throws unless the kernel can protect connections as configured. */
  checkAuth(): void {
    for (const { family } of this.#options.rlocs) {
      const fd = newSocket(family, SocketType.stream);
      try {
        protect(fd, family, this.#options.tcpAuth);
      } finally {
        libc.close(fd);
      }
    }
  }

  listen(address: Address, port: number, onStream: (stream: Stream) => void): void {
    const fd = newSocket(address.family, SocketType.stream);
    setOption(fd, Option.reuseAddress, 1);
    bind(fd, "TCP", address, port);
    this.poller.add(fd, () => this.#accept(fd, onStream));
    protect(fd, address.family, this.#options.tcpAuth);
    checked(libc.listen(fd, LISTEN_BACKLOG), `listen on TCP port ${port}`);
  }

  connect(to: Address, port: number): Stream {
    const stream = new NativeStream(this, to);
    try {
      const fd = newSocket(to.family, SocketType.stream);
      bind(fd, "TCP", ofFamily(this.#options.rlocs, to.family)!, 0);
      stream.adopt(fd);
      this.#tune(fd);
      protect(fd, to.family, this.#options.tcpAuth.filter(({ peer }) => peer.holds(to)));
      const failed = libc.connect(fd, sockaddr(to, port), SOCKADDR_SIZE) < 0;
      if (failed && errno() !== Errno.EINPROGRESS) throw new SystemError(errnoText());
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      stream.failSoon(error.message);
    }
    return stream;
  }

  #accept(listener: number, onStream: (stream: Stream) => void): void {
    const name = new Uint8Array(SOCKADDR_SIZE);
    for (let i = 0; i < ACCEPTS_PER_TURN; i++) {
      const fd = libc.accept4(listener, name, Uint32Array.of(name.length), NONBLOCK | CLOEXEC);
      if (fd < 0) {
        if (errno() === Errno.EAGAIN) return;
        this.poller.modify(listener, 0);
        this.clock.after(ACCEPT_PAUSE, () => this.poller.modify(listener, Ready.read));
        return;
      }
      const stream = new NativeStream(this, addressIn(name, 0));
      stream.adopt(fd);
      this.#tune(fd);
      onStream(stream);
    }
  }

  /** Probes start after two fifths of the time; the user timeout ends them, and unanswered data. */
  #tune(fd: number): void {
    const { keepAlive } = this.#options;
    setOption(fd, Option.noDelay, 1);
    setOption(fd, Option.keepAlive, 1);
    setOption(fd, Option.keepIdle, Math.max(1, Math.floor(keepAlive * 2 / 5000)));
    setOption(fd, Option.keepInterval, Math.max(1, Math.floor(keepAlive / 5000)));
    setOption(fd, Option.userTimeout, keepAlive);
  }
}

class NativeStream implements Stream {
  readonly remote: Address;
  backlog = 0;
  handler: StreamHandler | undefined;

  readonly #tcp: NativeTcp;
  #fd = -1;
  #chunks: Uint8Array[] = [];
  #interest: number = Ready.read;
  #ended = false;
  #cancelLinger: Cancel | undefined;

  constructor(tcp: NativeTcp, remote: Address) {
    this.#tcp = tcp;
    this.remote = remote;
  }

  adopt(fd: number): void {
    this.#fd = fd;
    this.#tcp.poller.add(fd, () => {
      // Only an error wakes a socket in which we have no interest.
      if (this.#interest === 0) return this.#fail("connection reset");
      if (this.#interest & Ready.write) this.#flush();
      if (this.#fd >= 0 && !this.#ended) this.#read();
    });
  }

  failSoon(reason: string): void {
    this.#release();
    this.#tcp.clock.soon(() => this.#fail(reason));
  }

  write(bytes: Uint8Array): void {
    if (this.#fd < 0) return;
    if (this.backlog === 0) this.#tcp.poller.defer(this.#flush);
    this.#chunks.push(bytes);
    this.backlog += bytes.length;
  }

  /** Reads on until the other end closes too: closing with unread bytes would reset the backlog. */
  close(): void {
    this.handler = undefined;
    if (this.#fd < 0 || this.#cancelLinger) return;
    this.#tcp.closing.add(this);
    this.#cancelLinger = this.#tcp.clock.after(
      this.#ended ? HALF_CLOSED_LINGER : LINGER,
      () => this.abort(),
    );
    this.#tcp.poller.defer(this.#flush);
  }

  abort(): void {
    this.handler = undefined;
    this.#release();
  }

  #release(): void {
    if (this.#fd >= 0) this.#tcp.poller.remove(this.#fd);
    this.#fd = -1;
    this.#chunks = [];
    this.#cancelLinger?.();
    this.#tcp.closing.delete(this);
  }

  #fail(reason: string): void {
    const { handler } = this;
    this.abort();
    handler?.closed(reason);
  }

  #read(): void {
    const length = libc.read(this.#fd, incoming, incoming.length);
    if (length > 0) this.handler?.data(incoming.subarray(0, length));
    else if (length < 0) {
      if (errno() !== Errno.EAGAIN) this.#fail(errnoText());
    } else if (!this.handler?.ended) this.#fail("closed by the other end");
    else {
      this.#ended = true;
      this.#watch();
      this.handler.ended();
    }
  }

  readonly #flush = (): void => {
    while (this.#fd >= 0 && this.backlog > 0) {
      let size = 0;
      for (let i = 0; i < this.#chunks.length && size < outgoing.length; i++) {
        const piece = this.#chunks[i].subarray(0, outgoing.length - size);
        outgoing.set(piece, size);
        size += piece.length;
      }
      const sent = libc.send(this.#fd, outgoing, size, NO_SIGPIPE);
      if (sent < 0 && errno() !== Errno.EAGAIN) return this.#fail(errnoText());
      if (sent > 0) this.#consume(sent);
      if (sent < size) break;
    }
    if (this.#fd < 0) return;
    this.#watch();
    if (this.backlog > 0) return;
    if (!this.#cancelLinger) this.handler?.drained?.();
    else if (this.#ended) this.#release();
    else libc.shutdown(this.#fd, SHUT_WRITE);
  };

  #consume(count: number): void {
    this.backlog -= count;
    let whole = 0;
    while (count > 0 && count >= this.#chunks[whole].length) count -= this.#chunks[whole++].length;
    this.#chunks.splice(0, whole);
    if (count > 0) this.#chunks[0] = this.#chunks[0].subarray(count);
  }

  #watch(): void {
    const interest = (this.#ended ? 0 : Ready.read) | (this.backlog > 0 ? Ready.write : 0);
    if (interest !== this.#interest) this.#tcp.poller.modify(this.#fd, this.#interest = interest);
  }
}
