/** AFI-encoded addresses and EIDs (RFC 9301 section 5.1, RFC 8060 section 4.1). */

import { Address, type AddressBits, addressWidth, type Family, uint16At } from "./address.ts";
import { Reader, WireError, Writer } from "./bytes.ts";
import { Prefix } from "./prefix.ts";
import { toHex } from "./text.ts";

export const Afi = { none: 0, ipv4: 1, ipv6: 2, name: 17, lcaf: 16387 } as const;
export const LCAF_INSTANCE_ID = 2;
const LCAF_AFI_LIST = 1;

/** The bytes of an LCAF before its body, AFI included. */
const LCAF_HEADER = 8;

/** Address sizes by AFI: none, IPv4, IPv6, IEEE 802, AS number, 48-bit and 64-bit MAC. */
const FIXED_SIZES = new Map([[0, 0], [1, 4], [2, 16], [6, 6], [18, 4], [16389, 6], [16390, 8]]);

/** An address of a kind that the agent can delimit but does not index. It passes unchanged. */
export class Opaque {
  /** The encoding, AFI included. */
  readonly bytes: Uint8Array;
  /** The mask length, when it is an EID. */
  readonly length: number;

  constructor(bytes: Uint8Array, length = 0) {
    this.bytes = bytes;
    this.length = length;
  }

  toString(): string {
    return `afi${uint16At(this.bytes, 0)}:${toHex(this.bytes.subarray(2))}`;
  }

  toJSON(): string {
    return this.toString();
  }
}

/** AFI 0: no address. */
export const NO_ADDRESS: Opaque = new Opaque(new Uint8Array(2));

export type Eid = Prefix | Opaque;

export function familyOfAfi(afi: number): Family | undefined {
  return afi === Afi.ipv4 ? 4 : afi === Afi.ipv6 ? 6 : undefined;
}

export function afiOfFamily(family: Family): number {
  return family === 4 ? Afi.ipv4 : Afi.ipv6;
}

/** Steps over one AFI-encoded address. */
export function skipAddress(reader: Reader): void {
  const afi = reader.u16();
  const size = afi === Afi.ipv4 ? 4 : FIXED_SIZES.get(afi);
  if (size !== undefined) reader.skip(size);
  else if (afi === Afi.name) { while (reader.u8() !== 0); }
  else if (afi === Afi.lcaf) {
    reader.skip(4);
    reader.skip(reader.u16());
  } else throw new WireError("unknown_afi", `address family ${afi} is not known`);
}

/** The offset after the address at `at`, which is known to be well formed. Does not allocate. */
export function endOfAddress(bytes: Uint8Array, at: number): number {
  const afi = uint16At(bytes, at);
  if (afi === Afi.lcaf) return at + LCAF_HEADER + uint16At(bytes, at + 6);
  return afi === Afi.name ? bytes.indexOf(0, at + 2) + 1 : at + 2 + FIXED_SIZES.get(afi)!;
}

export function readAddress(reader: Reader): Address | Opaque {
  const start = reader.at;
  skipAddress(reader);
  const family = familyOfAfi(uint16At(reader.bytes, start));
  return family ? Address.read(family, reader.bytes, start + 2) : new Opaque(reader.since(start));
}

export function writeAddress(writer: Writer, address: AddressBits | Opaque): void {
  if (address instanceof Opaque) writer.raw(address.bytes);
  else writer.u16(afiOfFamily(address.family)).address(address);
}

/** Reads the addresses of an AFI List LCAF. Any other address counts as a list of one. */
export function readAfiList(reader: Reader): (Address | Opaque)[] {
  const field = readAddress(reader);
  const isList = field instanceof Opaque && uint16At(field.bytes, 0) === Afi.lcaf &&
    field.bytes[4] === LCAF_AFI_LIST;
  if (!isList) return [field];
  const body = new Reader(field.bytes, LCAF_HEADER);
  const addresses = [];
  while (body.remaining > 0) addresses.push(readAddress(body));
  return addresses;
}

/** Writes an AFI List LCAF (RFC 8060 section 4.10). */
export function writeAfiList(writer: Writer, addresses: readonly (Address | Opaque)[]): void {
  const list = new Writer();
  for (const address of addresses) writeAddress(list, address);
  const body = list.finish();
  writer.u16(Afi.lcaf).u16(0).u8(LCAF_AFI_LIST).u8(0).u16(body.length).raw(body);
}

/**
 * Reads an EID with the given mask length. Without a length, an IP address is a host prefix. If
 * `into` is given, it is filled and returned in place of a new prefix.
 */
export function readEid(reader: Reader, length?: number, into?: Prefix): Eid {
  const { bytes, at: start } = reader;
  skipAddress(reader);
  const size = reader.at - start;
  const wrapped = uint16At(bytes, start) === Afi.lcaf && bytes[start + 4] === LCAF_INSTANCE_ID &&
    size >= 14;
  const inner = wrapped ? start + 12 : start;
  const family = familyOfAfi(uint16At(bytes, inner));
  if (!family) return new Opaque(reader.since(start), length);

  const width = addressWidth(family);
  if (reader.at - inner !== 2 + width / 8) {
    throw new WireError("malformed", "Instance-ID LCAF length does not match its address");
  }
  if (length !== undefined && length > width) {
    throw new WireError("malformed", `mask length ${length} exceeds ${width}`);
  }
  const instance = wrapped ? uint16At(bytes, start + 8) * 0x10000 + uint16At(bytes, start + 10) : 0;
  const prefix = (into ?? new Prefix(0, family, 0)).load(instance, family, bytes, inner + 2);
  prefix.length = length ?? width;
  prefix.wrapped = wrapped;
  return prefix;
}

/** Writes an EID without its mask length. */
export function writeEid(writer: Writer, eid: Eid): void {
  if (eid instanceof Prefix && (eid.wrapped || eid.instance !== 0)) {
    writeInstanceHeader(writer, eid.instance, addressWidth(eid.family) / 8);
  }
  writeAddress(writer, eid);
}

/** Writes an Instance-ID LCAF up to the inner AFI, for an inner address of `size` bytes. */
export function writeInstanceHeader(writer: Writer, instance: number, size: number): void {
  writer.u16(Afi.lcaf).u16(0).u8(LCAF_INSTANCE_ID).u8(32).u16(6 + size).u32(instance);
}

/** How many bytes `writeEid` writes. */
export function eidSize(eid: Eid): number {
  if (eid instanceof Opaque) return eid.bytes.length;
  return (eid.wrapped || eid.instance !== 0 ? 14 : 2) + addressWidth(eid.family) / 8;
}
