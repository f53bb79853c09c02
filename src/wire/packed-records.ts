/**
 * Records in bulk. Making objects of a million of them would cost more than storing them, so they
 * stay in their wire form, and pass one by one through a record that is used again.
 */

import { int32At, uint16At } from "./address.ts";
import { type Eid, Opaque, readEid } from "./afi.ts";
import { Reader } from "./bytes.ts";
import { LocatorSet, skipLocators } from "./locators.ts";
import { Prefix } from "./prefix.ts";
import {
  AUTHORITATIVE,
  type Mapping,
  type MappingRecord,
  readRecords,
  RecordField,
} from "./record.ts";

/** Locator-Sets of up to this many bytes are used again too. */
const LONGEST_REUSED = 256;

/** A record that is reused. It is valid until it is filled again, so copy any part that is kept. */
export class FleetingRecord implements Mapping {
  readonly eid: Prefix = new Prefix(0, 4, 0);
  ttl = 0;
  action = 0;
  authoritative = false;
  version = 0;
  locators: LocatorSet = LocatorSet.EMPTY;
  /** By their length. */
  readonly #sets: (LocatorSet | undefined)[] = [];

  /** Becomes the next record of `reader`. Returns false if that is not for an IP prefix. */
  read(reader: Reader): boolean {
    const { bytes } = reader;
    const at = reader.skip(RecordField.eid);
    const eid = readEid(reader, bytes[at + RecordField.maskLength], this.eid);
    const count = bytes[at + RecordField.locatorCount];
    this.setLocators(count, bytes, skipLocators(reader, count), reader.at);
    this.ttl = int32At(bytes, at) >>> 0;
    this.action = bytes[at + RecordField.action] >>> 5;
    this.authoritative = (bytes[at + RecordField.action] & AUTHORITATIVE) !== 0;
    this.version = uint16At(bytes, at + RecordField.version) & 0xfff;
    return !(eid instanceof Opaque);
  }

  setLocators(count: number, source: Uint8Array, start: number, end: number): void {
    const length = end - start;
    let set = length <= LONGEST_REUSED ? this.#sets[length] : undefined;
    if (set === undefined || set.count !== count) {
      set = new LocatorSet(count, new Uint8Array(length));
      if (length <= LONGEST_REUSED) this.#sets[length] = set;
    }
    const { bytes } = set;
    for (let i = 0; i < length; i++) bytes[i] = source[start + i];
    this.locators = set;
  }
}

const passing = new Prefix(0, 4, 0);

/** Returns the record's EID, which is valid until the next call. */
function skipRecord(reader: Reader): Eid {
  const at = reader.skip(RecordField.eid);
  const eid = readEid(reader, reader.bytes[at + RecordField.maskLength], passing);
  skipLocators(reader, reader.bytes[at + RecordField.locatorCount]);
  return eid;
}

/**
 * Well-formed records. If they were decoded from a message, they are valid only while its bytes
 * are.
 */
export class PackedRecords {
  readonly length: number;
  readonly bytes: Uint8Array;

  constructor(length: number, bytes: Uint8Array) {
    this.length = length;
    this.bytes = bytes;
  }

  /** Throws what `readRecords` would. */
  static read(reader: Reader, count: number): PackedRecords {
    const { bytes, at: start } = reader;
    for (let i = 0; i < count; i++) skipRecord(reader);
    return new PackedRecords(count, bytes.subarray(start, reader.at));
  }

  /** Whether `test` holds for any IP prefix among the EIDs. `test` must not keep the prefix. */
  some(test: (eid: Prefix) => boolean): boolean {
    const reader = new Reader(this.bytes);
    for (let i = 0; i < this.length; i++) {
      const eid = skipRecord(reader);
      if (eid instanceof Prefix && test(eid)) return true;
    }
    return false;
  }

  list(): MappingRecord[] {
    return readRecords(new Reader(this.bytes), this.length);
  }
}
