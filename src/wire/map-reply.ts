/** Map-Reply (RFC 9301 section 5.4), with the M bit (bulk draft, section 2). */

import { flag, Reader, Writer } from "./bytes.ts";
import { type MappingRecord, readRecords, writeRecord } from "./record.ts";
import { MessageType } from "./types.ts";

export interface MapReply {
  readonly nonce: bigint;
  readonly records: readonly MappingRecord[];
  readonly probe?: boolean;
  readonly echoNonce?: boolean;
  readonly security?: boolean;
  /** M: more Map-Replies follow for this nonce. */
  readonly more?: boolean;
  /** The sender is an agent that answers tunnel checks: see agent-nonce.ts. */
  readonly agent?: boolean;
}

/** Bytes before the first record. */
export const MAP_REPLY_HEADER = 12;

const Bit = { probe: 8, echoNonce: 4, security: 2, more: 1 } as const;

/** In the second byte. */
const AGENT_BIT = 0x80;

export function encodeMapReply(reply: MapReply): Uint8Array {
  const writer = new Writer().u8(
    MessageType.mapReply << 4 | flag(reply.probe, Bit.probe) |
      flag(reply.echoNonce, Bit.echoNonce) | flag(reply.security, Bit.security) |
      flag(reply.more, Bit.more),
  ).u8(flag(reply.agent, AGENT_BIT)).u8(0).u8(reply.records.length).u64(reply.nonce);
  for (const record of reply.records) writeRecord(writer, record);
  return writer.finish();
}

export function decodeMapReply(bytes: Uint8Array): MapReply {
  const reader = new Reader(bytes);
  const bits = reader.u8();
  const agent = (reader.u8() & AGENT_BIT) !== 0;
  reader.skip(1);
  const count = reader.u8();
  return {
    nonce: reader.u64(),
    records: readRecords(reader, count),
    probe: (bits & Bit.probe) !== 0,
    echoNonce: (bits & Bit.echoNonce) !== 0,
    security: (bits & Bit.security) !== 0,
    more: (bits & Bit.more) !== 0,
    ...agent && { agent },
  };
}
