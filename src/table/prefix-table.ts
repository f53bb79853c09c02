/**
 * A path-compressed binary trie per instance and family, all in one typed array. It maps prefixes
 * to slots: small numbers under which the owner keeps its own columns.
 */

import { addressWidth, type Family } from "../wire/address.ts";
import { Prefix, wordMask } from "../wire/prefix.ts";
import { NONE, withRow } from "./columns.ts";
import { bitOf, BITS, META, NODE_SIZE, PARENT, sharedBits, spaceOf } from "./trie-node.ts";

/** Steps through entries, more-specifics first. It stays valid while the table changes. */
export interface Cursor {
  /** The next slot, or `NONE`. */
  next(): number;
}

export class PrefixTable {
  /** Called with each slot that `touch` reports as written. */
  readonly watchers: Set<(slot: number) => void> = new Set();
  /** Called with each slot that changes in any way, or is freed. */
  readonly observers: Set<(slot: number) => void> = new Set();
  size = 0;
  /** Every slot in use is below this. */
  slotLimit = 0;

  #nodes = new Int32Array(0);
  #nodeCount = 1;
  #freeNode = 0;
  /** The node of a slot in use; for a free slot, -2 minus the next free slot. */
  #nodeOf = new Int32Array(0);
  #instanceOf = new Uint32Array(0);
  #familyOf = new Uint8Array(0);
  #freeSlot = NONE;
  readonly #roots = new Map<number, number>();
  /** Counts changes of shape, after which a cursor must find its place again. */
  #shape = 0;
  /** Packets in a row are mostly of one instance and family, and so skip `#roots`. */
  #lastSpace = -1;
  #lastRoot = 0;

  has(slot: number): boolean {
    return slot < this.slotLimit && this.#nodeOf[slot] > 0;
  }

  /** The slot of the longest prefix that covers `key`, or `NONE`. */
  match(key: Prefix): number {
    const nodes = this.#nodes;
    let best = NONE;
    for (let node = this.#root(key); node !== 0;) {
      const meta = nodes[node + META];
      const length = meta & 255;
      if (length > key.length) break;
      // A fork needs no comparison: the next entry below it repeats its bits.
      if (meta >>> 8 !== 0) {
        if (sharedBits(nodes, node, key) < length) break;
        best = (meta >>> 8) - 1;
      }
      if (length === key.length) break;
      node = nodes[node + bitOf(key, length)];
    }
    return best;
  }

  /** The slot of exactly `prefix`, or `NONE`. */
  find(prefix: Prefix): number {
    const slot = this.match(prefix);
    return slot !== NONE && this.lengthOf(slot) === prefix.length ? slot : NONE;
  }

  /** The slot of `prefix`, which is added if it is new. */
  insert(prefix: Prefix): number {
    let node = this.#root(prefix);
    if (node === 0) {
      this.#roots.set(spaceOf(prefix), this.#lastRoot = node = this.#newNode(prefix, 0, 0));
    }
    while (this.#length(node) < prefix.length) {
      const link = node + bitOf(prefix, this.#length(node));
      const child = this.#nodes[link];
      const shared = child === 0
        ? prefix.length
        : Math.min(sharedBits(this.#nodes, child, prefix), prefix.length, this.#length(child));
      if (child !== 0 && shared === this.#length(child)) {
        node = child;
        continue;
      }
      node = this.#newNode(prefix, shared, node);
      const nodes = this.#nodes;
      nodes[link] = node;
      if (child !== 0) {
        nodes[node + (nodes[child + BITS + (shared >>> 5)] >>> 31 - (shared & 31) & 1)] = child;
        nodes[child + PARENT] = node;
      }
    }
    return this.#slot(node) === NONE ? this.#occupy(node, prefix) : this.#slot(node);
  }

  remove(slot: number): void {
    const nodes = this.#nodes;
    let node = this.#nodeOf[slot];
    nodes[node + META] &= 255;
    this.#nodeOf[slot] = -2 - this.#freeSlot;
    this.#freeSlot = slot;
    this.size--;
    this.note(slot);
    this.#shape++;
    while (this.#slot(node) === NONE && (nodes[node] === 0 || nodes[node + 1] === 0)) {
      const parent = nodes[node + PARENT];
      const child = nodes[node] | nodes[node + 1];
      if (parent === 0 && child !== 0) return;
      nodes[node] = this.#freeNode;
      this.#freeNode = node;
      if (parent === 0) {
        this.#roots.delete(this.#instanceOf[slot] * 2 + Number(this.#familyOf[slot] === 6));
        this.#lastSpace = -1;
        return;
      }
      nodes[nodes[parent] === node ? parent : parent + 1] = child;
      if (child !== 0) nodes[child + PARENT] = parent;
      node = parent;
    }
  }

  clear(): void {
    for (let slot = 0; slot < this.slotLimit; slot++) this.note(slot);
    this.#roots.clear();
    this.#lastSpace = -1;
    this.size = this.slotLimit = this.#freeNode = 0;
    this.#nodeCount = 1;
    this.#freeSlot = NONE;
    this.#shape++;
  }

  /** Tells the watchers that the owner has written the columns of `slot`. */
  touch(slot: number): void {
    if (this.watchers.size > 0) { for (const watcher of this.watchers) watcher(slot); }
    this.note(slot);
  }

  /** Tells only the observers, of a change that leaves the entry's record as it is. */
  note(slot: number): void {
    if (this.observers.size > 0) { for (const observer of this.observers) observer(slot); }
  }

  prefixOf(slot: number): Prefix {
    const nodes = this.#nodes;
    const bits = this.#nodeOf[slot] + BITS;
    return new Prefix(
      this.#instanceOf[slot],
      this.#familyOf[slot] as Family,
      this.lengthOf(slot),
      nodes[bits],
      nodes[bits + 1],
      nodes[bits + 2],
      nodes[bits + 3],
    );
  }

  lengthOf(slot: number): number {
    return this.#length(this.#nodeOf[slot]);
  }

  /** The slot of the next less-specific prefix, or `NONE`. */
  parentOf(slot: number): number {
    let node = this.#nodes[this.#nodeOf[slot] + PARENT];
    while (node !== 0 && this.#slot(node) === NONE) node = this.#nodes[node + PARENT];
    return node === 0 ? NONE : this.#slot(node);
  }

  hasMoreSpecifics(slot: number): boolean {
    const node = this.#nodeOf[slot];
    return (this.#nodes[node] | this.#nodes[node + 1]) !== 0;
  }

  /** The widest prefix around `host` in which every address has the same match as `host`. */
  uniformAround(host: Prefix): Prefix {
    const nodes = this.#nodes;
    let length = 0;
    for (let node = this.#root(host); node !== 0;) {
      const own = this.#length(node);
      const shared = sharedBits(nodes, node, host);
      if (shared < own) return host.masked(shared + 1);
      if (this.#slot(node) !== NONE) length = own;
      if (own === addressWidth(host.family)) break;
      const side = bitOf(host, own);
      if (nodes[node + 1 - side] !== 0) length = own + 1;
      node = nodes[node + side];
    }
    return host.masked(length);
  }

  /** The zero-length prefix of each instance and family that has entries, in order. */
  spaces(): Prefix[] {
    return [...this.#roots.keys()].sort((a, b) => a - b)
      .map((space) => new Prefix(Math.floor(space / 2), space % 2 === 0 ? 4 : 6, 0));
  }

  /** A cursor over the entries that `within` covers, itself included. */
  cursor(within: Prefix): Cursor {
    const last = new Prefix(within.instance, within.family, 0);
    let shape = this.#shape;
    let top = this.#topOf(within);
    let node = top === 0 ? 0 : this.#first(top);
    let started = false;
    return {
      next: () => {
        if (shape !== this.#shape) {
          shape = this.#shape;
          top = this.#topOf(within);
          node = top === 0 ? 0 : started ? this.#seek(top, last) : this.#first(top);
        }
        while (node !== 0 && this.#slot(node) === NONE) node = this.#successor(node, top);
        if (node === 0) return NONE;
        const slot = this.#slot(node);
        started = true;
        last.length = this.#length(node);
        last.w0 = this.#nodes[node + BITS];
        last.w1 = this.#nodes[node + BITS + 1];
        last.w2 = this.#nodes[node + BITS + 2];
        last.w3 = this.#nodes[node + BITS + 3];
        node = this.#successor(node, top);
        return slot;
      },
    };
  }

  /** The slots that `within` covers, or all slots; more-specifics first. */
  *slots(within?: Prefix): Generator<number, void> {
    for (const space of within ? [within] : this.spaces()) {
      const cursor = this.cursor(space);
      for (let slot = cursor.next(); slot !== NONE; slot = cursor.next()) yield slot;
    }
  }

  #root(prefix: Prefix): number {
    const space = spaceOf(prefix);
    if (space !== this.#lastSpace) {
      this.#lastSpace = space;
      this.#lastRoot = this.#roots.get(space) ?? 0;
    }
    return this.#lastRoot;
  }

  #length(node: number): number {
    return this.#nodes[node + META] & 255;
  }

  #slot(node: number): number {
    return (this.#nodes[node + META] >>> 8) - 1;
  }

  #newNode(prefix: Prefix, length: number, parent: number): number {
    let node = this.#freeNode;
    if (node !== 0) this.#freeNode = this.#nodes[node];
    else {
      this.#nodes = withRow(this.#nodes, this.#nodeCount, NODE_SIZE);
      node = this.#nodeCount++ * NODE_SIZE;
    }
    const nodes = this.#nodes;
    nodes[node] = nodes[node + 1] = 0;
    nodes[node + PARENT] = parent;
    nodes[node + META] = length;
    nodes[node + BITS] = prefix.w0 & wordMask(length);
    nodes[node + BITS + 1] = prefix.w1 & wordMask(length - 32);
    nodes[node + BITS + 2] = prefix.w2 & wordMask(length - 64);
    nodes[node + BITS + 3] = prefix.w3 & wordMask(length - 96);
    return node;
  }

  #occupy(node: number, prefix: Prefix): number {
    let slot = this.#freeSlot;
    if (slot !== NONE) this.#freeSlot = -2 - this.#nodeOf[slot];
    else slot = this.slotLimit++;
    if (slot === this.#nodeOf.length) {
      this.#nodeOf = withRow(this.#nodeOf, slot);
      this.#instanceOf = withRow(this.#instanceOf, slot);
      this.#familyOf = withRow(this.#familyOf, slot);
    }
    this.#nodeOf[slot] = node;
    this.#instanceOf[slot] = prefix.instance;
    this.#familyOf[slot] = prefix.family;
    this.#nodes[node + META] |= slot + 1 << 8;
    this.size++;
    this.#shape++;
    return slot;
  }

  /** The highest node that `within` covers. */
  #topOf(within: Prefix): number {
    let node = this.#root(within);
    while (node !== 0 && this.#length(node) < within.length) {
      node = this.#nodes[node + bitOf(within, this.#length(node))];
    }
    return node !== 0 && sharedBits(this.#nodes, node, within) >= within.length ? node : 0;
  }

  /** The first node of a subtree, in post-order. */
  #first(node: number): number {
    const nodes = this.#nodes;
    for (let child = node; child !== 0; child = nodes[node] || nodes[node + 1]) node = child;
    return node;
  }

  #successor(node: number, top: number): number {
    if (node === top) return 0;
    const parent = this.#nodes[node + PARENT];
    const right = this.#nodes[parent + 1];
    return right !== 0 && right !== node ? this.#first(right) : parent;
  }

  /** The first node of a subtree that comes after `key` in post-order, or 0. */
  #seek(node: number, key: Prefix): number {
    if (node === 0) return 0;
    const length = this.#length(node);
    const shared = sharedBits(this.#nodes, node, key);
    if (shared < Math.min(length, key.length)) return bitOf(key, shared) ? 0 : this.#first(node);
    if (length >= key.length) return 0;
    const right = this.#nodes[node + 1];
    if (bitOf(key, length) === 1) return this.#seek(right, key) || node;
    return this.#seek(this.#nodes[node], key) || right && this.#first(right) || node;
  }
}
