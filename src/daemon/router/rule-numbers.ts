/**
 * Linux gives a rule that is added without a priority the number before the first rule's, or 0 if that
 * is 0. So a rule that the network's set-up adds at a boot would come before the router's, only because
 * the fence is up by then. The fence therefore begins with a `nop` rule, the marker. The rules whose
 * numbers run down from the marker's were numbered by Linux, and the next daemon moves them back.
 */

import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { Table } from "../../io/linux/netlink/routes.ts";
import {
  type ListedRule,
  moveRule,
  type Rule,
  RuleAction,
  ruleText,
} from "../../io/linux/netlink/rules.ts";
import type { Family } from "../../wire/address.ts";
import type { Plan } from "./plan.ts";

/** The marker is this far before the router's rules, so that no operator picks the number before it. */
export const MARKER_DISTANCE = 12;

/** The last number that comes before the tenants' rules for the main table. */
const LAST_NUMBER = 32_764;

export function planMarker(plan: Plan, family: Family, device: string, first: number): void {
  // With a marker near 0, Linux would run out of numbers sooner than without.
  if (first < 3 * MARKER_DISTANCE) return;
  plan.rule({ family, priority: first - MARKER_DISTANCE, iif: device, action: RuleAction.nop });
}

export function isMarker({ protocol, action, iif }: Rule): boolean {
  return protocol === Protocol.steering && action === RuleAction.nop && iif !== undefined;
}

/** Moves the rules as far back as the operator's other rules allow, and keeps their order. */
export function renumber(plan: Plan, all: readonly ListedRule[], marker: Rule): void {
  const rules = all.filter(({ family }) => family === marker.family);
  const isOurs = ({ protocol }: Rule): boolean => protocol === Protocol.steering;
  let lowest = marker.priority;
  while (lowest > 1 && rules.some(({ priority }) => priority === lowest - 1)) lowest--;
  const run = rules.filter(({ priority }) => priority >= lowest && priority < marker.priority);
  // After a tenant's rules at 0, each new rule gets 0 too. Linux would have put the new rule before the older ones.
  const tenants = rules.findLastIndex((rule) => rule.priority === 0 && isOurs(rule));
  const zeros = rules.slice(tenants + 1)
    .filter(({ priority, table }) => tenants >= 0 && priority === 0 && table !== Table.local);
  const numbered = [...run.toReversed(), ...zeros].filter((rule) => !isOurs(rule));

  let next = Infinity;
  for (const rule of numbered) {
    const following = rules.find((each) =>
      each.priority > rule.priority && !isOurs(each) && !numbered.includes(each)
    );
    next = Math.min(next - 1, (following?.priority ?? Infinity) - 1, LAST_NUMBER);
    if (next > rule.priority && moveRule(rule, next) === 0) {
      plan.repaired.push(
        `the place of the rule "${ruleText(rule)}", which had no priority and now has ${next}`,
      );
    }
  }
}
