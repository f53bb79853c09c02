/**
 * Makes the kernel's rules and routes what a plan wants. A correct entry is not touched, whichever
 * daemon has added it. New entries are added before old ones are deleted, so no packet slips past.
 */

import { problem } from "../../control/health/problem.ts";
import { Errno, errnoText } from "../../io/linux/libc.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import {
  addRoute,
  deleteRoute,
  readAllRoutes,
  type Route,
  Table,
} from "../../io/linux/netlink/routes.ts";
import { addRule, deleteRule, type Rule, ruleText } from "../../io/linux/netlink/rules.ts";
import type { KernelView } from "./kernel-view.ts";
import type { Plan, WantedRule } from "./plan.ts";

/** Whether a rule belongs to the router whose priorities begin at `first`. */
export function isInRange({ priority, protocol }: Rule, first: number): boolean {
  return protocol === Protocol.steering && priority >= first && priority <= first + 2;
}

export class Steering {
  /** What was installed after the last round. That tells a repair from a change of plan. */
  #installed = new Set<string>();
  #tables = new Set<number>();

  /**
   * Treats the rules from each of `priorities` on, and the tables that they name, as this router's.
   */
  keep(plan: Plan, view: KernelView, priorities: readonly number[]): void {
    const installedNow = new Set<string>();
    const record = (key: string, text: string, error: number | undefined): void => {
      if (error) return refused(plan, text, error);
      if (error === 0 && this.#installed.has(key)) plan.repaired.push(text);
      installedNow.add(key);
    };
    const isRanged = (rule: Rule): boolean => priorities.some((first) => isInRange(rule, first));
    const ranged = view.rules.filter(isRanged);
    const wanted = tablesOf([...plan.rules, ...plan.routes]);
    const tables = new Set([...wanted, ...tablesOf(ranged), ...this.#tables]);
    const surplusRoutes = addRoutes(plan.routes, tables, record);

    const links = new Set([...ranged, ...plan.rules].map(({ iif }) => iif));
    const own = view.rules.filter((rule) =>
      isRanged(rule) || rule.priority === 0 &&
        (rule.protocol === Protocol.steering
          ? tables.has(rule.table!) || links.has(rule.iif)
          : rule.unconditional && rule.table === Table.local)
    );
    const surplus = addRules(plan.rules, own, record);
    // The rule that leads into the device is deleted first. The kernel's own rules are never
    // deleted.
    for (const rule of surplus.reverse()) if (rule.protocol === Protocol.steering) deleteRule(rule);
    for (const route of surplusRoutes) deleteRoute(route);
    for (const table of tables.difference(wanted)) {
      for (const route of readAllRoutes({ table, protocol: Protocol.bypass })) deleteRoute(route);
    }
    [this.#installed, this.#tables] = [installedNow, wanted];
  }
}

/** `error` is 0 for an entry that was added, and undefined for one that was there already. */
type Recorder = (key: string, text: string, error: number | undefined) => void;

function tablesOf(all: readonly { table?: number }[]): Set<number> {
  return new Set(all.flatMap(({ table = 0 }) => table > Table.local ? table : []));
}

/** Adds the missing routes, and returns the surplus ones. */
function addRoutes(wanted: readonly Route[], tables: Set<number>, record: Recorder): Route[] {
  const slotOf = ({ table, to, metric = 0 }: Route): string =>
    `${table} ${to.masked().cidr} ${metric}`;
  const wayOf = ({ type, hops: [hop] }: Route): string => `${type} ${hop?.link} ${hop?.gateway}`;
  const detailOf = ({ source, mtu }: Route): string => `${source} ${mtu}`;
  const present = new Map(
    [...tables].flatMap((table) => readAllRoutes({ table, protocol: Protocol.steering })).map((
      each,
    ) => [slotOf(each), each]),
  );
  const done = new Set<string>();
  for (const route of wanted) {
    const slot = slotOf(route);
    if (done.has(slot)) continue;
    done.add(slot);
    const old = present.get(slot);
    present.delete(slot);
    const leads = old !== undefined && wayOf(old) === wayOf(route);
    const error = leads && detailOf(old) === detailOf(route) ? 0 : addRoute(route);
    const text = `the route to ${route.to.masked().cidr} in table ${route.table}`;
    record(`${slot} ${wayOf(route)}`, text, leads && !error ? undefined : error);
  }
  return [...present.values()];
}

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
  let next = present.length;
  for (const rule of wanted.toSorted((a, b) => a.priority - b.priority || a.rank - b.rank)) {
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
      error = addRule(rule) || (missing ? 0 : deleteRule(rule));
      place = next++;
    }
    end[rule.rank] = Math.max(end[rule.rank] ?? 0, place!);
    record(
      key,
      `the IPv${rule.family} rule "${ruleText(rule)}"`,
      missing || error ? error : undefined,
    );
  }
  return present.filter((_, place) => !kept.has(place));
}

/** Only the first refusal is reported, since the others mostly have the same cause. */
function refused(plan: Plan, what: string, error: number): void {
  if (plan.problems.some(({ code }) => code === "route_refused" || code === "no_net_admin")) return;
  const remedy = error === Errno.EACCES
    ? "switch IPv6 on for the TUN device and the site's links (disable_ipv6=0)"
    : undefined;
  plan.problems.push(
    error === Errno.EPERM
      ? problem("no_net_admin", `cannot add ${what}: it needs CAP_NET_ADMIN`)
      : problem("route_refused", `cannot add ${what}: ${errnoText(error)}`, { remedy }),
  );
}
