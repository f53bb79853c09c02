/** A few prefixes that cover any number of others, for where each prefix costs a routing rule. */

import type { Family } from "../wire/address.ts";
import { Prefix } from "../wire/prefix.ts";

/** Prefixes of each family: in the end, and while neighbours that would join may still come. */
const [MAX_PREFIXES, MAX_PENDING] = [8, 24];

export class Cover {
  /** The prefixes cover no address beyond those that were added. */
  exact = true;
  readonly #prefixes: Record<Family, Prefix[]> = { 4: [], 6: [] };

  constructor(prefixes: Iterable<Prefix> = []) {
    for (const each of prefixes) this.add(each, MAX_PENDING);
    for (const family of [4, 6] as const) this.#shrink(family, MAX_PREFIXES);
  }

  /** They are in instance 0, and do not overlap. None has the length 0, which a rule cannot name. */
  get prefixes(): Prefix[] {
    return [...this.#prefixes[4], ...this.#prefixes[6]];
  }

  /** Returns whether the cover has grown. */
  add(added: Prefix, limit: number = MAX_PREFIXES): boolean {
    const { family, length } = added;
    if (length === 0) {
      return [0, 1 << 31].filter((w0) => this.add(new Prefix(0, family, 1, w0))).length > 0;
    }
    const before = this.#prefixes[family];
    if (before.some((each) => each.length <= length && each.holds(added))) return false;
    const prefix = Prefix.of(added, 0, length);
    const all = this.#prefixes[family] = [...before.filter((each) => !prefix.covers(each)), prefix];
    const parent = prefix.masked(length - 1);
    const halves = all.filter((each) => each.length === length && parent.covers(each));
    if (length > 1 && halves.length === 2) this.add(parent, limit);
    this.#shrink(family, limit);
    return true;
  }

  /** The two closest prefixes become one, until there are few enough. */
  #shrink(family: Family, limit: number): void {
    for (let all; (all = this.#prefixes[family]).length > limit; this.exact = false) {
      const merged = all.flatMap((a, index, all) =>
        all.slice(0, index).map((b) => commonPrefix(a, b))
      );
      this.add(merged.reduce((a, b) => b.length > a.length ? b : a), Infinity);
    }
  }
}

function commonPrefix(a: Prefix, b: Prefix): Prefix {
  const words = [a.w0 ^ b.w0, a.w1 ^ b.w1, a.w2 ^ b.w2, a.w3 ^ b.w3];
  const first = words.findIndex((word) => word !== 0);
  return a.masked(32 * first + Math.clz32(words[first]));
}
