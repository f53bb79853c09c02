/** Map-Bulk-Request and Map-Bulk-Reply (bulk draft, sections 3.1 and 3.2). */

import { attempt, copyOf, flag, NO_BYTES, Reader, WireError, Writer } from "./bytes.ts";
import { PackedRecords } from "./packed-records.ts";
import { type MappingRecord, writeRecord } from "./record.ts";

export const BulkResult = {
  "SUCCESS": 0,
  "BULK-PROHIBITED": 1,
  "BULK-LIMIT": 2,
  "OUT-OF-RESOURCES": 3,
} as const;

export const FilterCode = {
  "FILTER-UNSUPPORTED": 0,
  "FILTER-BAD": 1,
  "FILTER-MAX": 2,
  "FILTER-LOCAL": 3,
} as const;

export interface BulkRequest {
  readonly reply: false;
  readonly id: number;
  /** As bytes, so that a filter which is not UTF-8 can still be echoed. */
  readonly filters: readonly Uint8Array[];
}

/** A filter that was not processed, and why. */
export interface ReturnedFilter {
  readonly code: number;
  readonly filter: Uint8Array;
}

export interface BulkReply<Records = PackedRecords> {
  readonly reply: true;
  readonly id: number;
  readonly more: boolean;
  /** X, granted to the filter `+exact`: each TTL field holds signed seconds. */
  readonly exact?: boolean;
  readonly result: number;
  readonly filters: readonly ReturnedFilter[];
  readonly records: Records;
}

export type BulkMessage<Records = PackedRecords> = BulkRequest | BulkReply<Records>;

const REPLY_BIT = 1 << 27;
const MORE_BIT = 1 << 26;
const EXACT_BIT = 1 << 25;

/** The longest request: 255 filters of 255 bytes. */
export const MAX_BULK_REQUEST = 8 + 255 * 256;

/** The longest reply that is accepted: 255 records of 255 IPv6 locators fit. */
export const MAX_BULK_REPLY = 2 << 20;

export function encodeBulk(
  type: number,
  message: BulkMessage<PackedRecords | readonly MappingRecord[]>,
): Uint8Array {
  const writer = new Writer();
  if (message.reply) {
    writer.u32(
      type << 28 | REPLY_BIT | flag(message.more, MORE_BIT) | flag(message.exact, EXACT_BIT) |
        message.records.length << 16 |
        message.result << 8 | message.filters.length,
    ).u32(message.id);
    for (const { code, filter } of message.filters) writer.u8(code).u8(filter.length).raw(filter);
    if (message.records instanceof PackedRecords) writer.raw(message.records.bytes);
    else for (const record of message.records) writeRecord(writer, record);
  } else {
    writer.u32(type << 28 | message.filters.length).u32(message.id);
    for (const filter of message.filters) writer.u8(filter.length).raw(filter);
  }
  return writer.finish();
}

function readBulk(reader: Reader, type: number): BulkMessage {
  if (reader.bytes[reader.at] >>> 4 !== type) {
    throw new WireError("malformed", `type ${reader.bytes[reader.at] >>> 4} is not Map-Bulk`);
  }
  const word = reader.u32();
  const id = reader.u32();
  const length = word & 255;
  if (!(word & REPLY_BIT)) {
    return { reply: false, id, filters: Array.from({ length }, () => reader.take(reader.u8())) };
  }
  return {
    reply: true,
    id,
    more: (word & MORE_BIT) !== 0,
    ...word & EXACT_BIT ? { exact: true } : undefined,
    result: word >>> 8 & 255,
    filters: Array.from(
      { length },
      () => ({ code: reader.u8(), filter: reader.take(reader.u8()) }),
    ),
    records: PackedRecords.read(reader, word >>> 16 & 255),
  };
}

/** Cuts a TCP stream into messages. They have no length field, so only parsing finds their end. */
export class BulkFramer {
  readonly #type: number;
  readonly #limit: number;
  #partial = NO_BYTES;

  /** `limit` bounds the bytes of an unfinished message. */
  constructor(type: number, limit: number) {
    this.#type = type;
    this.#limit = limit;
  }

  /**
   * Hands over each message that `chunk` completes; its records are valid only during the call.
   * Throws on bytes that cannot be framed.
   */
  push(chunk: Uint8Array, onMessage: (message: BulkMessage) => void): void {
    if (this.#partial.length === 0) return this.#split(chunk, onMessage);
    new Writer().raw(this.#partial).raw(chunk).lend((bytes) => this.#split(bytes, onMessage));
  }

  #split(bytes: Uint8Array, onMessage: (message: BulkMessage) => void): void {
    const reader = new Reader(bytes);
    let start = 0;
    while (reader.remaining > 0) {
      const message = attempt(() => readBulk(reader, this.#type));
      if (message instanceof WireError) {
        if (message.fault === "truncated") break;
        throw message;
      }
      start = reader.at;
      onMessage(message);
    }
    if (bytes.length - start > this.#limit) {
      throw new WireError("malformed", `Map-Bulk message exceeds ${this.#limit} bytes`);
    }
    this.#partial = copyOf(bytes, start);
  }
}
