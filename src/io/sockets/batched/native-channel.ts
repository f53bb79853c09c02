/** A stream socket through libc. */

import type { Cancel } from "../../../host/clock.ts";
import type { Channel, StreamHandler } from "../../../host/host.ts";
import { Errno, errno, errnoText, libc } from "../../linux/libc.ts";
import { type Poller, Ready } from "../../linux/poller.ts";
import { disconnect, MessageFlag, Shutdown } from "../../linux/socket-calls.ts";
import { type RealClock, SHARE } from "../../real-clock.ts";
import { HALF_CLOSED_LINGER, LINGER } from "../network.ts";

/**
 * Bytes. The size of a read doubles from here while handling one takes less than half of `SHARE`.
 */
const SHORTEST_READ = 1024;
const incoming = new Uint8Array(64 << 10);
const outgoing = new Uint8Array(256 << 10);

export interface ChannelContext {
  readonly poller: Poller;
  readonly clock: RealClock;
  /** The channels that have been closed, and are still sending their backlog. */
  readonly closing?: Set<Channel>;
}

export class NativeChannel implements Channel {
  backlog = 0;
  handler: StreamHandler | undefined;
  /** Called just before the descriptor is closed. */
  onRelease: (() => void) | undefined;

  readonly #context: ChannelContext;
  #fd = -1;
  #chunks: Uint8Array[] = [];
  #interest: number = Ready.read;
  #ended = false;
  #readSize = SHORTEST_READ;
  #cancelLinger: Cancel | undefined;

  constructor(context: ChannelContext) {
    this.#context = context;
  }

  /** Negative unless the channel is open. */
  get fd(): number {
    return this.#fd;
  }

  /** With "addAlways", the channel is served even while the poller is paused. */
  adopt(fd: number, how: "addConnection" | "addAlways" = "addConnection"): void {
    this.#fd = fd;
    this.#context.poller[how](fd, () => {
      // Only an error wakes a socket in which we have no interest.
      if (this.#interest === 0) return this.#fail("connection reset");
      if (this.#interest & Ready.write) this.#flush();
      if (this.#fd >= 0 && !this.#ended) this.#read();
    });
  }

  /** Passes all data that has arrived to the handler, without waiting for the poller. */
  readAll(): void {
    while (this.#fd >= 0 && this.#read());
  }

  failSoon(reason: string): void {
    this.#release();
    this.#context.clock.soon(() => this.#fail(reason));
  }

  /** Ends the connection as an error would. Unsent data is discarded, and so cannot arrive late. */
  reset(reason: string): void {
    if (this.#fd >= 0) disconnect(this.#fd);
    this.#fail(reason);
  }

  write(bytes: Uint8Array): void {
    if (this.#fd < 0) return;
    if (this.backlog === 0) this.#context.poller.defer(this.#flush);
    this.#chunks.push(bytes);
    this.backlog += bytes.length;
  }

  /**
   * Reads on until the other end closes too, since closing with unread data would send a reset, and
   * lose the backlog.
   */
  close(): void {
    this.handler = undefined;
    if (this.#fd < 0 || this.#cancelLinger) return;
    this.#context.closing?.add(this);
    this.#cancelLinger = this.#context.clock.after(
      this.#ended ? HALF_CLOSED_LINGER : LINGER,
      () => this.abort(),
    );
    this.#context.poller.defer(this.#flush);
  }

  abort(): void {
    this.handler = undefined;
    this.#release();
  }

  #release(): void {
    if (this.#fd >= 0) {
      this.onRelease?.();
      this.#context.poller.remove(this.#fd);
    }
    this.#fd = -1;
    this.#chunks = [];
    this.#cancelLinger?.();
    this.#context.closing?.delete(this);
  }

  #fail(reason: string): void {
    const { handler } = this;
    this.abort();
    handler?.closed(reason);
  }

  /** Returns whether there may be more. */
  #read(): boolean {
    const length = libc.read(this.#fd, incoming, this.#readSize);
    if (length > 0) this.#take(length);
    else if (length < 0) {
      if (errno() !== Errno.EAGAIN) this.#fail(errnoText());
    } else if (!this.handler?.ended) this.#fail("closed by the other end");
    else {
      this.#ended = true;
      this.#watch();
      this.handler.ended();
    }
    return length > 0;
  }

  #take(length: number): void {
    const startedAt = performance.now();
    this.handler?.data(incoming.subarray(0, length));
    const took = performance.now() - startedAt;
    if (took > SHARE) this.#readSize = Math.max(SHORTEST_READ, this.#readSize / 2);
    else if (took < SHARE / 2 && length === this.#readSize) {
      this.#readSize = Math.min(incoming.length, this.#readSize * 2);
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
      const sent = libc.send(this.#fd, outgoing, size, MessageFlag.noSignal);
      if (sent < 0 && errno() !== Errno.EAGAIN) return this.#fail(errnoText());
      if (sent > 0) this.#consume(sent);
      if (sent < size) break;
    }
    if (this.#fd < 0) return;
    this.#watch();
    if (this.backlog > 0) return;
    if (!this.#cancelLinger) this.handler?.drained?.();
    else if (this.#ended) this.#release();
    else libc.shutdown(this.#fd, Shutdown.write);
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
    if (interest !== this.#interest) {
      this.#context.poller.modify(this.#fd, this.#interest = interest);
    }
  }
}
