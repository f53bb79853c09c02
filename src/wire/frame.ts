/** The framing of a reliable-transport session (reliable transport draft, section 4). */

import { int32At, uint16At } from "./address.ts";
import { concat, copyOf, NO_BYTES, WireError, Writer } from "./bytes.ts";

const END_MARKER = 0x9facade9;

/** Type, length and end marker: the shortest message, which has no ID. */
const BARE_FRAME = 8;
const FRAME_OVERHEAD = 12;

export interface Frame {
  readonly type: number;
  readonly id: number;
  readonly data: Uint8Array;
}

/** A frame as received, with the value of its length field. */
export interface ReceivedFrame extends Frame {
  readonly length: number;
}

export function encodeFrame({ type, id, data }: Frame): Uint8Array {
  return new Writer().u16(type).u16(FRAME_OVERHEAD + data.length).u32(id).raw(data).u32(END_MARKER)
    .finish();
}

/** Cuts a TCP stream into frames. It holds one unfinished frame at most, so under 64 KiB. */
export class Framer {
  #partial = NO_BYTES;

  /** Hands over each frame that `chunk` completes. Throws once the framing is lost. */
  push(chunk: Uint8Array, onFrame: (frame: ReceivedFrame) => void): void {
    const bytes = this.#partial.length > 0 ? concat(this.#partial, chunk) : chunk;
    let at = 0;
    while (bytes.length - at >= 4) {
      const length = uint16At(bytes, at + 2);
      if (length !== BARE_FRAME && length < FRAME_OVERHEAD) {
        throw new WireError("malformed", `message length ${length} is neither 8 nor 12 or more`);
      }
      const end = at + length;
      if (end > bytes.length) break;
      if (int32At(bytes, end - 4) >>> 0 !== END_MARKER) {
        throw new WireError("malformed", "message does not end in the end marker");
      }
      const bare = length === BARE_FRAME;
      onFrame({
        type: uint16At(bytes, at),
        length,
        id: bare ? 0 : int32At(bytes, at + 4) >>> 0,
        data: bare ? NO_BYTES : copyOf(bytes, at + 8, end - 4),
      });
      at = end;
    }
    this.#partial = copyOf(bytes, at);
  }
}
