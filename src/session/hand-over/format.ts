/** The bytes of a hand-over. docs/protocol.md gives the layout. */

import {
  attempt,
  concat,
  concatAll,
  NO_BYTES,
  Reader,
  WireError,
  Writer,
} from "../../wire/bytes.ts";

const MAGIC = "ITRHANDO";

/** A release reads every earlier version. New tables, checkpoints and kinds of frames need no new one. */
export const HAND_OVER_VERSION = 1;

/** No other conversation on the TCP port starts with this. */
export const FIRST_BYTE: number = MAGIC.charCodeAt(0);

export const Kind = {
  /** Rows of the table that the frame names. */
  rows: 1,
  /** The JSON of the checkpoint that the frame names. */
  checkpoint: 2,
  /** The receiver has all that the sender had at the frame's time. */
  caughtUp: 3,
  /** Like `caughtUp`, and the sender has stopped reading from its sockets. */
  final: 4,
} as const;

export interface Frame {
  readonly kind: number;
  readonly name: string;
  /** The sender's clock. */
  readonly time: number;
  readonly body: Uint8Array;
}

const GREETING_SIZE = 20;
const FRAME_HEADER = 14;
const MAX_BODY = 1 << 30;

const [encoder, decoder] = [new TextEncoder(), new TextDecoder()];

/** `epoch` is when the sender's clock read 0, on the machine's monotonic clock. */
export function encodeGreeting(epoch: number): Uint8Array {
  return new Writer().raw(encoder.encode(MAGIC)).u32(HAND_OVER_VERSION).f64(epoch).finish();
}

export function encodeFrame({ kind, name, time, body }: Frame): Uint8Array {
  const text = encoder.encode(name);
  return concat(
    new Writer().u8(kind).u8(text.length).u32(body.length).f64(time).raw(text).finish(),
    body,
  );
}

/** Cuts a stream into frames. */
export class FrameReader {
  /** When the sender's clock read 0. Undefined until the greeting has arrived. */
  epoch: number | undefined;
  readonly #maxBody: number;
  #pieces: Uint8Array[] = [];
  #size = 0;
  #needed = GREETING_SIZE;

  constructor(maxBody: number = MAX_BODY) {
    this.#maxBody = maxBody;
  }

  /** Returns what is wrong with the stream, if anything is. */
  push(bytes: Uint8Array, onFrame: (frame: Frame) => void): WireError | void {
    this.#pieces.push(Uint8Array.from(bytes));
    this.#size += bytes.length;
    if (this.#size < this.#needed) return;
    const reader = new Reader(concatAll(this.#pieces));
    const error = attempt(() => {
      this.epoch ??= readGreeting(reader);
      for (let frame; (frame = this.#next(reader));) onFrame(frame);
    });
    this.#pieces = [reader.bytes.subarray(reader.at)];
    this.#size = reader.remaining;
    return error;
  }

  #next(reader: Reader): Frame | undefined {
    this.#needed = FRAME_HEADER;
    if (reader.remaining < FRAME_HEADER) return undefined;
    const header = new Reader(reader.bytes, reader.at);
    const [kind, nameLength, length, time] = [header.u8(), header.u8(), header.u32(), header.f64()];
    if (length > this.#maxBody) throw new WireError("malformed", `a frame has ${length} bytes`);
    this.#needed += nameLength + length;
    if (reader.remaining < this.#needed) return undefined;
    reader.skip(FRAME_HEADER);
    const name = decoder.decode(reader.take(nameLength));
    const body = length > 0 ? reader.bytes.subarray(reader.skip(length), reader.at) : NO_BYTES;
    return { kind, name, time, body };
  }
}

function readGreeting(reader: Reader): number {
  if (decoder.decode(reader.take(MAGIC.length)) !== MAGIC) {
    throw new WireError("malformed", "it is not a hand-over");
  }
  const version = reader.u32();
  if (version === HAND_OVER_VERSION) return reader.f64();
  throw new WireError(
    "malformed",
    `it has format ${version}, and this release reads ${HAND_OVER_VERSION}`,
  );
}
