/** Locator-Sets (RFC 9301 section 5.4). */

import { Address, compareAddresses, uint16At } from "./address.ts";
import { Afi, endOfAddress, type Opaque, readAddress, skipAddress, writeAddress } from "./afi.ts";
import { copyOf, flag, NO_BYTES, Reader, sameBytes, Writer } from "./bytes.ts";
import { readLocator } from "./lcaf.ts";
import { addressesOf, probedEnds, type Reading, routeKey } from "./route.ts";
import { toHex } from "./text.ts";

export const LocatorFlag = { local: 4, probed: 2, reachable: 1 } as const;

/** A locator with this priority must not be used. */
export const UNUSABLE_PRIORITY = 255;

/** Bytes of a locator before its AFI. */
export const LOCATOR_HEADER = 6;

const MAX_LOCATORS = 255;

export interface Locator {
  readonly address: Address | Opaque;
  readonly priority: number;
  readonly weight: number;
  readonly multicastPriority?: number;
  readonly multicastWeight?: number;
  readonly local?: boolean;
  readonly probed?: boolean;
  /** Defaults to true. */
  readonly reachable?: boolean;
}

/** A Locator-Set in its wire form, which is also how the tables store it. */
export class LocatorSet {
  static readonly EMPTY: LocatorSet = new LocatorSet(0, NO_BYTES);

  readonly count: number;
  readonly bytes: Uint8Array;

  constructor(count: number, bytes: Uint8Array) {
    this.count = count;
    this.bytes = bytes;
  }

  /** Encodes `locators` in ascending order of address, as section 5.5 requires. */
  static of(locators: readonly Locator[]): LocatorSet {
    const writer = new Writer();
    for (const locator of locators.length > 1 ? locators.toSorted(byAddress) : locators) {
      writer.u8(locator.priority).u8(locator.weight)
        .u8(locator.multicastPriority ?? UNUSABLE_PRIORITY).u8(locator.multicastWeight ?? 0)
        .u16(
          flag(locator.local, LocatorFlag.local) | flag(locator.probed, LocatorFlag.probed) |
            flag(locator.reachable ?? true, LocatorFlag.reachable),
        );
      writeAddress(writer, locator.address);
    }
    return new LocatorSet(locators.length, writer.finish());
  }

  /** The locators of several ETRs of one prefix, each once, and at most as many as a record holds. */
  static merged(sets: readonly LocatorSet[]): LocatorSet {
    const merged = new Map<string, Locator>();
    for (const locator of sets.flatMap((set) => set.list())) {
      const { address, local } = locator;
      let key = address instanceof Address ? `${address}` : routeKey(readLocator(address));
      const rival = key === undefined ? undefined : merged.get(key);
      // Two ETRs behind one address may differ only in their names.
      if (!key || local && rival?.local && `${rival.address}` !== `${address}`) key = `=${address}`;
      const known = merged.get(key);
      // An ETR knows its own locators best.
      if (known ? local && !known.local : merged.size < MAX_LOCATORS) merged.set(key, locator);
    }
    return LocatorSet.of([...merged.values()]);
  }

  static read(reader: Reader, count: number): LocatorSet {
    if (count === 0) return LocatorSet.EMPTY;
    return new LocatorSet(count, reader.since(skipLocators(reader, count)));
  }

  list(): Required<Locator>[] {
    const reader = new Reader(this.bytes);
    return Array.from({ length: this.count }, () => {
      const [priority, weight, multicastPriority, multicastWeight, , flags] = reader.take(6);
      return {
        address: readAddress(reader),
        priority,
        weight,
        multicastPriority,
        multicastWeight,
        local: (flags & LocatorFlag.local) !== 0,
        probed: (flags & LocatorFlag.probed) !== 0,
        reachable: (flags & LocatorFlag.reachable) !== 0,
      };
    });
  }

  /** The addresses of the ETRs, plain or inside an LCAF. */
  addresses(): Address[] {
    return this.#gather(({ ends }) => addressesOf(ends));
  }

  /** Those of `addresses` that allow RLOC-probes. */
  probedAddresses(): Address[] {
    return this.#gather(probedEnds);
  }

  /** The addresses of the ETRs, and of the routers on the way to them. */
  rlocs(): Address[] {
    return this.#gather(({ rlocs }) => rlocs);
  }

  #gather(pick: (reading: Reading) => readonly Address[]): Address[] {
    const reader = new Reader(this.bytes);
    const addresses: Address[] = [];
    for (let i = 0; i < this.count; i++) {
      reader.skip(LOCATOR_HEADER);
      const address = readAddress(reader);
      if (address instanceof Address) addresses.push(address);
      else addresses.push(...pick(readLocator(address)));
    }
    return addresses;
  }

  /** This set as a third party passes it on: the L and p bits describe the original sender. */
  proxied(): LocatorSet {
    const senderBits = LocatorFlag.local | LocatorFlag.probed;
    let copy: Uint8Array | undefined;
    for (let i = 0, at = 0; i < this.count; i++, at = nextLocator(this.bytes, at)) {
      if (this.bytes[at + 5] & senderBits) (copy ??= copyOf(this.bytes))[at + 5] &= ~senderBits;
    }
    return copy ? new LocatorSet(this.count, copy) : this;
  }

  equals(other: LocatorSet): boolean {
    return sameBytes(this.bytes, other.bytes);
  }
}

/** Steps over `count` locators, and returns where they start. */
export function skipLocators(reader: Reader, count: number): number {
  const start = reader.at;
  for (let i = 0; i < count; i++) {
    reader.skip(LOCATOR_HEADER);
    skipAddress(reader);
  }
  return start;
}

/** The offset after the locator at `at`, in bytes that are known to be well formed. */
export function nextLocator(bytes: Uint8Array, at: number): number {
  const afi = uint16At(bytes, at + LOCATOR_HEADER);
  if (afi === Afi.ipv4) return at + 12;
  if (afi === Afi.ipv6) return at + 24;
  return endOfAddress(bytes, at + LOCATOR_HEADER);
}

/** An LCAF goes by its AFI and type (RFC 8060 section 3), and then by what it holds. */
function byAddress({ address: a }: Locator, { address: b }: Locator): number {
  if (a instanceof Address && b instanceof Address) return compareAddresses(a, b);
  if (a instanceof Address || b instanceof Address) return a instanceof Address ? -1 : 1;
  const [first, second] = [sortKey(a), sortKey(b)];
  return Number(first > second) - Number(first < second);
}

function sortKey({ bytes }: Opaque): string {
  if (uint16At(bytes, 0) !== Afi.lcaf) return toHex(bytes);
  return toHex(Uint8Array.of(bytes[0], bytes[1], bytes[4])) + toHex(bytes.subarray(8));
}
