/** Map-Register, Map-Notify and Map-Notify-Ack (RFC 9301 sections 5.6 and 5.7). */

import type { Address } from "./address.ts";
import { type Authentication, type Key, readAuthentication, writeAuthentication } from "./auth.ts";
import { flag, Reader, WireError, Writer } from "./bytes.ts";
import { type MappingRecord, readRecords, writeRecord } from "./record.ts";
import { MessageType } from "./types.ts";

export interface XtrIdentity {
  /** 16 bytes. */
  readonly xtrId: Uint8Array;
  readonly siteId: bigint;
}

/** An xTR-ID made from an RLOC, which is unique and outlasts a restart. */
export function identityAt(rloc: Address, siteId = 0n): XtrIdentity {
  const writer = new Writer();
  if (rloc.family === 4) writer.zeros(10).u16(0xffff);
  return { xtrId: writer.address(rloc).finish(), siteId };
}

export const IDENTITY_SIZE = 24;

/** The waits before each repeat of an unsolicited Map-Notify (section 5.7). */
export const NOTIFY_WAITS: readonly number[] = [3000, 3000, 3000, 6000, 12_000, 24_000];

/** The three messages share everything but their flags. */
export interface Registration {
  readonly nonce: bigint;
  readonly auth: Authentication;
  readonly records: readonly MappingRecord[];
  readonly identity?: XtrIdentity;
  /** r: asks for, or offers, a reliable-transport session. */
  readonly reliable?: boolean;
}

export interface MapRegister extends Registration {
  readonly proxyReply?: boolean;
  readonly security?: boolean;
  /** T: time the registration out by the record's TTL. */
  readonly useTtl?: boolean;
  readonly merge?: boolean;
  readonly wantNotify?: boolean;
}

export interface MapNotify extends Registration {
  /** The message is a Map-Notify-Ack. */
  readonly ack?: boolean;
}

const RegisterBit = {
  proxyReply: 1 << 27,
  security: 1 << 26,
  identity: 1 << 25,
  reliable: 1 << 13,
  useTtl: 1 << 11,
  merge: 1 << 10,
  wantNotify: 1 << 8,
} as const;

const NotifyBit = { identity: 1 << 27, reliable: 1 << 8 } as const;

export function encodeMapRegister(message: MapRegister): Uint8Array {
  return encode(
    MessageType.mapRegister << 28 | flag(message.proxyReply, RegisterBit.proxyReply) |
      flag(message.security, RegisterBit.security) | flag(message.useTtl, RegisterBit.useTtl) |
      flag(message.merge, RegisterBit.merge) | flag(message.wantNotify, RegisterBit.wantNotify),
    RegisterBit,
    message,
  );
}

export function encodeMapNotify(message: MapNotify): Uint8Array {
  const type = message.ack ? MessageType.mapNotifyAck : MessageType.mapNotify;
  return encode(type << 28, NotifyBit, message);
}

export function decodeMapRegister(bytes: Uint8Array): MapRegister {
  const reader = new Reader(bytes);
  const word = reader.u32();
  if (word >>> 28 !== MessageType.mapRegister) {
    throw new WireError("malformed", `type ${word >>> 28} is not a Map-Register`);
  }
  const { nonce, auth, records, identity, reliable } = decode(reader, word, RegisterBit);
  return {
    nonce,
    auth,
    records,
    identity,
    reliable,
    proxyReply: (word & RegisterBit.proxyReply) !== 0,
    security: (word & RegisterBit.security) !== 0,
    useTtl: (word & RegisterBit.useTtl) !== 0,
    merge: (word & RegisterBit.merge) !== 0,
    wantNotify: (word & RegisterBit.wantNotify) !== 0,
  };
}

export function decodeMapNotify(bytes: Uint8Array): MapNotify {
  const reader = new Reader(bytes);
  const word = reader.u32();
  return { ...decode(reader, word, NotifyBit), ack: word >>> 28 === MessageType.mapNotifyAck };
}

/** Checks the MAC. The RFC ends it at the last record; deployed routers include the xTR-ID. */
export function isSignedBy(key: Key, bytes: Uint8Array, message: Registration): boolean {
  return key.verifies(bytes, message.auth, message.identity ? IDENTITY_SIZE : 0);
}

export function readIdentity(reader: Reader): XtrIdentity {
  // A Map-Server keeps the xTR-ID for long, so the ID gets a buffer of its own.
  return { xtrId: reader.take(16).slice(), siteId: reader.u64() };
}

export function writeIdentity(writer: Writer, identity: XtrIdentity): void {
  writer.raw(identity.xtrId).u64(identity.siteId);
}

interface SharedBits {
  readonly identity: number;
  readonly reliable: number;
}

function encode(word: number, bits: SharedBits, message: Registration): Uint8Array {
  const writer = new Writer().u32(
    word | flag(message.identity !== undefined, bits.identity) |
      flag(message.reliable, bits.reliable) | message.records.length,
  ).u64(message.nonce);
  writeAuthentication(writer, message.auth);
  for (const record of message.records) writeRecord(writer, record);
  if (message.identity) writeIdentity(writer, message.identity);
  return writer.finish();
}

function decode(reader: Reader, word: number, bits: SharedBits): Registration {
  return {
    nonce: reader.u64(),
    auth: readAuthentication(reader),
    records: readRecords(reader, word & 255),
    identity: word & bits.identity ? readIdentity(reader) : undefined,
    reliable: (word & bits.reliable) !== 0,
  };
}
