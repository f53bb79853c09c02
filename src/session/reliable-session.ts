/** Either end of a reliable-transport session: framing, message IDs and error notifications. */

import { type Host, reportBadMessage, type Stream, type StreamHandler } from "../host/host.ts";
import type { Address } from "../wire/address.ts";
import { attempt, nameOf, WireError } from "../wire/bytes.ts";
import { Framer, type ReceivedFrame } from "../wire/frame.ts";
import {
  decodeReliable,
  encodeReliable,
  ERROR_NOTIFICATION,
  ErrorCode,
  type ReliableMessage,
} from "../wire/reliable.ts";

export interface SessionHandler {
  /** Returns false for a message that this end does not take. May throw a `WireError`. */
  message(message: ReliableMessage, id: number): boolean;
  /** Called once, also after `reset`. */
  down(reason: string): void;
}

/** The session is reset when the other end leaves this many bytes unread. */
const MAX_BACKLOG = 16 << 20;

/** How much of an offending message is sent back. */
const QUOTED_BYTES = 64;

export class ReliableSession implements StreamHandler {
  readonly #host: Host;
  readonly #stream: Stream;
  readonly #handler: SessionHandler;
  readonly #framer = new Framer();
  #nextId = 0;
  #open = true;

  constructor(host: Host, stream: Stream, handler: SessionHandler) {
    this.#host = host;
    this.#stream = stream;
    this.#handler = handler;
    stream.handler = this;
  }

  get remote(): Address {
    return this.#stream.remote;
  }

  /** Returns the message's ID. */
  send(message: ReliableMessage): number {
    const id = this.#nextId++ >>> 0;
    if (this.#open && this.#stream.backlog <= MAX_BACKLOG) {
      this.#stream.write(encodeReliable(id, message));
      if (this.#stream.backlog > MAX_BACKLOG) {
        this.#host.stats.drops.connection_timeout++;
        this.#host.clock.soon(() => this.reset("the other end does not read"));
      }
    }
    return id;
  }

  reset(reason: string): void {
    this.#stream.abort();
    this.closed(reason);
  }

  /** Ends the session after what has been sent, without calling `down`. */
  finish(): void {
    this.#open = false;
    this.#stream.close();
  }

  data(bytes: Uint8Array): void {
    const error = attempt(() => this.#framer.push(bytes, (frame) => this.#receive(frame)));
    if (error instanceof WireError) {
      reportBadMessage(this.#host, this.remote, error);
      this.reset(error.message);
    }
  }

  closed(reason: string): void {
    if (!this.#open) return;
    this.#open = false;
    this.#handler.down(reason);
  }

  #receive(frame: ReceivedFrame): void {
    if (!this.#open) return;
    const taken = attempt(() => {
      const message = decodeReliable(frame);
      if (message?.kind !== "error") return message && this.#handler.message(message, frame.id);
      const problem = `${nameOf(ErrorCode, message.code)} for type ${message.offending.type}`;
      this.#host.log("session_error", `${this.remote} reports: ${problem}`);
      return true;
    });
    if (taken === true) return;
    const malformed = taken instanceof WireError;
    if (malformed) reportBadMessage(this.#host, this.remote, taken);
    else this.#host.stats.drops.unexpected_message++;
    // Section 6: an error notification never causes another.
    if (frame.type === ERROR_NOTIFICATION) return;
    this.send({
      kind: "error",
      code: ErrorCode[malformed ? "message format error" : "unrecognized message type"],
      offending: { type: frame.type, length: frame.length, id: frame.id },
      data: frame.data.subarray(0, QUOTED_BYTES),
    });
  }
}
