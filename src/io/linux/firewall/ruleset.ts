/** The host's nftables rules, among them those of iptables-nft. Chains and sets are read on demand. */

import { attributesOf, Bus, DUMP, exchange, listOf, textFrom } from "../netlink/netlink.ts";
import { Message, nftRequest, numberIn, TableFamily, text } from "../netlink/nftables.ts";

/** A chain is read in one piece, so a larger ruleset is judged only in part. */
const MAX_CHAINS = 512;
const MAX_RULES = 1024;
const MAX_SETS = 64;

/** A set's elements come in messages of a few kilobytes. */
const MAX_SET_MESSAGES = 2;

const DORMANT = 1;
const SetFlag = { interval: 0x4, timeout: 0x10, dynamic: 0x20 } as const;
const ElementFlag = { intervalEnd: 1, catchAll: 2 } as const;

export type Attributes = ReadonlyMap<number, Uint8Array>;

export interface Table {
  readonly family: number;
  readonly name: string;
}

export interface BaseChain {
  readonly table: Table;
  readonly name: string;
  readonly hook: number;
  readonly dropsByDefault: boolean;
}

/** A rule's expressions, as the kernel has sent them. */
export type Rule = Uint8Array | undefined;

export interface Element {
  readonly key: Uint8Array;
  /** In a set of intervals, the key is the first that lies outside. */
  readonly ends: boolean;
  readonly data: Uint8Array | undefined;
}

export interface ElementSet {
  readonly intervals: boolean;
  readonly elements: readonly Element[];
}

/** A number that changes with every change of the rules. Undefined without CAP_NET_ADMIN. */
export function rulesetGeneration(): number | undefined {
  const [answer] = query(TableFamily.any, Message.getGeneration, 0, 1);
  return answer && numberIn(attributesOf(answer, 4).get(1));
}

export class Ruleset {
  /** The filter chains of all tables that are not dormant. */
  readonly baseChains: BaseChain[] = [];
  readonly #rules = new Map<string, Rule[] | undefined>();
  readonly #sets = new Map<string, ElementSet | undefined>();
  #room = MAX_RULES;

  constructor() {
    const tables = query(TableFamily.any, Message.getTable, DUMP, MAX_CHAINS)
      .filter((body) => !(numberIn(attributesOf(body, 4).get(2)) & DORMANT))
      .map((body) => ({ family: body[0], name: textFrom(attributesOf(body, 4).get(1)!) }));
    for (const body of query(TableFamily.any, Message.getChain, DUMP, MAX_CHAINS)) {
      const chain = attributesOf(body, 4);
      const word = (type: number): string => chain.has(type) ? textFrom(chain.get(type)!) : "";
      const table = tables.find(({ family, name }) => family === body[0] && name === word(1));
      if (!table || word(7) !== "filter") continue;
      const hook = numberIn(attributesOf(chain.get(4)).get(1));
      const dropsByDefault = numberIn(chain.get(5)) === 0;
      this.baseChains.push({ table, name: word(3), hook, dropsByDefault });
    }
  }

  /** Undefined once `MAX_RULES` rules have been read. */
  rulesOf(table: Table, chain: string): readonly Rule[] | undefined {
    const key = `${table.family} ${table.name} ${chain}`;
    if (!this.#rules.has(key)) this.#rules.set(key, this.#readRules(table, chain));
    return this.#rules.get(key);
  }

  /** Undefined for a set that is large, changes by itself, or is of a rare kind. */
  setOf(table: Table, name: string): ElementSet | undefined {
    const key = `${table.family} ${table.name} ${name}`;
    if (!this.#sets.has(key) && this.#sets.size < MAX_SETS) {
      this.#sets.set(key, readSet(table, name));
    }
    return this.#sets.get(key);
  }

  #readRules({ family, name }: Table, chain: string): Rule[] | undefined {
    if (this.#room <= 0) return undefined;
    const bodies = query(family, Message.getRule, DUMP, this.#room, text(1, name), text(2, chain));
    this.#room -= Math.max(1, bodies.length);
    if (this.#room <= 0) return undefined;
    return bodies.map((body) => attributesOf(body, 4).get(4));
  }
}

export function* expressionsOf(rule: Rule): Generator<[name: string, Attributes]> {
  for (const each of listOf(rule)) {
    const expression = attributesOf(each);
    yield [textFrom(expression.get(1)!), attributesOf(expression.get(2))];
  }
}

/** The bytes of a constant. */
export function valueIn(data: Uint8Array | undefined): Uint8Array | undefined {
  return attributesOf(data).get(1);
}

function readSet({ family, name: table }: Table, name: string): ElementSet | undefined {
  const names = [text(1, table), text(2, name)];
  const [set] = query(family, Message.getSet, 0, 1, ...names);
  const flags = set && numberIn(attributesOf(set, 4).get(3));
  if (!set || flags & (SetFlag.timeout | SetFlag.dynamic)) return undefined;
  const bodies = query(family, Message.getElements, DUMP, MAX_SET_MESSAGES + 1, ...names);
  if (bodies.length > MAX_SET_MESSAGES) return undefined;
  const elements: Element[] = [];
  for (const each of bodies.flatMap((body) => listOf(attributesOf(body, 4).get(3)))) {
    const element = attributesOf(each);
    const [key, marks] = [valueIn(element.get(1)), numberIn(element.get(3))];
    // The attribute 10 ends an interval of several fields.
    if (!key || marks & ElementFlag.catchAll || element.has(10)) return undefined;
    elements.push({ key, ends: (marks & ElementFlag.intervalEnd) !== 0, data: element.get(2) });
  }
  return { intervals: (flags & SetFlag.interval) !== 0, elements };
}

function query(
  family: number,
  type: number,
  flags: number,
  limit: number,
  ...attributes: Uint8Array[]
): Uint8Array[] {
  const request = nftRequest(family, type, flags, ...attributes);
  return exchange(request, { bus: Bus.netfilter, limit }).answers;
}
