/** The nodes of a prefix table: their layout in one typed array, and the ways through them. */

import type { Family } from "../wire/address.ts";
import { type Prefix, wordMask } from "../wire/prefix.ts";
import { mayGrow, withRow } from "./columns.ts";

// A node is the offset of its words; 0 is no node. Children are at offsets 0 and 1.
export const PARENT = 2;
/** The mask length in the low byte, and above it the slot plus one (0 in a mere fork). */
export const META = 3;
/** One word for IPv4, and four for IPv6. */
const BITS = 4;
const LARGEST_NODE = 8;

export function bitOf(key: Prefix, index: number): number {
  const word = index < 32 ? key.w0 : index < 64 ? key.w1 : index < 96 ? key.w2 : key.w3;
  return word >>> 31 - (index & 31) & 1;
}

/** How many leading bits a node and a `key` of its family have in common, whatever their lengths. */
export function sharedBits(words: Int32Array, node: number, key: Prefix): number {
  let difference = words[node + BITS] ^ key.w0;
  if (difference !== 0 || key.family === 4) return Math.clz32(difference);
  if ((difference = words[node + BITS + 1] ^ key.w1) !== 0) return 32 + Math.clz32(difference);
  if ((difference = words[node + BITS + 2] ^ key.w2) !== 0) return 64 + Math.clz32(difference);
  return 96 + Math.clz32(words[node + BITS + 3] ^ key.w3);
}

export class TrieNodes {
  /** Replaced when it grows: do not keep it across `grow`. */
  words: Int32Array = new Int32Array(0);
  #end = 1;
  /** The first free node of IPv4, and of IPv6. */
  readonly #free = new Int32Array(2);

  lengthOf(node: number): number {
    return this.words[node + META] & 255;
  }

  /** `NONE` in a mere fork. */
  slotOf(node: number): number {
    return (this.words[node + META] >>> 8) - 1;
  }

  /** Gives `prefix`, which has the node's family, its bits and its length. */
  read(node: number, prefix: Prefix): Prefix {
    const { words } = this;
    prefix.length = words[node + META] & 255;
    prefix.w0 = words[node + BITS];
    prefix.w1 = prefix.family === 4 ? 0 : words[node + BITS + 1];
    prefix.w2 = prefix.family === 4 ? 0 : words[node + BITS + 2];
    prefix.w3 = prefix.family === 4 ? 0 : words[node + BITS + 3];
    return prefix;
  }

  /** Whether one more prefix would fit if the nodes took `margin` times their space. */
  fits(family: Family, margin = 1): boolean {
    return this.#rowNeeded(family, margin) * LARGEST_NODE < this.words.length;
  }

  mayGrow(): boolean {
    return mayGrow(this.words.length / LARGEST_NODE);
  }

  grow(): void {
    this.words = withRow(this.words, this.words.length / LARGEST_NODE, LARGEST_NODE);
  }

  /** A prefix takes two nodes at most: its own, and a fork or a root. */
  #rowNeeded(family: Family, margin: number): number {
    const free = this.#free[family === 4 ? 0 : 1];
    if (free !== 0 && this.words[free] !== 0) return 0;
    return Math.floor(this.#end * margin / LARGEST_NODE) + 2;
  }

  /**
   * A node for the first `length` bits of `prefix`, which its parent does not point to yet. There
   * must be room.
   */
  add(prefix: Prefix, length: number, parent: number): number {
    const wide = prefix.family === 4 ? 0 : 1;
    let node = this.#free[wide];
    if (node !== 0) this.#free[wide] = this.words[node];
    else {
      node = this.#end;
      this.#end += wide ? LARGEST_NODE : BITS + 1;
    }
    const { words } = this;
    words[node] = words[node + 1] = 0;
    words[node + PARENT] = parent;
    words[node + META] = length;
    words[node + BITS] = prefix.w0 & wordMask(length);
    if (!wide) return node;
    words[node + BITS + 1] = prefix.w1 & wordMask(length - 32);
    words[node + BITS + 2] = prefix.w2 & wordMask(length - 64);
    words[node + BITS + 3] = prefix.w3 & wordMask(length - 96);
    return node;
  }

  /** Hangs `child` below `node`, which is shorter and covers it. */
  adopt(node: number, child: number): void {
    const { words } = this;
    const length = this.lengthOf(node);
    words[node + (words[child + BITS + (length >>> 5)] >>> 31 - (length & 31) & 1)] = child;
    words[child + PARENT] = node;
  }

  release(node: number, family: Family): void {
    const wide = family === 4 ? 0 : 1;
    this.words[node] = this.#free[wide];
    this.#free[wide] = node;
  }

  clear(): void {
    this.#end = 1;
    this.#free.fill(0);
  }

  /** The highest node below `root` that `within` covers, or 0. */
  topOf(root: number, within: Prefix): number {
    let node = root;
    while (node !== 0 && this.lengthOf(node) < within.length) {
      node = this.words[node + bitOf(within, this.lengthOf(node))];
    }
    return node !== 0 && sharedBits(this.words, node, within) >= within.length ? node : 0;
  }

  /** The first node of a subtree, in post-order. */
  first(node: number): number {
    const { words } = this;
    for (let child = node; child !== 0; child = words[node] || words[node + 1]) node = child;
    return node;
  }

  /** The node after `node` in the post-order of the subtree `top`, or 0. */
  successor(node: number, top: number): number {
    if (node === top) return 0;
    const parent = this.words[node + PARENT];
    const right = this.words[parent + 1];
    return right !== 0 && right !== node ? this.first(right) : parent;
  }

  /** The first node of a subtree that comes after `key` in post-order, or 0. */
  seek(node: number, key: Prefix): number {
    if (node === 0) return 0;
    const length = this.lengthOf(node);
    const shared = sharedBits(this.words, node, key);
    if (shared < Math.min(length, key.length)) return bitOf(key, shared) ? 0 : this.first(node);
    if (length >= key.length) return 0;
    const right = this.words[node + 1];
    if (bitOf(key, length) === 1) return this.seek(right, key) || node;
    return this.seek(this.words[node], key) || right && this.first(right) || node;
  }
}
