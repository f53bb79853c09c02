/** A few prefixes that cover any number of others, for where each prefix costs a routing rule. */

import type { Family } from "../wire/address.ts";
import { Prefix } from "../wire/prefix.ts";

/** Prefixes of each family. */
const MAX_PREFIXES = 8;

export class Cover {
  /** The prefixes cover no address beyond those that were added. */
  exact = true;
  readonly #prefixes: Record<Family, Prefix[]> = { 4: [], 6: [] };

  constructor(prefixes: Iterable<Prefix> = []) {
    for (const each of prefixes) this.add(each);
  }

  /** They are in instance 0, and do not overlap. */
  get prefixes(): Prefix[] {
    return [...this.#prefixes[4], ...this.#prefixes[6]];
  }

  /** Returns whether the cover has grown. With too many prefixes, the two closest become one. */
  add(added: Prefix): boolean {
    const { family, length } = added;
    const before = this.#prefixes[family];
    if (before.some((each) => each.length <= length && each.holds(added))) return false;
    const prefix = Prefix.of(added, 0, length);
    const all = this.#prefixes[family] = [...before.filter((each) => !prefix.covers(each)), prefix];
    const parent = length > 1 && prefix.masked(length - 1);
    if (
      parent && all.filter((each) => each.length === length && parent.covers(each)).length === 2
    ) {
      this.add(parent);
    } else if (all.length > MAX_PREFIXES) {
      const merged = all.flatMap((a, index) => all.slice(0, index).map((b) => commonPrefix(a, b)));
      this.exact = false;
      this.add(merged.reduce((a, b) => b.length > a.length ? b : a));
    }
    return true;
  }
}

function commonPrefix(a: Prefix, b: Prefix): Prefix {
  const words = [a.w0 ^ b.w0, a.w1 ^ b.w1, a.w2 ^ b.w2, a.w3 ^ b.w3];
  const first = words.findIndex((word) => word !== 0);
  return a.masked(32 * first + Math.clz32(words[first]));
}
