/** IP addresses as four 32-bit words, so that the packet path compares them without allocating. */

export type Family = 4 | 6;

/** The bits of an address, most significant first. IPv4 fills `w0` and leaves the rest zero. */
export interface AddressBits {
  readonly family: Family;
  readonly w0: number;
  readonly w1: number;
  readonly w2: number;
  readonly w3: number;
}

/** Equal for equal addresses: the key for a `Map` or `Set` of addresses. */
export type AddressKey = number | string;

const RECENT_SIZE = 4096;
const recent: (Address | undefined)[] = new Array(RECENT_SIZE).fill(undefined);

/** An immutable IPv4 or IPv6 address. */
export class Address implements AddressBits {
  readonly family: Family;
  readonly w0: number;
  readonly w1: number;
  readonly w2: number;
  readonly w3: number;
  readonly key: AddressKey;
  readonly hash: number;

  private constructor(family: Family, w0: number, w1: number, w2: number, w3: number) {
    this.family = family;
    this.w0 = w0;
    this.w1 = w1;
    this.w2 = w2;
    this.w3 = w3;
    this.key = family === 4 ? w0 : formatBits(this);
    this.hash = hashWords(w0, w1, w2, w3);
  }

  /** The address with these signed words. An address in recent use is returned, not rebuilt. */
  static of(family: Family, w0: number, w1 = 0, w2 = 0, w3 = 0): Address {
    const index = hashWords(w0, w1, w2, w3) & (RECENT_SIZE - 1);
    const known = recent[index];
    if (
      known !== undefined && known.w0 === w0 && known.family === family && known.w1 === w1 &&
      known.w2 === w2 && known.w3 === w3
    ) return known;
    return recent[index] = new Address(family, w0, w1, w2, w3);
  }

  /** Reads 4 or 16 bytes. The caller has checked the bounds. */
  static read(family: Family, bytes: Uint8Array, at: number): Address {
    if (family === 4) return Address.of(4, int32At(bytes, at));
    return Address.of(
      6,
      int32At(bytes, at),
      int32At(bytes, at + 4),
      int32At(bytes, at + 8),
      int32At(bytes, at + 12),
    );
  }

  equals(other: Address): boolean {
    return this.key === other.key;
  }

  toString(): string {
    return typeof this.key === "string" ? this.key : formatBits(this);
  }

  toJSON(): string {
    return this.toString();
  }
}

/** Orders addresses as RFC 9301 section 5.5 does: ascending, IPv4 first. */
export function compareAddresses(a: AddressBits, b: AddressBits): number {
  return a.family - b.family || (a.w0 >>> 0) - (b.w0 >>> 0) || (a.w1 >>> 0) - (b.w1 >>> 0) ||
    (a.w2 >>> 0) - (b.w2 >>> 0) || (a.w3 >>> 0) - (b.w3 >>> 0);
}

/** The first address of `family` in `addresses`. */
export function ofFamily(addresses: readonly Address[], family: Family): Address | undefined {
  for (let i = 0; i < addresses.length; i++) {
    if (addresses[i].family === family) return addresses[i];
  }
  return undefined;
}

/** Whether `address` is one of `addresses`. */
export function isAmong(addresses: readonly Address[], address: Address): boolean {
  for (let i = 0; i < addresses.length; i++) if (addresses[i].key === address.key) return true;
  return false;
}

/** Whether two of `addresses` are of one family. */
export function hasTwoOfOneFamily(addresses: readonly Address[]): boolean {
  return new Set(addresses.map(({ family }) => family)).size < addresses.length;
}

export function isMulticast(address: AddressBits): boolean {
  return address.family === 4 ? address.w0 >>> 28 === 0xe : address.w0 >>> 24 === 0xff;
}

/** False for the unspecified address, multicast groups and the IPv4 broadcast address. */
export function isUnicast(address: AddressBits): boolean {
  const { family, w0, w1, w2, w3 } = address;
  return !isMulticast(address) && (w0 | w1 | w2 | w3) !== 0 && !(family === 4 && w0 === -1);
}

export function isLinkLocal(address: AddressBits): boolean {
  return address.family === 4 ? address.w0 >>> 16 === 0xa9fe : address.w0 >>> 22 === 0x3fa;
}

export function isLoopback({ family, w0, w1, w2, w3 }: AddressBits): boolean {
  return family === 4 ? w0 >>> 24 === 127 : (w0 | w1 | w2) === 0 && w3 === 1;
}

/** ::ffff:0:0/96, which an IPv6 socket may take for the IPv4 address inside. */
export function isIpv4Mapped({ family, w0, w1, w2 }: AddressBits): boolean {
  return family === 6 && (w0 | w1) === 0 && w2 === 0xffff;
}

/** 32 or 128. */
export function addressWidth(family: Family): number {
  return family === 4 ? 32 : 128;
}

/** Writes 4 or 16 bytes and returns the offset after them. */
export function putAddress(bytes: Uint8Array, at: number, address: AddressBits): number {
  putInt32(bytes, at, address.w0);
  if (address.family === 4) return at + 4;
  putInt32(bytes, at + 4, address.w1);
  putInt32(bytes, at + 8, address.w2);
  putInt32(bytes, at + 12, address.w3);
  return at + 16;
}

export function int32At(bytes: Uint8Array, at: number): number {
  return bytes[at] << 24 | bytes[at + 1] << 16 | bytes[at + 2] << 8 | bytes[at + 3];
}

export function uint16At(bytes: Uint8Array, at: number): number {
  return bytes[at] << 8 | bytes[at + 1];
}

export function putInt32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value >>> 24;
  bytes[at + 1] = value >>> 16;
  bytes[at + 2] = value >>> 8;
  bytes[at + 3] = value;
}

export function putUint16(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value >>> 8;
  bytes[at + 1] = value;
}

/** Stirs one word into a 32-bit hash. Not cryptographic. */
export function mix(hash: number, word: number): number {
  let x = Math.imul(hash ^ word, 0x9e3779b1);
  x = Math.imul(x ^ x >>> 15, 0x85ebca6b);
  return x ^ x >>> 13;
}

export function hashWords(w0: number, w1: number, w2: number, w3: number): number {
  const first = mix(0x2545f491, w0);
  return (w1 | w2 | w3) === 0 ? first : mix(mix(mix(first, w1), w2), w3);
}

/** Dotted decimal, or the RFC 5952 form. Listings format millions, so this avoids the parser. */
export function formatBits({ family, w0, w1, w2, w3 }: AddressBits): string {
  if (family === 4) return `${w0 >>> 24}.${w0 >>> 16 & 255}.${w0 >>> 8 & 255}.${w0 & 255}`;
  const groups = [w0, w1, w2, w3].flatMap((word) => [word >>> 16, word & 0xffff]);
  let gapStart = 0;
  let gapLength = 1;
  for (let i = 0, run = 0; i < 8; i++) {
    run = groups[i] === 0 ? run + 1 : 0;
    if (run > gapLength) [gapStart, gapLength] = [i - run + 1, run];
  }
  const hex = groups.map((group) => group.toString(16));
  if (gapLength === 1) return hex.join(":");
  return `${hex.slice(0, gapStart).join(":")}::${hex.slice(gapStart + gapLength).join(":")}`;
}
