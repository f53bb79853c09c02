/** Map-Request (RFC 9301 section 5.2), with many records (bulk draft, section 2). */

import type { Address } from "./address.ts";
import {
  type Eid,
  NO_ADDRESS,
  type Opaque,
  readAddress,
  readEid,
  writeAddress,
  writeEid,
} from "./afi.ts";
import { attempt, flag, Reader, WireError, Writer } from "./bytes.ts";
import { type MappingRecord, readRecord, writeRecord } from "./record.ts";
import { MessageType } from "./types.ts";

export interface MapRequest {
  readonly nonce: bigint;
  readonly itrRlocs: readonly (Address | Opaque)[];
  readonly eids: readonly Eid[];
  readonly sourceEid?: Eid;
  /** A: the destination site should answer, not a proxy. */
  readonly authoritative?: boolean;
  readonly probe?: boolean;
  readonly smr?: boolean;
  readonly pitr?: boolean;
  readonly smrInvoked?: boolean;
  readonly dontReply?: boolean;
  /** Decoded only: the I bit or a record's N bit, with which an xTR subscribes (RFC 9437). */
  readonly subscribes?: boolean;
  readonly piggyback?: MappingRecord;
}

const Bit = {
  authoritative: 1 << 27,
  piggyback: 1 << 26,
  probe: 1 << 25,
  smr: 1 << 24,
  pitr: 1 << 23,
  smrInvoked: 1 << 22,
  xtrId: 1 << 20,
  dontReply: 1 << 13,
} as const;

const RECORD_NOTIFY_BIT = 0x80;

export function encodeMapRequest(request: MapRequest): Uint8Array {
  if (request.piggyback && request.eids.length > 1) {
    throw new RangeError("a piggybacked record has no agreed place among several EID records");
  }
  const writer = new Writer().u32(
    MessageType.mapRequest << 28 | flag(request.authoritative, Bit.authoritative) |
      flag(request.piggyback !== undefined, Bit.piggyback) | flag(request.probe, Bit.probe) |
      flag(request.smr, Bit.smr) | flag(request.pitr, Bit.pitr) |
      flag(request.smrInvoked, Bit.smrInvoked) | flag(request.dontReply, Bit.dontReply) |
      request.itrRlocs.length - 1 << 8 | request.eids.length,
  ).u64(request.nonce);
  writeEid(writer, request.sourceEid ?? NO_ADDRESS);
  for (const rloc of request.itrRlocs) writeAddress(writer, rloc);
  for (const eid of request.eids) writeEid(writer.u8(0).u8(eid.length), eid);
  if (request.piggyback) writeRecord(writer, request.piggyback);
  return writer.finish();
}

export function decodeMapRequest(bytes: Uint8Array, start = 0): MapRequest {
  const reader = new Reader(bytes, start);
  const word = reader.u32();
  if (word >>> 28 !== MessageType.mapRequest) {
    throw new WireError("malformed", `type ${word >>> 28} is not a Map-Request`);
  }
  const nonce = reader.u64();
  const sourceEid = readEid(reader);
  const itrRlocs = [readAddress(reader)];
  for (let more = word >>> 8 & 31; more > 0; more--) itrRlocs.push(readAddress(reader));
  const count = word & 255;
  if (count === 0) throw new WireError("malformed", "Map-Request has no record");
  const body = word & Bit.piggyback ? readEitherOrder(reader, count) : readBody(reader, count, 0);
  return {
    nonce,
    itrRlocs,
    eids: body.eids,
    sourceEid,
    authoritative: (word & Bit.authoritative) !== 0,
    probe: (word & Bit.probe) !== 0,
    smr: (word & Bit.smr) !== 0,
    pitr: (word & Bit.pitr) !== 0,
    smrInvoked: (word & Bit.smrInvoked) !== 0,
    dontReply: (word & Bit.dontReply) !== 0,
    subscribes: body.subscribes || (word & Bit.xtrId) !== 0,
    piggyback: body.piggyback,
  };
}

interface Body {
  eids: Eid[];
  piggyback?: MappingRecord;
  subscribes: boolean;
  leftover: number;
}

/** Reads `count` EID records, and a mapping record after the `piggybackAfter`th of them. */
function readBody(reader: Reader, count: number, piggybackAfter: number): Body {
  const body: Body = { eids: [], piggyback: undefined, subscribes: false, leftover: 0 };
  while (body.eids.length < count) {
    if (reader.u8() & RECORD_NOTIFY_BIT) body.subscribes = true;
    body.eids.push(readEid(reader, reader.u8()));
    if (body.eids.length === piggybackAfter) body.piggyback = readRecord(reader);
  }
  body.leftover = reader.remaining;
  return body;
}

/** RFC 9301 puts the mapping record last, the bulk draft second: take the reading that fits. */
function readEitherOrder({ bytes, at }: Reader, count: number): Body {
  const last = attempt(() => readBody(new Reader(bytes, at), count, count));
  const second = attempt(() => readBody(new Reader(bytes, at), count, 1));
  if (second instanceof WireError) {
    if (last instanceof WireError) throw last;
    return last;
  }
  return last instanceof WireError || second.leftover < last.leftover ? second : last;
}
