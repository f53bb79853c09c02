/**
 * Keeps a tenant to itself, as a VRF would, with rules and a table of its own:
 *
 *     0         iif LINK or DEVICE     lookup TABLE   before the rule for the machine's addresses
 *     PRIORITY  iif LINK or DEVICE     unreachable    should the table or that rule be gone
 *     PRIORITY  iif lo fwmark TABLE    lookup TABLE   the kernel's own replies and ICMP errors
 *
 * The table has the tenant's networks, and a default route into its device. It throws the machine's
 * addresses on the tenant's links on to the local table, and no others: a tenant that reached the
 * RLOC could send LISP packets into any instance.
 */

import type { Tenant } from "../../config/tun.ts";
import { problem } from "../../control/health/problem.ts";
import type { Link, LinkAddress } from "../../io/linux/netlink/links.ts";
import { type Route, RouteType, Scope, Table } from "../../io/linux/netlink/routes.ts";
import { RuleAction } from "../../io/linux/netlink/rules.ts";
import { Address, addressWidth, isAmong, isLinkLocal } from "../../wire/address.ts";
import { Protocol } from "../../wire/ip.ts";
import { Prefix, wordMask } from "../../wire/prefix.ts";
import { parsePrefix } from "../../wire/text.ts";
import { FAMILIES, type KernelView, overlap } from "./kernel-view.ts";
import { type Plan, Rank } from "./plan.ts";
import type { Site } from "./site-plan.ts";

/** Neighbour discovery needs these prefixes. */
const ON_LINK_ONLY = ["fe80::/10", "ff00::/8"].map((text) => parsePrefix(text));

const LAST_METRIC = 0xffffffff;

/** With these sysctls, the kernel's replies carry the mark of the packet that they answer. */
const REFLECTIONS = ["ipv4/fwmark_reflect", "ipv6/fwmark_reflect", "ipv4/tcp_fwmark_accept"];

export function planTenants(
  plan: Plan,
  view: KernelView,
  site: Site,
  tenants: readonly Tenant[],
  routeMtu: number,
): void {
  if (tenants.length === 0) return;
  for (const name of REFLECTIONS) plan.settings.set(name, 1);
  for (const tenant of tenants) {
    const links = linksOf(plan, view, site, tenant);
    planRules(plan, view, site, tenant);
    planPrograms(plan, view, site, tenant, links);
    planTable(plan, view, tenant, links, routeMtu);
    for (const link of links) {
      // One tenant's host may have the address that the machine has in another.
      plan.settings.set(`ipv4/conf/${link.name}/accept_local`, 1);
    }
  }
}

function linksOf(plan: Plan, view: KernelView, site: Site, { id, interfaces }: Tenant): Link[] {
  return interfaces.flatMap((name) => {
    const link = view.link(name);
    const master = view.links.find(({ index }) => index === link?.master);
    const own = link && view.addressesOf(link).find(({ address }) => isAmong(site.own, address));
    const report = (what: string, remedy: string): void => {
      const message = `the link ${name} of instance ${id} ${what}`;
      plan.problems.push(problem("tenant_not_isolated", message, { remedy }));
    };
    if (!link) {
      report(
        "does not exist",
        "create it, or mend tun.instances; under another name it is not kept apart",
      );
    } else if (master && !interfaces.includes(master.name)) {
      report(`is a port of ${master.name}`, `list ${master.name} instead`);
    } else if (own) {
      report(`has the agent's address ${own.address}`, "list the tenant's links only");
    }
    return link ?? [];
  });
}

function planRules(plan: Plan, view: KernelView, site: Site, tenant: Tenant): void {
  const { table } = tenant;
  const { priority } = site;
  const rank = Rank.first;
  for (const family of FAMILIES) {
    const rules = view.rules.filter((rule) => rule.family === family);
    // The kernel has no rules at all for a family that it lacks.
    if (rules.length === 0) continue;
    const local = rules.find((rule) =>
      rule.priority === 0 && rule.unconditional && rule.table === Table.local
    );
    if (local) plan.rule({ ...local, rank: Rank.last });
    for (const iif of [...tenant.interfaces, tenant.name]) {
      plan.rule({ family, priority: 0, iif, table, rank });
      if (!local) plan.rule({ family, priority: 0, iif, table: Table.local });
      plan.rule({ family, priority, iif, action: RuleAction.unreachable, rank });
    }
    plan.rule({ family, priority, iif: "lo", mark: table, table, rank });
  }
}

/**
 * Packets from programs on the machine have no mark. Such a packet goes to a tenant by the link
 * that its socket is bound to, or by a source that no other link has. A UDP server's answer that
 * could be for either of two tenants is refused, since the main table would give it to the first,
 * or to the underlay.
 */
function planPrograms(
  plan: Plan,
  view: KernelView,
  site: Site,
  tenant: Tenant,
  links: Link[],
): void {
  const { table } = tenant;
  const { priority } = site;
  const udp = { priority, iif: "lo", ipProtocol: Protocol.udp, action: RuleAction.unreachable };
  const isOnOne = (index: number, same: (other: LinkAddress) => boolean): boolean =>
    view.addresses.every((other) => other.index === index || !same(other));
  for (const { index, name } of links) {
    for (const { address, network } of view.addresses.filter((each) => each.index === index)) {
      if (isLinkLocal(address) || isAmong(site.own, address)) continue;
      const { family } = address;
      const from = Prefix.of(address);
      plan.rule({ family, priority, oif: name, table, rank: Rank.first });
      if (isOnOne(index, (other) => other.address.equals(address))) {
        plan.rule({ family, priority, iif: "lo", from, table, rank: Rank.first });
      } else if (isTenantsOnly(view, site, network)) plan.rule({ family, from, ...udp });
      if (isOnOne(index, (other) => other.network.equals(network))) continue;
      if (isTenantsOnly(view, site, network)) plan.rule({ family, to: network, ...udp });
      // The reverse-path filter must get past those rules by the mark.
      for (const link of family === 4 ? [name, tenant.name] : []) {
        plan.settings.set(`ipv4/conf/${link}/src_valid_mark`, 1);
      }
    }
  }
}

/** The machine's other links keep working as they did, whatever a tenant has. */
function isTenantsOnly(view: KernelView, { links }: Site, network: Prefix): boolean {
  return !view.addresses.some((each) =>
    overlap(each.network, network) && links.some(({ index }) => index === each.index)
  );
}

function planTable(plan: Plan, view: KernelView, tenant: Tenant, links: Link[], mtu: number): void {
  const { table } = tenant;
  const up = links.filter(({ up }) => up);
  const addresses = up.flatMap((link) => view.addressesOf(link))
    .filter(({ address }) => address.family === 4 || !isLinkLocal(address));
  const families = FAMILIES.filter((family) => view.rules.some((rule) => rule.family === family));
  const add = (route: Pick<Route, "to" | "type"> & Partial<Route>): void => {
    if (families.includes(route.to.family)) plan.route({ ...route, table });
  };
  for (const to of [...ON_LINK_ONLY, ...addresses.flatMap(ownPrefixes)]) {
    add({ to, type: RouteType.throw });
  }
  // An address may have been added without a route, to keep its network out of the main table.
  for (const { network: to, index: link } of addresses) {
    if (to.length > 0) add({ to, type: RouteType.unicast, scope: Scope.link, hops: [{ link }] });
  }
  const copies = up.flatMap((link) =>
    view.routesOver(link).filter(({ to }) => to.length > 0 && !isLinkLocal(to))
      .map((route) => ({ ...route, hops: route.hops.filter((hop) => hop.link === link.index) }))
  ).filter(({ to }) => !addresses.some(({ network }) => network.equals(to)));
  for (const route of copies) if (!route.hops[0].gateway) add(route);
  for (const route of copies) if (route.hops[0].gateway) add(route);

  const device = view.link(tenant.name);
  for (const family of families) {
    const to = new Prefix(0, family, 0);
    // This route outlasts the device, so that nothing gets out after a crash.
    add({ to, type: RouteType.unreachable, metric: LAST_METRIC });
    const source = addresses
      .find(({ address, state }) => address.family === family && state === "usable")?.address;
    const needed = family === 4 || addresses.some(({ address }) => address.family === 6);
    if (!device?.up || !needed) continue;
    add({ to, type: RouteType.unicast, hops: [{ link: device.index }], source, mtu });
  }
}

/** The address, and its network's broadcast address. */
function ownPrefixes({ address, network }: LinkAddress): Prefix[] {
  const broadcasts = network.family === 4 && network.length < addressWidth(4) - 1;
  const broadcast = broadcasts ? [Address.of(4, network.w0 | ~wordMask(network.length))] : [];
  return [address, ...broadcast].map((each) => Prefix.of(each));
}
