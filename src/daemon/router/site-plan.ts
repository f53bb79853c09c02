/**
 * Steers the site's outbound packets into the shared TUN device, with three priorities of rules:
 *
 *     to EID-PREFIX               lookup main    traffic to the site is routed as usual
 *     iif DEVICE, and from RLOC   goto NEXT      so is what the agent hands back or sends
 *     from EID-PREFIX             lookup TABLE   default dev DEVICE, and throw for connected networks
 *
 * The default route dies with the device. Rules that are left behind therefore pass packets on.
 */

import type { Link } from "../../io/linux/netlink/links.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { RouteType, Table } from "../../io/linux/netlink/routes.ts";
import { RuleAction } from "../../io/linux/netlink/rules.ts";
import { type Address, type Family, isLinkLocal } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import { type KernelView, overlap } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import type { SitePart } from "./site-part.ts";

export interface Site {
  readonly name: string;
  readonly table: number;
  /** The first of the three priorities. */
  readonly priority: number;
  readonly parts: readonly SitePart[];
  /** The database's prefixes that are no tenant's. */
  readonly prefixes: readonly Prefix[];
  /** The addresses that the agent sends from. */
  readonly own: readonly Address[];
  /** All links but the loopback, the agent's devices and the tenants' links. */
  readonly links: readonly Link[];
  readonly tenantLinks: readonly Link[];
  /** The MTU of the route into the device, unless the device's own applies. */
  readonly routeMtu: number | undefined;
}

/** The priority of the kernel's rule for the main table. */
const MAIN_RULE = 32_766;

/** Differs from the metric of the bypass, which may have a route for the same prefix. */
const THROW_METRIC = 2048;

export function planSite(plan: Plan, view: KernelView, site: Site): void {
  const { name, table, priority, prefixes } = site;
  const device = view.link(name);
  const families = new Set(prefixes.map(({ family }) => family));
  const targets = {
    4: nextPriority(view, 4, priority + 2),
    6: nextPriority(view, 6, priority + 2),
  };
  const passOn = (to: Prefix): void =>
    plan.route({ to, table, type: RouteType.throw, metric: THROW_METRIC });
  const skip = (family: Family, selector: { iif: string } | { from: Prefix }): void => {
    const target = targets[family];
    plan.rule({ family, priority: priority + 1, action: RuleAction.goto, target, ...selector });
  };
  // Even without a prefix, this rule tells a second router that the priorities are taken.
  for (const family of families.size > 0 ? families : [4 as const]) skip(family, { iif: name });
  for (const address of site.own) {
    if (prefixes.some((each) => each.holds(address))) {
      skip(address.family, { from: Prefix.of(address) });
    }
  }
  for (const family of device?.up ? families : []) {
    const [to, hops] = [new Prefix(0, family, 0), [{ link: device!.index }]];
    plan.route({ to, table, type: RouteType.unicast, hops, mtu: site.routeMtu });
  }
  for (const to of connectedNetworks(view, site)) {
    if (families.has(to.family)) passOn(to);
  }
  const overlapped = planOverlapped(plan, view, site);
  for (const prefix of prefixes) {
    const { family } = prefix;
    if (overlapped.has(prefix)) plan.rule({ family, priority, to: prefix, table });
    else {
      // One of the operator's tables may route the site, and then goes before main's default route.
      const notByDefault = targets[family] < MAIN_RULE;
      plan.rule({ family, priority, to: prefix, table: Table.main, notByDefault });
      if (notByDefault) passOn(prefix);
    }
    plan.rule({ family, priority: priority + 2, from: prefix, table });
  }
}

/**
 * The connected networks, which the kernel serves without the agent. A network that overlaps the
 * site is left out, since LISP may stretch it to other sites.
 */
export function connectedNetworks(view: KernelView, { links, prefixes }: Site): Prefix[] {
  return links.filter(({ up }) => up).flatMap((link) => view.addressesOf(link))
    .map(({ network }) => network)
    .filter((network) => network.length > 0 && !isLinkLocal(network))
    .filter((network) => !prefixes.some((prefix) => overlap(prefix, network)));
}

/**
 * The main table has the tenants' networks too. A prefix of the site that overlaps one is looked up
 * in the agent's table instead, which gets the site's own routes for it. Returns those prefixes.
 */
function planOverlapped(plan: Plan, view: KernelView, site: Site): Set<Prefix> {
  const routesOver = (links: readonly Link[]): ReturnType<KernelView["routesOver"]> =>
    links.flatMap((link) => view.routesOver(link)).filter(({ to }) => to.length > 0);
  const foreign = routesOver(site.tenantLinks);
  const overlapped = site.prefixes.filter((prefix) =>
    foreign.some(({ to }) => overlap(prefix, to))
  );
  const routes = (overlapped.length > 0 ? routesOver(site.links) : [])
    .filter(({ to }) => overlapped.some((prefix) => overlap(prefix, to)))
    .sort((a, b) => Number(!!a.hops[0].gateway) - Number(!!b.hops[0].gateway));
  for (const route of routes) plan.route({ ...route, table: site.table });
  return new Set(overlapped);
}

/**
 * A goto needs a rule to land on. Another router's rules are skipped too, or the two could loop.
 */
function nextPriority(view: KernelView, family: Family, after: number): number {
  return view.rules.find((rule) =>
    rule.family === family && rule.priority > after && rule.protocol !== Protocol.steering
  )?.priority ?? MAIN_RULE;
}
