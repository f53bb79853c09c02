/** A `Stream` on a socket of `node:net`. */

import type { Cancel } from "../../../host/clock.ts";
import type { Stream, StreamHandler } from "../../../host/host.ts";
import type { Address } from "../../../wire/address.ts";
import type { RealClock } from "../../real-clock.ts";
import { fileProblem } from "../../system-error.ts";
import { HALF_CLOSED_LINGER, LINGER } from "../network.ts";
import type { TcpSocket } from "./portable-listener.ts";

export class PortableStream implements Stream {
  readonly remote: Address;
  local: Address | undefined;
  backlog = 0;
  handler: StreamHandler | undefined;

  readonly #clock: RealClock;
  readonly #socket: TcpSocket;
  readonly #all: Set<PortableStream>;
  #cancelLinger: Cancel | undefined;

  /** The stream stays in `all` until it has closed. */
  constructor(
    clock: RealClock,
    socket: TcpSocket,
    remote: Address,
    keepAlive: number,
    all: Set<PortableStream>,
  ) {
    this.#clock = clock;
    this.#socket = socket;
    this.remote = remote;
    this.#all = all.add(this);
    socket.setNoDelay(true);
    socket.setKeepAlive(true, Math.max(1000, keepAlive * 2 / 5));
    socket.on("data", (chunk: Uint8Array) => {
      const bytes = new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length);
      clock.guard(() => this.handler?.data(bytes));
      // Otherwise a fast sender keeps the runtime reading, and packets wait.
      socket.pause();
      clock.soon(() => socket.resume());
    });
    socket.on("end", () => {
      if (this.handler?.ended) clock.guard(() => this.handler!.ended!());
      else this.fail("closed by the other end");
    });
    socket.on("error", (error) => this.fail(fileProblem(error)));
    socket.on("close", () => this.fail("closed by the other end"));
  }

  get closing(): boolean {
    return this.#cancelLinger !== undefined;
  }

  write(bytes: Uint8Array): void {
    if (!this.#socket.writable) return;
    this.backlog += bytes.length;
    this.#socket.write(bytes, () => {
      this.backlog -= bytes.length;
      if (this.backlog === 0) this.#clock.soon(() => this.handler?.drained?.());
    });
  }

  close(): void {
    this.handler = undefined;
    if (this.#socket.destroyed) return;
    const timeout = this.#socket.readableEnded ? HALF_CLOSED_LINGER : LINGER;
    this.#cancelLinger ??= this.#clock.after(timeout, () => this.abort());
    this.#socket.end();
  }

  abort(): void {
    this.handler = undefined;
    this.#cancelLinger?.();
    this.#all.delete(this);
    this.#socket.destroy();
  }

  /** Ends the stream, and tells the handler. */
  fail(reason: string): void {
    const { handler } = this;
    this.abort();
    this.#clock.guard(() => handler?.closed(reason));
  }
}
