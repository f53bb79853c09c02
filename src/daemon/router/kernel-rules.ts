/**
 * Makes the kernel's policy rules what a plan wants. A correct rule is not touched, whichever daemon
 * has added it. New rules are added before old ones are deleted, so no packet slips past.
 */

import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { Table } from "../../io/linux/netlink/routes.ts";
import {
  addRule,
  deleteRule,
  type ListedRule,
  type Rule,
  RuleAction,
  ruleText,
} from "../../io/linux/netlink/rules.ts";
import type { KernelView } from "./kernel-view.ts";
import type { Plan, WantedRule } from "./plan.ts";
import { isMarker, MARKER_DISTANCE } from "./rule-numbers.ts";

/** The priority of the kernel's rule for the main table. */
export const MAIN_RULE = 32_766;

/** A router that has rules in the kernel, whether it runs or not. */
export interface Claimant {
  readonly device: string;
  /** The first of its priorities. */
  readonly priority: number;
}

/** Each router has a goto for its device: at its first priority, or in release 0.1.0 at its second. */
export function routersIn({ rules }: KernelView): Claimant[] {
  const found = new Map<string, Claimant>();
  for (const { protocol, action, iif: device, priority, target } of rules) {
    if (protocol !== Protocol.steering || action !== RuleAction.goto || !device) continue;
    const first = target === priority + 2 ? priority : priority - 1;
    const key = target === priority + 3 || device === "lo" ? undefined : `${device} ${first}`;
    if (key) found.set(key, { device, priority: first });
  }
  return [...found.values()];
}

/** The rules of the routers whose priorities begin at `priorities`. */
export function rulesOf(
  view: KernelView,
  priorities: readonly number[],
  plan?: Plan,
): ListedRule[] {
  const ours = view.rules.filter(({ protocol }) => protocol === Protocol.steering);
  // The rule that ends a router's rules does nothing, and so may share the next router's priority.
  const ranged = ours.filter((rule) =>
    priorities.some((first) =>
      rule.action === RuleAction.nop
        ? rule.priority === first + (isMarker(rule) ? -MARKER_DISTANCE : 3)
        : rule.priority >= first && rule.priority <= first + 2
    )
  );
  const named = [...ranged, ...plan?.rules ?? []];
  const [tables, links] = [tablesOf(named), new Set(named.map(({ iif }) => iif))];
  const first = ours.filter(({ priority }) => priority === 0);
  const tenants = first.filter(({ table, iif }) =>
    tables.has(table!) || iif !== "lo" && links.has(iif)
  );
  // All routers with tenants share the rules just before the main table.
  const sharesLast = tenants.length === first.length ||
    plan?.rules.some(({ priority }) => !priority);
  const markRules = ours.filter(({ iif, mask, table }) =>
    iif === "lo" && mask && tables.has(table!)
  );
  const own = new Set([...ranged, ...tenants, ...markRules]);
  return view.rules.filter((rule) =>
    own.has(rule) ||
    (rule.protocol === Protocol.steering
      ? sharesLast && rule.priority === MAIN_RULE - 1 && rule.action !== RuleAction.nop
      : rule.priority === 0 && rule.unconditional && rule.table === Table.local)
  );
}

/** The tables that `rules` name, apart from the kernel's own. */
export function tablesOf(rules: readonly Rule[]): Set<number> {
  return new Set(rules.flatMap(({ table = 0 }) => table > Table.local ? table : []));
}

export class KernelRules {
  /** What was installed after the last round. That tells a repair from a change of plan. */
  #installed = new Set<string>();

  /** Adds the missing rules, and returns the surplus ones of `present`, which is from `rulesOf`. */
  add(plan: Plan, present: readonly Rule[]): Rule[] {
    const installed = new Set<string>();
    const surplus = addRules(plan.rules, present, (key, text, error) => {
      if (error) return plan.refused(text, error);
      if (error === 0 && this.#installed.has(key)) plan.repaired.push(text);
      installed.add(key);
    });
    this.#installed = installed;
    // The rule that leads into the device must go first. The kernel's own rules are never deleted.
    return surplus.filter(({ protocol }) => protocol === Protocol.steering).reverse();
  }
}

/** `error` is 0 for a rule that was added, and undefined for one that was there already. */
type Recorder = (key: string, text: string, error: number | undefined) => void;

/** Adds the missing rules, and returns the surplus ones of `present` in their order. */
function addRules(
  wanted: readonly WantedRule[],
  present: readonly Rule[],
  record: Recorder,
): Rule[] {
  const keyOf = (rule: Rule): string => `${rule.family} ${ruleText(rule)}`;
  const places = new Map<string, number>();
  present.forEach((rule, place) => places.has(keyOf(rule)) || places.set(keyOf(rule), place));
  const kept = new Set<number>();
  const done = new Set<string>();
  /** By family, priority and rank: the last place of such a rule. */
  const ends = new Map<string, number[]>();
  const moved: Rule[] = [];
  let next = present.length;
  // The nop comes first, as the gotos need it. Then no rule is added before those that must precede it.
  const orderOf = ({ action, priority }: Rule): number => action === RuleAction.nop ? -1 : priority;
  for (const rule of wanted.toSorted((a, b) => orderOf(a) - orderOf(b) || a.rank - b.rank)) {
    const key = keyOf(rule);
    if (done.has(key)) continue;
    done.add(key);
    const group = `${rule.family} ${rule.priority}`;
    const end = ends.get(group) ?? ends.set(group, []).get(group)!;
    let place = places.get(key);
    if (place !== undefined) kept.add(place);
    const missing = place === undefined;
    let error = 0;
    if (missing || end.some((last, rank) => rank < rule.rank && last > place!)) {
      // To move a rule back, add a copy at the end. A delete then removes the first of the two.
      error = addRule(rule);
      if (!missing && !error) moved.push(rule);
      place = next++;
    }
    end[rule.rank] = Math.max(end[rule.rank] ?? 0, place!);
    record(
      key,
      `the IPv${rule.family} rule "${ruleText(rule)}"`,
      missing || error ? error : undefined,
    );
  }
  // From the last on, so that no rule is ever ahead of one that should come before it.
  for (const rule of moved.reverse()) deleteRule(rule);
  return present.filter((_, place) => !kept.has(place));
}
