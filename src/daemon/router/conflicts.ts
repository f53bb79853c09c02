/**
 * Finds what other programs have put in the router's way: a second router with the same priorities or
 * table, a route in the agent's table, and an earlier rule that takes the site's packets.
 */

import { type Problem, problem } from "../../control/health/problem.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import {
  forwardedThrough,
  readAllRoutes,
  routeTo,
  RouteType,
  Table,
} from "../../io/linux/netlink/routes.ts";
import { type Rule, RuleAction } from "../../io/linux/netlink/rules.ts";
import { Address, addressWidth, type Family } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import { type KernelView, overlap } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import type { Site } from "./site-plan.ts";

export interface Claim {
  readonly priority: number;
  readonly tables: readonly number[];
  /** This router's devices, and its predecessor's. */
  readonly devices: readonly string[];
}

/** A router lives while its device has a carrier, so what a crash has left does not count. */
export function conflictingRouter(
  view: KernelView,
  claim: Claim,
): Problem | undefined {
  const alive = view.links.filter(({ name, running }) => running && !claim.devices.includes(name));
  for (const { protocol, iif, action, priority } of view.rules) {
    if (protocol !== Protocol.steering || !alive.some(({ name }) => name === iif)) continue;
    // The rule for a router's device has the second of its three priorities.
    const first = priority - 1;
    if (action !== RuleAction.goto || Math.abs(first - claim.priority) > 2) continue;
    const message = `the router on ${iif} has the rule priorities ${first} to ${first + 2}`;
    return problem("conflicting_router", message);
  }
  for (const table of claim.tables) {
    const routes = readAllRoutes({ table, protocol: Protocol.steering });
    const device = alive.find(({ index }) =>
      routes.some(({ to, hops }) => to.length === 0 && hops[0]?.link === index)
    );
    if (!device) continue;
    const message = `the router on ${device.name} has the routing table ${table}`;
    const remedy = "give each router a tun.table of its own";
    return problem("conflicting_router", message, { remedy });
  }
  return undefined;
}

/** The bypass may have thousands of routes in the table, and each round reads up to this many. */
const MAX_TABLE_ROUTES = 128;

/** Another program's route in the agent's table takes the site's packets past the device. */
export function checkTable(plan: Plan, table: number): void {
  const [widest] = readAllRoutes({ table, limit: MAX_TABLE_ROUTES })
    .filter(({ protocol }) => protocol !== Protocol.steering && protocol !== Protocol.bypass)
    .sort((a, b) => a.to.length - b.to.length);
  if (!widest) return;
  plan.problems.push(problem(
    "foreign_route",
    `table ${table} has another program's route to ${widest.to.cidr}, which may take the site's packets`,
  ));
}

/** No traffic is for these addresses (RFC 7600, RFC 6666), so the agent's table may route them. */
const NOWHERE: Record<Family, Address> = {
  4: parseAddress("192.0.0.8"),
  6: parseAddress("100::1"),
};

const MAX_PREFIXES = 16;

/**
 * A VPN or a second uplink may have a rule before the agent's. Rules have many selectors, so the
 * kernel itself is asked where a packet would go. This adds the route for that question to `plan`,
 * and returns the check, to be run once the plan is installed.
 */
export function planEarlierRuleCheck(plan: Plan, view: KernelView, site: Site): () => void {
  const device = view.link(site.name);
  const earlier = (family: Family): Rule[] =>
    view.rules.filter((rule) =>
      rule.family === family && rule.priority <= site.priority + 2 &&
      rule.protocol !== Protocol.steering && rule.table !== Table.local
    );
  const suspects = { 4: earlier(4), 6: earlier(6) };
  const prefixes = site.prefixes.filter(({ family }) => device?.up && suspects[family].length > 0)
    .slice(0, MAX_PREFIXES);
  for (const { family } of prefixes) {
    const [to, hops] = [Prefix.of(NOWHERE[family]), [{ link: device!.index }]];
    plan.route({ to, table: site.table, type: RouteType.unicast, hops });
  }
  return () => {
    for (const prefix of prefixes) {
      const [host, link] = hostOf(prefix, view) ?? [];
      const index = host && forwardedThrough(host, NOWHERE[prefix.family], link!);
      if (!index || index === device!.index) continue;
      const name = view.links.find((each) => each.index === index)?.name;
      const priorities = [...new Set(suspects[prefix.family].map(({ priority }) => priority))];
      plan.problems.push(problem(
        "earlier_rule",
        `a rule before ours leads the packets of ${prefix.cidr} to ${name}, and not into ${site.name}`,
        { priorities: priorities.join(", "), family: prefix.family, last: site.priority + 2 },
      ));
      return;
    }
  };
}

/** An address of `prefix` that another machine may have, with its link. */
function hostOf(prefix: Prefix, view: KernelView): [Address, number] | undefined {
  const { family } = prefix;
  const route = view.routesIn(Table.main).find(({ to }) => to.length > 0 && overlap(prefix, to));
  if (!route) return undefined;
  const { w0, w1, w2, w3, length } = (route.to.length > prefix.length ? route.to : prefix).masked();
  for (const last of [1, 2, 3, 0].filter((last) => last < 2 ** (addressWidth(family) - length))) {
    const host = family === 4 ? Address.of(4, w0 | last) : Address.of(6, w0, w1, w2, w3 | last);
    const { type, hops } = routeTo(host) ?? {};
    if (type === RouteType.unicast) return [host, hops![0].link];
  }
  return undefined;
}
