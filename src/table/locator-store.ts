/** Locator-Sets in one byte heap. Equal sets are stored once and counted. */

import { int32At, mix } from "../wire/address.ts";
import { copyOf } from "../wire/bytes.ts";
import { readLocator } from "../wire/lcaf.ts";
import { LocatorSet } from "../wire/locators.ts";
import type { FleetingRecord } from "../wire/packed-records.ts";
import type { Route } from "../wire/route.ts";
import { mayGrow, NONE, withRow } from "./columns.ts";

// A set is the word offset of its block: a header of four words, then the wire bytes.
const NEXT = 0;
const USERS = 1;
/** The byte length, and below it one byte for the locator count. */
const SIZE = 2;
const HASH = 3;
const HEADER_BYTES = 16;

/** Blocks are powers of two up to this size, which holds 255 IPv6 locators. */
const LARGEST_BLOCK = 8192;

/** The heap's bound, as an average for each entry of the owning table. */
const BYTES_PER_ENTRY = 128;
const FIRST_BUCKETS = 512;
/** Large steps, so that the last rehash moves few sets and does not stall forwarding. */
const BUCKET_GROWTH = 64;
const MAX_BUCKETS = FIRST_BUCKETS * BUCKET_GROWTH ** 2;

/** Routes are kept for sets of this many wire bytes together: some 40,000 named locators. */
const MAX_ROUTED_BYTES = 1 << 20;

/** A store that can only be read. */
export type LocatorReader = Omit<LocatorStore, "intern" | "makeRoom" | "release" | "clear">;

export class LocatorStore {
  /** Replaced when the heap grows: do not keep it across `intern` or `makeRoom`. */
  bytes: Uint8Array = new Uint8Array(0);
  #words = new Int32Array(0);
  #end = HEADER_BYTES / 4;
  readonly #maxWords: number;
  /** The buckets grow with the sets, so that a few sets stay in the processor's cache. */
  #buckets = new Int32Array(FIRST_BUCKETS);
  #sets = 0;
  /** The first free block of each size. */
  readonly #free = new Int32Array(32);
  /** By set, oldest first. Only sets with an LCAF that packets have used are here. */
  readonly #routes = new Map<number, readonly Route[]>();
  #routedBytes = 0;

  constructor(maxEntries: number) {
    this.#maxWords = (maxEntries * BYTES_PER_ENTRY + (1 << 20)) / 4;
  }

  /** Takes a reference to `locators`. Returns `NONE` when the set is too big or the heap full. */
  intern({ bytes, count }: LocatorSet): number {
    const buckets = this.#buckets.length;
    if (this.#sets > buckets && buckets < MAX_BUCKETS && mayGrow(buckets)) this.#rehash();
    let hash = bytes.length;
    for (let at = 0; at + 4 <= bytes.length; at += 4) hash = mix(hash, int32At(bytes, at));
    const bucket = hash & this.#buckets.length - 1;
    for (let set = this.#buckets[bucket]; set !== 0; set = this.#words[set + NEXT]) {
      if (this.#words[set + HASH] === hash && this.holds(set, bytes)) {
        this.#words[set + USERS]++;
        return set;
      }
    }
    const set = this.#allocate(sizeClass(bytes.length));
    if (set === NONE) return NONE;
    this.#words[set + NEXT] = this.#buckets[bucket];
    this.#words[set + USERS] = 1;
    this.#words[set + SIZE] = bytes.length << 8 | count;
    this.#words[set + HASH] = hash;
    this.bytes.set(bytes, this.startOf(set));
    this.#buckets[bucket] = set;
    this.#sets++;
    return set;
  }

  /**
   * Grows so that `locators` would fit if the heap took `margin` times its space. Returns false if
   * the heap is full for lack of memory.
   */
  makeRoom({ bytes }: LocatorSet, margin: number): boolean {
    const size = sizeClass(bytes.length);
    return this.#free[size] !== 0 || this.#reach(this.#end * margin + (1 << size - 2));
  }

  /** Each set once, in no order. */
  *sets(): Generator<LocatorSet> {
    for (const first of this.#buckets) {
      for (let set = first; set !== 0; set = this.#words[set + NEXT]) yield this.get(set);
    }
  }

  release(set: number): void {
    const words = this.#words;
    if (--words[set + USERS] > 0) return;
    this.#sets--;
    this.#forgetRoutes(set);
    const bucket = words[set + HASH] & this.#buckets.length - 1;
    let before = this.#buckets[bucket];
    if (before === set) this.#buckets[bucket] = words[set + NEXT];
    else {
      while (words[before + NEXT] !== set) before = words[before + NEXT];
      words[before + NEXT] = words[set + NEXT];
    }
    const size = sizeClass(words[set + SIZE] >>> 8);
    words[set + NEXT] = this.#free[size];
    this.#free[size] = set;
  }

  clear(): void {
    this.#end = HEADER_BYTES / 4;
    this.#buckets = new Int32Array(FIRST_BUCKETS);
    this.#sets = 0;
    this.#free.fill(0);
    this.#routes.clear();
    this.#routedBytes = 0;
  }

  get(set: number): LocatorSet {
    return new LocatorSet(
      this.countOf(set),
      copyOf(this.bytes, this.startOf(set), this.endOf(set)),
    );
  }

  /** Makes `set` the locators of `record`. */
  fill(record: FleetingRecord, set: number): void {
    record.setLocators(this.countOf(set), this.bytes, this.startOf(set), this.endOf(set));
  }

  /** The route of each locator. Only the first call for a set allocates. */
  routesOf(set: number): readonly Route[] {
    return this.#routes.get(set) ?? this.#readRoutes(set);
  }

  #readRoutes(set: number): readonly Route[] {
    const locators = this.get(set);
    const routes = locators.list().map(({ address }): Route => {
      const { kind, hops, ends } = readLocator(address);
      return { kind, hops, ends };
    });
    this.#routedBytes += locators.bytes.length;
    for (const oldest of this.#routes.keys()) {
      if (this.#routedBytes <= MAX_ROUTED_BYTES) break;
      this.#forgetRoutes(oldest);
    }
    this.#routes.set(set, routes);
    return routes;
  }

  #forgetRoutes(set: number): void {
    if (this.#routes.delete(set)) this.#routedBytes -= this.#words[set + SIZE] >>> 8;
  }

  /** Whether `set` has exactly these wire bytes. */
  holds(set: number, bytes: Uint8Array): boolean {
    if (this.#words[set + SIZE] >>> 8 !== bytes.length) return false;
    const start = this.startOf(set);
    for (let i = 0; i < bytes.length; i++) if (this.bytes[start + i] !== bytes[i]) return false;
    return true;
  }

  countOf(set: number): number {
    return this.#words[set + SIZE] & 255;
  }

  /** The offset of the first locator in `bytes`. */
  startOf(set: number): number {
    return set * 4 + HEADER_BYTES;
  }

  endOf(set: number): number {
    return this.startOf(set) + (this.#words[set + SIZE] >>> 8);
  }

  #rehash(): void {
    const words = this.#words;
    const buckets = new Int32Array(this.#buckets.length * BUCKET_GROWTH);
    for (let set of this.#buckets) {
      while (set !== 0) {
        const next = words[set + NEXT];
        const bucket = words[set + HASH] & buckets.length - 1;
        words[set + NEXT] = buckets[bucket];
        buckets[bucket] = set;
        set = next;
      }
    }
    this.#buckets = buckets;
  }

  #allocate(size: number): number {
    if (1 << size > LARGEST_BLOCK) return NONE;
    const reused = this.#free[size];
    if (reused !== 0) {
      this.#free[size] = this.#words[reused + NEXT];
      return reused;
    }
    const set = this.#end;
    const end = set + (1 << size - 2);
    if (end > this.#maxWords || !this.#reach(end)) return NONE;
    this.#end = end;
    return set;
  }

  /** Grows to `end` words, if memory allows. */
  #reach(end: number): boolean {
    if (end <= this.#words.length) return true;
    if (!mayGrow(end >>> 3)) return false;
    this.#words = withRow(this.#words, end >>> 3, 8);
    this.bytes = new Uint8Array(this.#words.buffer);
    return true;
  }
}

/** The base-2 logarithm of the block size for `length` bytes of locators. */
function sizeClass(length: number): number {
  return 32 - Math.clz32(HEADER_BYTES + length - 1);
}
