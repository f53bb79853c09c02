/** The mapping record that Map-Reply, Map-Register and Map-Bulk share (RFC 9301 section 5.4). */

import { crc32 } from "node:zlib";
import { int32At, uint16At } from "./address.ts";
import { type Eid, eidSize, readEid, writeEid } from "./afi.ts";
import { flag, Reader, WireError, Writer } from "./bytes.ts";
import { LocatorSet } from "./locators.ts";
import { Prefix } from "./prefix.ts";

/** What to do with packets for a record that has no locators. */
export const Action = {
  "no-action": 0,
  "natively-forward": 1,
  "send-map-request": 2,
  "drop": 3,
  "drop-policy-denied": 4,
  "drop-auth-failure": 5,
} as const;

/** Record TTLs count minutes. */
export const MINUTE = 60_000;

/** The TTL that leaves the lifetime to the receiver. */
const TTL_UNSPECIFIED = 0xffffffff;

/** Our choice for such a record: a day. */
const DEFAULT_TTL = 1440;

/** Every record count is one byte. */
export const MAX_RECORDS = 255;

/** Where the fields after the TTL start. */
export const RecordField = {
  locatorCount: 4,
  maskLength: 5,
  action: 6,
  version: 8,
  eid: 10,
} as const;

/** The A bit, in the byte of the action. */
export const AUTHORITATIVE = 0x10;

export interface MappingRecord<E extends Eid = Eid> {
  readonly eid: E;
  /** Minutes; 0 deletes. */
  readonly ttl: number;
  readonly action: number;
  readonly authoritative: boolean;
  readonly version: number;
  readonly locators: LocatorSet;
}

/** A record for an IP prefix: the kind that the tables index. */
export type Mapping = MappingRecord<Prefix>;

export function isMapping(record: MappingRecord): record is Mapping {
  return record.eid instanceof Prefix;
}

/** A non-authoritative record. */
export function mapping<E extends Eid>(
  eid: E,
  ttl: number,
  locators: LocatorSet = LocatorSet.EMPTY,
  action = 0,
  version = 0,
): MappingRecord<E> {
  return { eid, ttl, action, authoritative: false, version, locators };
}

/** The record with the longest prefix that covers `eid`. */
export function bestMatch(records: readonly Mapping[], eid: Prefix): Mapping | undefined {
  let best: Mapping | undefined;
  for (const record of records) {
    if (record.eid.covers(eid) && record.eid.length > (best?.eid.length ?? -1)) best = record;
  }
  return best;
}

/** The milliseconds that a record may be kept. */
export function lifetimeOf({ ttl }: MappingRecord): number {
  return (ttl === TTL_UNSPECIFIED ? DEFAULT_TTL : ttl) * MINUTE;
}

/** Whether two records for one EID say the same. */
export function sameRecord(a: MappingRecord, b: MappingRecord): boolean {
  return a.ttl === b.ttl && a.action === b.action && a.version === b.version &&
    a.locators.equals(b.locators);
}

/**
 * A digest of where a record sends packets, which is the same whoever passed the record on. Only a
 * negative record's digest is below 8. Files hold these numbers, so the function must stay as it
 * is.
 */
export function digestOf({ locators, action }: MappingRecord): number {
  return locators.count === 0 ? action : crc32(locators.proxied().bytes) | 8;
}

/** A digest of a whole answer. It is always odd. */
export function digestOfAll(records: readonly Mapping[]): number {
  return crc32(`${records.map((record) => `${record.eid} ${digestOf(record)}`)}`) | 1;
}

export function isNegativeDigest(digest: number): boolean {
  return digest >>> 3 === 0;
}

export function readRecord(reader: Reader): MappingRecord {
  const { bytes } = reader;
  const at = reader.skip(RecordField.eid);
  return {
    eid: readEid(reader, bytes[at + RecordField.maskLength]),
    ttl: int32At(bytes, at) >>> 0,
    action: bytes[at + RecordField.action] >>> 5,
    authoritative: (bytes[at + RecordField.action] & AUTHORITATIVE) !== 0,
    version: uint16At(bytes, at + RecordField.version) & 0xfff,
    locators: LocatorSet.read(reader, bytes[at + RecordField.locatorCount]),
  };
}

/** For stored records, which are always for IP prefixes. */
export function readMapping(reader: Reader): Mapping {
  const record = readRecord(reader);
  if (isMapping(record)) return record;
  throw new WireError("malformed", "a record has no IP prefix");
}

/** Records as a string, for JSON. */
export function recordsToText(records: readonly MappingRecord[]): string {
  const writer = new Writer();
  for (const record of records) writeRecord(writer, record);
  return writer.finish().toBase64();
}

export function recordsFromText<R>(text: string, read: (reader: Reader) => R): R[] {
  const reader = new Reader(Uint8Array.fromBase64(text));
  const records: R[] = [];
  while (reader.remaining > 0) records.push(read(reader));
  return records;
}

export function readRecords(reader: Reader, count: number): MappingRecord[] {
  const records: MappingRecord[] = [];
  while (records.length < count) records.push(readRecord(reader));
  return records;
}

export function writeRecord(writer: Writer, record: MappingRecord): void {
  const bits = record.action << 5 | flag(record.authoritative, AUTHORITATIVE);
  writer.u32(record.ttl).u32(record.locators.count << 24 | record.eid.length << 16 | bits << 8)
    .u16(record.version);
  writeEid(writer, record.eid);
  writer.raw(record.locators.bytes);
}

/** How many bytes `writeRecord` writes. */
export function recordSize(record: MappingRecord): number {
  return RecordField.eid + eidSize(record.eid) + record.locators.bytes.length;
}

export function sizeOf(records: readonly MappingRecord[]): number {
  return records.reduce((sum, record) => sum + recordSize(record), 0);
}

/** Splits `items` into runs of at most `room` bytes and 255 items. An oversized item goes alone. */
export function pack<T>(items: Iterable<T>, room: number, sizeOfItem: (item: T) => number): T[][] {
  const runs: T[][] = [];
  let free = 0;
  for (const item of items) {
    const size = sizeOfItem(item);
    if (size > free || runs.at(-1)!.length === MAX_RECORDS) {
      runs.push([]);
      free = room;
    }
    runs.at(-1)!.push(item);
    free -= size;
  }
  return runs;
}
