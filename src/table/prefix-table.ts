/**
 * A path-compressed binary trie for each instance and family, all in one typed array.
 *
 * The trie maps prefixes to slots: small numbers under which the table's owner keeps its own
 * columns, in typed arrays too. So a million mappings are not a million objects. A slot is used
 * again once its entry has gone, so it must not be kept across a change.
 *
 * This folder holds no policy. Beside the trie it has what any large table needs: growth under a
 * memory limit (columns.ts), a pass in slices (scan.ts), an export that stays right while the table
 * changes (table-export.ts), and storage in a file and in a successor (stored-table.ts).
 */

import { addressWidth, type Family } from "../wire/address.ts";
import { Prefix } from "../wire/prefix.ts";
import { mayGrow, NONE, rowsFor, withRows } from "./columns.ts";
import { bitOf, META, PARENT, sharedBits, TrieNodes } from "./trie-nodes.ts";

/** Steps through entries, more-specifics first. It stays valid while the table changes. */
export interface Cursor {
  /** The next slot, or `NONE`. */
  next(): number;
}

/** A table as those see it who may not change it. */
export type TableReader = Readonly<
  Omit<PrefixTable, "makeRoom" | "insert" | "remove" | "clear" | "touch" | "markChanged">
>;

/** For prefixes that share fewer bits, the way from the root is the shorter one. */
const NEAR = 8;

export class PrefixTable {
  /** Called with each slot that `touch` reports as written. */
  readonly watchers: Set<(slot: number) => void> = new Set();
  /** Called with each slot that changes in any way, or is freed. */
  readonly observers: Set<(slot: number) => void> = new Set();
  size = 0;
  /** Counts the changes that the observers hear of, and the insertions. */
  revision = 0;
  /** Every slot in use is below this. */
  slotLimit = 0;

  readonly #nodes = new TrieNodes();
  /** The node of a slot in use; for a free slot, -2 minus the next free slot. */
  #nodeOf = new Int32Array(0);
  #instanceOf = new Uint32Array(0);
  #familyOf = new Uint8Array(0);
  /** The slots that all columns have room for, the owner's too. */
  #capacity = 0;
  readonly #growOwner: ((rows: number) => void) | undefined;
  #freeSlot = NONE;
  readonly #roots = new Map<number, number>();
  /** Counts changes of shape, after which a cursor must find its place again. */
  #shape = 0;
  /** Packets in a row are mostly of one instance and family, and so skip `#roots`. */
  #lastSpace = -1;
  #lastRoot = 0;
  /**
   * The slot that was inserted last, and its `parentOf`. A copy comes in the order of the trie, so
   * the place of its next prefix is a step or two from there.
   */
  #recent = NONE;
  #aboveRecent = NONE;
  /** What was found last: the parts that handle one record all look for its prefix. */
  #found = NONE;

  /** `growOwner` gives the owner's columns that many rows, before a slot among them is used. */
  constructor(growOwner?: (rows: number) => void) {
    this.#growOwner = growOwner;
  }

  has(slot: number): boolean {
    return slot < this.slotLimit && this.#nodeOf[slot] > 0;
  }

  /** The slot of the longest prefix that covers `key`, or `NONE`. */
  match(key: Prefix): number {
    return this.#matchBelow(this.#root(key), key, NONE);
  }

  /** Like `match`, and quicker for a key near the prefix that was inserted last. */
  matchNear(key: Prefix): number {
    const start = this.#startFor(key);
    return this.#matchBelow(start, key, this.#entryAbove(start));
  }

  /** Like `match`, and quicker for a key in the entry that this or `find` found last. */
  matchAgain(key: Prefix): number {
    const last = this.#found;
    if (this.#covers(last, key) && !this.hasMoreSpecifics(last)) return last;
    return this.#found = this.match(key);
  }

  /** The slot of exactly `prefix`, or `NONE`. */
  find(prefix: Prefix): number {
    const last = this.#found;
    if (this.#covers(last, prefix) && this.lengthOf(last) === prefix.length) return last;
    const slot = this.matchNear(prefix);
    return slot !== NONE && this.lengthOf(slot) === prefix.length ? this.#found = slot : NONE;
  }

  /** Grows so that one more prefix fits. Returns false if the table is full for lack of memory. */
  makeRoom(family: Family, margin = 1): boolean {
    const nodes = this.#nodes;
    if (this.size === this.#capacity && mayGrow(this.size)) this.#grow();
    if (!nodes.fits(family, margin) && nodes.mayGrow()) nodes.grow();
    return this.size < this.#capacity && nodes.fits(family, margin);
  }

  /**
   * The slot of `prefix`, which is added if it is new. Without `makeRoom`, a new one may use up the
   * reserve of memory. It then throws a `RangeError`, and nothing has changed.
   */
  insert(prefix: Prefix): number {
    const nodes = this.#nodes;
    if (this.size === this.#capacity && this.find(prefix) === NONE) this.#grow();
    if (!nodes.fits(prefix.family) && this.find(prefix) === NONE) nodes.grow();
    let node = this.#startFor(prefix);
    let above = this.#entryAbove(node);
    if (node === 0) {
      const space = spaceOf(prefix.instance, prefix.family);
      this.#roots.set(space, this.#lastRoot = node = nodes.add(prefix, 0, 0));
    }
    while (nodes.lengthOf(node) < prefix.length) {
      if (nodes.slotOf(node) !== NONE) above = nodes.slotOf(node);
      const link = node + bitOf(prefix, nodes.lengthOf(node));
      const child = nodes.words[link];
      const shared = child === 0
        ? prefix.length
        : Math.min(sharedBits(nodes.words, child, prefix), prefix.length, nodes.lengthOf(child));
      if (child !== 0 && shared === nodes.lengthOf(child)) {
        node = child;
        continue;
      }
      node = nodes.add(prefix, shared, node);
      nodes.words[link] = node;
      if (child !== 0) nodes.adopt(node, child);
    }
    this.#aboveRecent = above;
    const slot = nodes.slotOf(node);
    return this.#recent = slot === NONE ? this.#occupy(node, prefix) : slot;
  }

  remove(slot: number): void {
    const nodes = this.#nodes;
    const { words } = nodes;
    const family = this.#familyOf[slot] as Family;
    let node = this.#nodeOf[slot];
    words[node + META] &= 255;
    this.#nodeOf[slot] = -2 - this.#freeSlot;
    this.#freeSlot = slot;
    this.#recent = NONE;
    this.size--;
    this.markChanged(slot);
    this.#shape++;
    while (nodes.slotOf(node) === NONE && (words[node] === 0 || words[node + 1] === 0)) {
      const parent = words[node + PARENT];
      const child = words[node] | words[node + 1];
      if (parent === 0 && child !== 0) return;
      nodes.release(node, family);
      if (parent === 0) {
        this.#roots.delete(spaceOf(this.#instanceOf[slot], family));
        this.#lastSpace = -1;
        return;
      }
      words[words[parent] === node ? parent : parent + 1] = child;
      if (child !== 0) words[child + PARENT] = parent;
      node = parent;
    }
  }

  clear(): void {
    for (let slot = 0; slot < this.slotLimit; slot++) this.markChanged(slot);
    this.#roots.clear();
    this.#lastSpace = -1;
    this.size = this.slotLimit = 0;
    this.#nodes.clear();
    this.#freeSlot = this.#recent = NONE;
    this.#shape++;
  }

  /** Tells the watchers that the owner has written the columns of `slot`. */
  touch(slot: number): void {
    if (this.watchers.size > 0) { for (const watcher of this.watchers) watcher(slot); }
    this.markChanged(slot);
  }

  /** Tells only the observers, of a change that leaves the entry's record as it is. */
  markChanged(slot: number): void {
    this.revision++;
    if (this.observers.size > 0) { for (const observer of this.observers) observer(slot); }
  }

  prefixOf(slot: number, into: Prefix = new Prefix(0, 4, 0)): Prefix {
    into.instance = this.#instanceOf[slot];
    into.family = this.#familyOf[slot] as Family;
    return this.#nodes.read(this.#nodeOf[slot], into);
  }

  lengthOf(slot: number): number {
    return this.#nodes.lengthOf(this.#nodeOf[slot]);
  }

  /** The slot of the next less-specific prefix, or `NONE`. */
  parentOf(slot: number): number {
    if (slot === this.#recent) return this.#aboveRecent;
    const nodes = this.#nodes;
    let node = nodes.words[this.#nodeOf[slot] + PARENT];
    while (node !== 0 && nodes.slotOf(node) === NONE) node = nodes.words[node + PARENT];
    return node === 0 ? NONE : nodes.slotOf(node);
  }

  hasMoreSpecifics(slot: number): boolean {
    const { words } = this.#nodes;
    const node = this.#nodeOf[slot];
    return (words[node] | words[node + 1]) !== 0;
  }

  /** The widest prefix around `host` in which every address has the same match as `host`. */
  uniformAround(host: Prefix): Prefix {
    const nodes = this.#nodes;
    let length = 0;
    for (let node = this.#root(host); node !== 0;) {
      const own = nodes.lengthOf(node);
      const shared = sharedBits(nodes.words, node, host);
      if (shared < own) return host.masked(shared + 1);
      if (nodes.slotOf(node) !== NONE) length = own;
      if (own === addressWidth(host.family)) break;
      const side = bitOf(host, own);
      if (nodes.words[node + 1 - side] !== 0) length = own + 1;
      node = nodes.words[node + side];
    }
    return host.masked(length);
  }

  /** The zero-length prefix of each instance and family that has entries, in order. */
  spaces(): Prefix[] {
    return [...this.#roots.keys()].sort((a, b) => a - b)
      .map((space) => new Prefix(Math.floor(space / 2), space % 2 === 0 ? 4 : 6, 0));
  }

  /** Whether `within` covers an entry, itself included. */
  hasAnyIn(within: Prefix): boolean {
    return this.#nodes.topOf(this.#root(within), within) !== 0;
  }

  /** A cursor over the entries that `within` covers, itself included. */
  cursor(within: Prefix): Cursor {
    const nodes = this.#nodes;
    const last = new Prefix(within.instance, within.family, 0);
    let shape = this.#shape;
    let top = nodes.topOf(this.#root(within), within);
    let node = top === 0 ? 0 : nodes.first(top);
    let started = false;
    return {
      next: () => {
        if (shape !== this.#shape) {
          shape = this.#shape;
          top = nodes.topOf(this.#root(within), within);
          node = top === 0 ? 0 : started ? nodes.seek(top, last) : nodes.first(top);
        }
        while (node !== 0 && nodes.slotOf(node) === NONE) node = nodes.successor(node, top);
        if (node === 0) return NONE;
        const slot = nodes.slotOf(node);
        started = true;
        nodes.read(node, last);
        node = nodes.successor(node, top);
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
    const space = spaceOf(prefix.instance, prefix.family);
    if (space !== this.#lastSpace) {
      this.#lastSpace = space;
      this.#lastRoot = this.#roots.get(space) ?? 0;
    }
    return this.#lastRoot;
  }

  #covers(slot: number, key: Prefix): boolean {
    if (slot === NONE || !this.has(slot) || !this.#isInSpace(slot, key)) return false;
    const shared = sharedBits(this.#nodes.words, this.#nodeOf[slot], key);
    return Math.min(shared, key.length) >= this.lengthOf(slot);
  }

  #isInSpace(slot: number, { instance, family }: Prefix): boolean {
    return this.#instanceOf[slot] === instance && this.#familyOf[slot] === family;
  }

  #matchBelow(node: number, key: Prefix, best: number): number {
    const { words } = this.#nodes;
    while (node !== 0) {
      const meta = words[node + META];
      const length = meta & 255;
      if (length > key.length) break;
      // A fork needs no comparison: the next entry below it repeats its bits.
      if (meta >>> 8 !== 0) {
        if (sharedBits(words, node, key) < length) break;
        best = (meta >>> 8) - 1;
      }
      if (length === key.length) break;
      node = words[node + bitOf(key, length)];
    }
    return best;
  }

  /** The root for `key`, or a node that covers both `key` and the recent entry. */
  #startFor(key: Prefix): number {
    const recent = this.#recent;
    const nodes = this.#nodes;
    if (recent === NONE || !this.#isInSpace(recent, key)) return this.#root(key);
    let node = this.#nodeOf[recent];
    const shared = Math.min(sharedBits(nodes.words, node, key), key.length);
    if (shared < NEAR) return this.#root(key);
    while (nodes.lengthOf(node) > shared) node = nodes.words[node + PARENT];
    return node;
  }

  /** The slot of the longest prefix above `start`, which is from `#startFor`. */
  #entryAbove(start: number): number {
    const length = start === 0 ? 0 : this.#nodes.lengthOf(start);
    let slot = length === 0 ? NONE : this.#aboveRecent;
    while (slot !== NONE && this.lengthOf(slot) >= length) slot = this.parentOf(slot);
    return slot;
  }

  #grow(): void {
    const rows = rowsFor(this.#capacity);
    this.#nodeOf = withRows(this.#nodeOf, rows);
    this.#instanceOf = withRows(this.#instanceOf, rows);
    this.#familyOf = withRows(this.#familyOf, rows);
    this.#growOwner?.(rows);
    this.#capacity = rows;
  }

  #occupy(node: number, prefix: Prefix): number {
    let slot = this.#freeSlot;
    if (slot !== NONE) this.#freeSlot = -2 - this.#nodeOf[slot];
    else slot = this.slotLimit++;
    this.#nodeOf[slot] = node;
    this.#instanceOf[slot] = prefix.instance;
    this.#familyOf[slot] = prefix.family;
    this.#nodes.words[node + META] |= slot + 1 << 8;
    this.size++;
    this.revision++;
    this.#shape++;
    return slot;
  }
}

function spaceOf(instance: number, family: Family): number {
  return instance * 2 + (family === 6 ? 1 : 0);
}
