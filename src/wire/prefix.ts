/** EID-Prefixes: an instance, an address and a mask length. */

import {
  Address,
  type AddressBits,
  addressWidth,
  type Family,
  formatBits,
  int32At,
} from "./address.ts";

/** The mask for one word of a prefix that has `bits` bits left. */
export function wordMask(bits: number): number {
  return bits <= 0 ? 0 : bits >= 32 ? -1 : -1 << 32 - bits;
}

/**
 * An IPv4 or IPv6 prefix in an instance. Bits beyond `length` are kept as received and never
 * compared. Only the packet path changes a prefix, to reuse one as its lookup key.
 */
export class Prefix implements AddressBits {
  instance: number;
  family: Family;
  length: number;
  w0: number;
  w1: number;
  w2: number;
  w3: number;
  /** Encode in an Instance-ID LCAF even in instance 0, as the other end did. */
  wrapped = false;

  constructor(instance: number, family: Family, length: number, w0 = 0, w1 = 0, w2 = 0, w3 = 0) {
    this.instance = instance;
    this.family = family;
    this.length = length;
    this.w0 = w0;
    this.w1 = w1;
    this.w2 = w2;
    this.w3 = w3;
  }

  /** The prefix of `length` bits that holds `address`; by default, the address alone. */
  static of(address: AddressBits, instance = 0, length = addressWidth(address.family)): Prefix {
    return new Prefix(
      instance,
      address.family,
      length,
      address.w0 & wordMask(length),
      address.w1 & wordMask(length - 32),
      address.w2 & wordMask(length - 64),
      address.w3 & wordMask(length - 96),
    );
  }

  /** Becomes the host prefix of the address at `at`. The caller has checked the bounds. */
  load(instance: number, family: Family, bytes: Uint8Array, at: number): this {
    this.instance = instance;
    this.family = family;
    this.length = addressWidth(family);
    this.w0 = int32At(bytes, at);
    this.w1 = family === 4 ? 0 : int32At(bytes, at + 4);
    this.w2 = family === 4 ? 0 : int32At(bytes, at + 8);
    this.w3 = family === 4 ? 0 : int32At(bytes, at + 12);
    return this;
  }

  /** A copy with this mask length, and zeros beyond it. */
  masked(length = this.length): Prefix {
    return Prefix.of(this, this.instance, length);
  }

  /** The first address of the prefix, as a host prefix. */
  firstHost(): Prefix {
    return Prefix.of(this.masked(), this.instance);
  }

  get address(): Address {
    return Address.of(this.family, this.w0, this.w1, this.w2, this.w3);
  }

  /** Whether `address` lies inside, whatever its instance. */
  holds(address: AddressBits): boolean {
    const { length } = this;
    return this.family === address.family &&
      ((this.w0 ^ address.w0) & wordMask(length)) === 0 &&
      ((this.w1 ^ address.w1) & wordMask(length - 32)) === 0 &&
      ((this.w2 ^ address.w2) & wordMask(length - 64)) === 0 &&
      ((this.w3 ^ address.w3) & wordMask(length - 96)) === 0;
  }

  /** Whether `other` is this prefix or one of its more-specifics. */
  covers(other: Prefix): boolean {
    return this.instance === other.instance && this.length <= other.length && this.holds(other);
  }

  /** Whether the two have an address in common. */
  overlaps(other: Prefix): boolean {
    return this.covers(other) || other.covers(this);
  }

  equals(other: Prefix): boolean {
    return this.length === other.length && this.covers(other);
  }

  /** Equal for equal prefixes: the key for a `Map` or `Set` of prefixes. */
  get key(): string {
    return this.masked().toString();
  }

  /** Address and length, without the instance. */
  get cidr(): string {
    return `${formatBits(this)}/${this.length}`;
  }

  toString(): string {
    return this.instance === 0 ? this.cidr : `[${this.instance}]${this.cidr}`;
  }

  toJSON(): string {
    return this.toString();
  }
}

/** Whether one of `networks` holds `address`. */
export function inNetworks(networks: readonly Prefix[], address: AddressBits): boolean {
  for (let i = 0; i < networks.length; i++) if (networks[i].holds(address)) return true;
  return false;
}
