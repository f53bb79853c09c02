/**
 * Finds out whether the host's firewall is certain to drop every packet of a flow.
 *
 * The rules are read from nftables (`ruleset.ts`), and run on a packet of which only some bits are
 * known (`flow.ts`, `rule.ts`). A rule that cannot be worked out counts as letting the packet
 * through. So some dropping firewalls are missed, but none is blamed wrongly.
 */

import { TableFamily } from "../netlink/nftables.ts";
import type { Flow } from "./flow.ts";
import { Code, verdictsOf } from "./rule.ts";
import type { Ruleset, Table } from "./ruleset.ts";

/** How a chain can end, other than by a drop. */
interface Exits {
  accepts: boolean;
  returns: boolean;
}

const FAMILY_NAMES: Record<number, string> = { 1: "inet", 2: "ip", 10: "ip6" };

/** Work that pauses after each rule, so that packets can have their turn. */
export type Steps<T> = Generator<void, T, void>;

/** The chain that drops `flow`, as `nft list chain` takes it. */
export function* chainThatDrops(ruleset: Ruleset, flow: Flow): Steps<string | undefined> {
  const families: number[] = [TableFamily.inet, TableFamily[flow.family]];
  for (const { table, name, hook, dropsByDefault } of ruleset.baseChains) {
    if (hook !== flow.hook || !families.includes(table.family)) continue;
    const { accepts, returns } = yield* new ChainTraversal(ruleset, table, flow).through(name);
    if (accepts || returns && !dropsByDefault) continue;
    return `${FAMILY_NAMES[table.family]} ${table.name} ${name}`;
  }
}

class ChainTraversal {
  readonly #ruleset: Ruleset;
  readonly #table: Table;
  readonly #flow: Flow;
  readonly #known = new Map<string, Exits>();

  constructor(ruleset: Ruleset, table: Table, flow: Flow) {
    this.#ruleset = ruleset;
    this.#table = table;
    this.#flow = flow;
  }

  *through(chain: string): Steps<Exits> {
    if (!this.#known.has(chain)) {
      // Chains that are read while the rules change can lead in a circle.
      this.#known.set(chain, { accepts: true, returns: true });
      this.#known.set(chain, yield* this.#traverse(chain));
    }
    return this.#known.get(chain)!;
  }

  *#traverse(chain: string): Steps<Exits> {
    const rules = this.#ruleset.rulesOf(this.#table, chain);
    const setOf = this.#ruleset.setOf.bind(this.#ruleset, this.#table);
    const exits = { accepts: !rules, returns: false };
    for (const rule of rules ?? []) {
      yield;
      let goesOn = false;
      for (const { code, chain: target } of verdictsOf(rule, this.#flow, setOf)) {
        if (code === Code.jump || code === Code.goto) {
          const { accepts, returns } = yield* this.through(target!);
          exits.accepts ||= accepts;
          if (code === Code.jump) goesOn ||= returns;
          else exits.returns ||= returns;
        } else if (code === Code.return) exits.returns = true;
        else if (code === Code.continue) goesOn = true;
        else if (code !== Code.drop) exits.accepts = true;
      }
      if (exits.accepts || !goesOn) return exits;
    }
    return { ...exits, returns: true };
  }
}
