/**
 * The verdicts that one nftables rule can give a flow, found by running it on partly known bits.
 */

import { attributesOf, textFrom } from "../netlink/netlink.ts";
import { numberIn } from "../netlink/nftables.ts";
import { Bits, both, not, order, type Truth } from "./bits.ts";
import { extensionMatches } from "./extensions.ts";
import { type Flow, headerOf, metaOf, trackingOf } from "./flow.ts";
import {
  type Attributes,
  type Element,
  type ElementSet,
  expressionsOf,
  type Rule,
  valueIn,
} from "./ruleset.ts";

export const Code = { drop: 0, accept: 1, continue: -1, jump: -3, goto: -4, return: -5 } as const;

export interface Verdict {
  readonly code: number;
  readonly chain?: string;
}

/** These expressions hand a packet to something that may let it through. */
const DIVERSIONS = ["queue", "synproxy", "tproxy", "NFQUEUE", "QUEUE", "SYNPROXY", "TPROXY"];

const REGISTER_BYTES = 80;
const CT_STATE = 0;

/** Every verdict that a packet of `flow` can get. */
export function verdictsOf(
  rule: Rule,
  flow: Flow,
  setOf: (name: string) => ElementSet | undefined,
): Verdict[] {
  const run = new Run(flow, setOf);
  let holds: Truth = true;
  for (const [name, attributes] of expressionsOf(rule)) {
    const result = run.step(name, attributes);
    if (Array.isArray(result)) return holds ? result : [...result, { code: Code.continue }];
    holds = both(holds, result);
    if (holds === false) break;
  }
  return [{ code: Code.continue }];
}

class Run {
  readonly #flow: Flow;
  readonly #setOf: (name: string) => ElementSet | undefined;
  #registers = Bits.unknown(REGISTER_BYTES);

  constructor(flow: Flow, setOf: (name: string) => ElementSet | undefined) {
    this.#flow = flow;
    this.#setOf = setOf;
  }

  /**
   * Returns whether the rule goes on, or its verdicts. The numbers are those of NFTA_* attributes.
   */
  step(name: string, attributes: Attributes): Truth | Verdict[] {
    const number = (type: number): number => numberIn(attributes.get(type));
    const value = (type: number): Uint8Array | undefined => valueIn(attributes.get(type));
    const flow = this.#flow;
    switch (name) {
      case "counter":
      case "log":
        return true;
      case "payload":
        if (!attributes.has(1)) return undefined;
        return this.#store(number(1), headerOf(flow, number(2))?.slice(number(3), number(4)));
      case "meta":
        return !attributes.has(1) || this.#store(number(1), metaOf(flow, number(2)));
      case "ct": {
        const loaded = attributes.has(1) && this.#store(number(1), trackingOf(flow, number(2)));
        // The other keys end the rule for a packet that is not tracked.
        return loaded && number(2) === CT_STATE || undefined;
      }
      case "immediate":
        if (number(1) === 0) return [verdictIn(attributes.get(2))];
        return this.#store(number(1), Bits.of(value(2)!));
      case "bitwise": {
        const [mask, xor] = [value(4), value(5)];
        return this.#store(number(2), mask && xor && this.#load(number(1), mask).masked(mask, xor));
      }
      case "cmp":
        return compare(this.#load(number(1), value(3)!), number(2), value(3)!);
      case "range": {
        const bits = this.#load(number(1), value(3)!);
        const inside = both(bits.atLeast(value(3)!), bits.atMost(value(4)!));
        return number(2) === 0 ? inside : not(inside);
      }
      case "lookup":
        return this.#lookUp(attributes);
      case "match":
        return extensionMatches(textFrom(attributes.get(1)!), number(2), attributes.get(3)!, flow);
      case "target":
        return this.#other(textFrom(attributes.get(1)!));
      default:
        return this.#other(name);
    }
  }

  #other(name: string): Truth | Verdict[] {
    if (name.toLowerCase() === "reject") return [{ code: Code.drop }];
    return DIVERSIONS.includes(name) ? [{ code: Code.accept }] : this.#store(0, undefined);
  }

  #lookUp(attributes: Attributes): Truth | Verdict[] {
    const set = this.#setOf(textFrom(attributes.get(1)!));
    const givesVerdict = attributes.has(3) && numberIn(attributes.get(3)) === 0;
    if (!set) return givesVerdict ? [{ code: Code.accept }] : this.#store(0, undefined);
    const register = numberIn(attributes.get(2));
    const hits = hitsIn(set, (like) => this.#load(register, like));
    const found = hits.length > 0 && (hits.some(([, truth]) => truth) || undefined);
    if (givesVerdict) {
      const verdicts = hits.map(([{ data }]) => verdictIn(data));
      return found ? verdicts : [...verdicts, { code: Code.continue }];
    }
    if (attributes.has(3)) this.#store(0, undefined);
    return numberIn(attributes.get(5)) ? not(found) : found;
  }

  #load(register: number, { length }: Uint8Array): Bits {
    return this.#registers.slice(offsetOf(register), length);
  }

  /**
   * Without `bits`, the expression is unknown: it may overwrite any register, and may end the rule.
   */
  #store(register: number, bits: Bits | undefined): Truth {
    if (!bits) return void (this.#registers = Bits.unknown(REGISTER_BYTES));
    const padded = Bits.of(new Uint8Array(bits.length + 3 & ~3)).put(0, bits);
    this.#registers.put(offsetOf(register), padded);
    return true;
  }
}

/** The four registers of 16 bytes, 1 to 4, are also 16 of 4 bytes, from 8 on. */
function offsetOf(register: number): number {
  return register < 8 ? 16 * register : 16 + 4 * (register - 8);
}

/** `operation` is one of =, !=, <, <=, > and >=, in that order. */
function compare(bits: Bits, operation: number, value: Uint8Array): Truth {
  const [equal, least, most] = [bits.equals(value), bits.atLeast(value), bits.atMost(value)];
  return [equal, not(equal), not(least), most, not(most), least][operation];
}

/** The elements that the key may be, or lie in. */
function hitsIn(set: ElementSet, keyLike: (like: Uint8Array) => Bits): [Element, Truth][] {
  if (set.elements.length === 0) return [];
  const key = keyLike(set.elements[0].key);
  const sorted = set.elements.toSorted((a, b) => order(a.key, b.key) || +b.ends - +a.ends);
  return sorted.map((element, i): [Element, Truth] => {
    if (!set.intervals) return [element, key.equals(element.key)];
    const beforeNext = sorted[i + 1] ? not(key.atLeast(sorted[i + 1].key)) : true;
    return [element, !element.ends && both(key.atLeast(element.key), beforeNext)];
  }).filter(([, truth]) => truth !== false);
}

function verdictIn(data: Uint8Array | undefined): Verdict {
  const verdict = attributesOf(attributesOf(data).get(2));
  const chain = verdict.get(2);
  return { code: numberIn(verdict.get(1)), chain: chain && textFrom(chain) };
}
