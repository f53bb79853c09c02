/** Map-Request (RFC 9301 section 5.2), with many records (bulk draft, section 2) and subscriptions (RFC 9437 section 4). */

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
import { attempt, copyOf, flag, Reader, WireError, Writer } from "./bytes.ts";
import { IDENTITY_SIZE, readIdentity, writeIdentity, type XtrIdentity } from "./map-register.ts";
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
  /** The N bit of each record, if any has it. */
  readonly notify?: readonly boolean[];
  readonly identity?: XtrIdentity;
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
const XTR_ID_SIZE = 16;

export function encodeMapRequest(request: MapRequest): Uint8Array {
  if (request.piggyback && request.eids.length > 1) {
    throw new RangeError("a piggybacked record has no agreed place among several EID records");
  }
  const writer = new Writer().u32(
    MessageType.mapRequest << 28 | flag(request.authoritative, Bit.authoritative) |
      flag(request.piggyback !== undefined, Bit.piggyback) | flag(request.probe, Bit.probe) |
      flag(request.smr, Bit.smr) | flag(request.pitr, Bit.pitr) |
      flag(request.smrInvoked, Bit.smrInvoked) | flag(request.dontReply, Bit.dontReply) |
      flag(request.identity !== undefined, Bit.xtrId) | request.itrRlocs.length - 1 << 8 |
      request.eids.length,
  ).u64(request.nonce);
  writeEid(writer, request.sourceEid ?? NO_ADDRESS);
  for (const rloc of request.itrRlocs) writeAddress(writer, rloc);
  request.eids.forEach((eid, index) =>
    writeEid(writer.u8(flag(request.notify?.[index], RECORD_NOTIFY_BIT)).u8(eid.length), eid)
  );
  if (request.piggyback) writeRecord(writer, request.piggyback);
  if (request.identity) writeIdentity(writer, request.identity);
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
    notify: body.notify,
    identity: identityIn(bytes, body, (word & Bit.xtrId) !== 0),
    piggyback: body.piggyback,
  };
}

interface Body {
  eids: Eid[];
  piggyback?: MappingRecord;
  notify?: boolean[];
  leftover: number;
}

/** lispers.net sends no Site-ID, and its ITR sets only the N bit. */
function identityIn(
  bytes: Uint8Array,
  { notify, leftover }: Body,
  announced: boolean,
): XtrIdentity | undefined {
  if (!announced && !notify) return undefined;
  const reader = new Reader(bytes, bytes.length - leftover);
  if (leftover >= IDENTITY_SIZE) return readIdentity(reader);
  if (leftover === XTR_ID_SIZE) return { xtrId: copyOf(reader.take(XTR_ID_SIZE)), siteId: 0n };
  if (announced) throw new WireError("malformed", "Map-Request has the I bit, but no xTR-ID");
  return undefined;
}

/** Reads `count` EID records, and a mapping record after the `piggybackAfter`th of them. */
function readBody(reader: Reader, count: number, piggybackAfter: number): Body {
  const body: Body = { eids: [], piggyback: undefined, notify: undefined, leftover: 0 };
  while (body.eids.length < count) {
    if (reader.u8() & RECORD_NOTIFY_BIT) {
      (body.notify ??= Array(count).fill(false))[body.eids.length] = true;
    }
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
