/**
 * Keeps a tenant to itself, as a VRF would, with rules and a table of its own:
 *
 *     0         iif LINK or DEVICE     lookup TABLE   before the rule for the machine's addresses
 *     0         iif lo fwmark MARK     lookup TABLE   the kernel's own replies and ICMP errors
 *     PRIORITY  iif LINK or DEVICE     unreachable    should the table or its rule be gone
 *     32765                            lookup main, but not over a link of the tenants' group
 *
 * The table has the tenant's networks, and a default route into its device. It throws the machine's
 * addresses on the tenant's links on to the local table, and no others: a tenant that reached the
 * RLOC could send LISP packets into any instance. All this stays when the agent stops, and holds
 * without nftables.
 */

import { problem } from "../../control/health/problem.ts";
import { changeLink, type Link, type LinkAddress } from "../../io/linux/netlink/links.ts";
import { MARK_MASK } from "../../io/linux/netlink/marks.ts";
import { type RouteParts, templateOf } from "../../io/linux/netlink/route-template.ts";
import { RouteType, Scope, Table } from "../../io/linux/netlink/routes.ts";
import { RuleAction } from "../../io/linux/netlink/rules.ts";
import { Cover } from "../../table/cover.ts";
import { Address, addressWidth, type Family, isAmong, isLinkLocal } from "../../wire/address.ts";
import { Protocol } from "../../wire/ip.ts";
import { Prefix, wordMask } from "../../wire/prefix.ts";
import { parsePrefix } from "../../wire/text.ts";
import { MAIN_RULE } from "./kernel-rules.ts";
import { FAMILIES, type KernelView, overlap } from "./kernel-view.ts";
import { touches } from "./layout.ts";
import { MAX_COPIES } from "./main-table.ts";
import type { Plan, WantedRule } from "./plan.ts";
import type { Site } from "./site.ts";
import type { TenantLinks } from "./tenant-links.ts";

/** The group of the tenants' links (`ip link set LINK group 4341`), by which a rule knows them. */
export const TENANT_GROUP = 4341;

/** Neighbour discovery needs these prefixes. */
const ON_LINK_ONLY = ["fe80::/10", "ff00::/8"].map((text) => parsePrefix(text));

const LAST_METRIC = 0xffffffff;

/** With these sysctls, the kernel's replies carry the mark of the packet that they answer. */
const REFLECTIONS = ["ipv4/fwmark_reflect", "ipv6/fwmark_reflect", "ipv4/tcp_fwmark_accept"];

/** `mtu` is that of the routes into the tenants' devices. */
export function planTenants(plan: Plan, site: Site, mtu: number): void {
  if (site.tenants.length === 0) return;
  for (const name of site.running ? REFLECTIONS : []) plan.settings.set(name, 1);
  for (const tenant of site.tenants) {
    const links = linksOf(plan, site, tenant);
    planRules(plan, site, tenant);
    planPrograms(plan, site, tenant, links);
    planTable(plan, site, tenant, links, mtu);
    for (const link of site.running ? links : []) {
      // One tenant's host may have the address that the machine has in another.
      plan.settings.set(`ipv4/conf/${link.name}/accept_local`, 1);
    }
  }
  planMainTable(plan, site);
  if (site.main.uncopied > 0) {
    const message =
      `the tenants have ${site.main.uncopied} routes more than the ${MAX_COPIES} that are copied`;
    const remedy = "put the routes into the tenants' tables, in place of the main table";
    plan.problems.push(problem("route_refused", message, { remedy }));
  }
}

/** Puts `tenantLinks` into the tenants' group, and takes out the links that no router's rule names. */
export function keepGroup(
  view: KernelView,
  tenantLinks: readonly Link[],
  foreign: ReadonlySet<string | undefined>,
): void {
  for (const link of view.links) {
    const group = tenantLinks.includes(link) ? TENANT_GROUP : 0;
    const isFree = link.group === 0 || link.group === TENANT_GROUP && !foreign.has(link.name);
    if (isFree && link.group !== group) changeLink(link.index, { group });
  }
}

function linksOf(
  plan: Plan,
  { view, layout }: Site,
  { id, interfaces, listed }: TenantLinks,
): Link[] {
  return interfaces.flatMap((name) => {
    const link = view.link(name);
    const master = view.links.find(({ index }) => index === link?.master);
    const own = link && view.addressesOf(link).find(({ address }) => isAmong(layout.own, address));
    const report = (what: string, remedy: string): void => {
      const message = `the link ${name} of instance ${id} ${what}`;
      plan.problems.push(problem("tenant_not_isolated", message, { remedy }));
    };
    if (!link && listed.includes(name)) {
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

/** The kernel has no rules at all for a family that it lacks. */
function familiesIn({ rules }: KernelView): Family[] {
  return FAMILIES.filter((family) => rules.some((rule) => rule.family === family));
}

function planRules(
  plan: Plan,
  { view, layout: { tun: { priority } } }: Site,
  tenant: TenantLinks,
): void {
  const { table, mark } = tenant;
  for (const family of familiesIn(view)) {
    const local = view.rules.find((rule) =>
      rule.family === family && rule.priority === 0 && rule.unconditional &&
      rule.table === Table.local
    );
    if (local) plan.rule({ ...local, rank: 2 });
    for (const iif of [...tenant.interfaces, tenant.name]) {
      plan.rule({ family, priority: 0, iif, table });
      if (!local) plan.rule({ family, priority: 0, iif, table: Table.local, rank: 1 });
      plan.rule({ family, priority, iif, action: RuleAction.unreachable });
    }
    plan.rule({ family, priority: 0, iif: "lo", mark, mask: MARK_MASK, table });
    // A program may ask for the tenant by the number of its table.
    plan.rule({ family, priority, iif: "lo", mark: table, table });
  }
}

/** The main table has routes over the tenants' links, which only the machine's own packets may take. */
function planMainTable(plan: Plan, { view, layout, tenants, running }: Site): void {
  // Before the network is up, a link may not exist, and so is in no group.
  const absent = tenants.filter(({ listed }) =>
    !running && listed.some((name) => !view.link(name))
  );
  const closed = new Cover(
    layout.sample.filter(({ instance }) => absent.some(({ id }) => id === instance)),
  )
    .prefixes.filter((each) =>
      !touches(layout.site, each) && !layout.own.some((own) => each.holds(own))
    );
  for (const family of familiesIn(view)) {
    const add = (rank: number, rule: Partial<WantedRule>): void =>
      plan.rule({ family, priority: MAIN_RULE - 1, rank, ...rule });
    add(0, { iif: "lo", action: RuleAction.goto, target: MAIN_RULE });
    for (const to of closed.filter((each) => each.family === family)) {
      add(1, { to, action: RuleAction.blackhole });
      // The site's packets for the overlay come to the main table earlier.
      add(0, { to, action: RuleAction.blackhole, priority: layout.tun.priority + 2 });
    }
    add(2, { table: Table.main, suppressGroup: TENANT_GROUP });
    add(3, { table: Table.default });
    add(4, { action: RuleAction.unreachable });
  }
}

/**
 * Packets from programs on the machine have no mark. Such a packet goes to a tenant by the link
 * that its socket is bound to, or by a source that no other link has. An answer that could be for
 * either of two tenants is refused, since the main table would give it to the first, or to the
 * underlay. ARP has no protocol, and so passes the reverse-path filter.
 */
function planPrograms(plan: Plan, site: Site, tenant: TenantLinks, links: Link[]): void {
  const { table } = tenant;
  const { view, layout: { own, tun: { priority } } } = site;
  const refuse = (family: Family, selector: Partial<WantedRule>): void => {
    for (
      const ipProtocol of [
        Protocol.udp,
        Protocol.tcp,
        family === 4 ? Protocol.icmp : Protocol.icmpv6,
      ]
    ) {
      const action = RuleAction.unreachable;
      plan.rule({ family, priority, rank: 1, iif: "lo", ipProtocol, action, ...selector });
    }
  };
  const isOnlyHere = (same: (other: LinkAddress) => boolean): boolean =>
    view.addresses.every((other) =>
      links.some((link) => link.index === other.index) || !same(other)
    );
  for (const { index, name } of links) {
    for (const { address, network } of view.addresses.filter((each) => each.index === index)) {
      if (isLinkLocal(address) || isAmong(own, address)) continue;
      const { family } = address;
      const from = Prefix.of(address);
      plan.rule({ family, priority, oif: name, table });
      if (isOnlyHere((other) => other.address.equals(address))) {
        plan.rule({ family, priority, iif: "lo", from, table });
      } else if (isTenantsOnly(site, network)) refuse(family, { from });
      if (isOnlyHere((other) => other.network.equals(network))) continue;
      if (isTenantsOnly(site, network)) refuse(family, { to: network });
      // The reverse-path filter must get past those rules by the mark.
      for (const link of family === 4 && site.running ? [name, tenant.name] : []) {
        plan.settings.set(`ipv4/conf/${link}/src_valid_mark`, 1);
      }
    }
  }
}

/** The machine's other links keep working as they did, whatever a tenant has. */
function isTenantsOnly({ view, links }: Site, network: Prefix): boolean {
  return !view.addresses.some((each) =>
    overlap(each.network, network) && links.some(({ index }) => index === each.index)
  );
}

function planTable(plan: Plan, site: Site, tenant: TenantLinks, links: Link[], mtu: number): void {
  const { view, main, running } = site;
  const { table } = tenant;
  const up = links.filter(({ up }) => up);
  const addresses = up.flatMap((link) => view.addressesOf(link))
    .filter(({ address }) => address.family === 4 || !isLinkLocal(address));
  const families = familiesIn(view);
  const add = (to: Prefix, parts: RouteParts): void => {
    if (families.includes(to.family)) plan.route(table, to, templateOf(to.family, parts));
  };
  for (const to of [...ON_LINK_ONLY, ...addresses.flatMap(ownPrefixes)]) {
    add(to, { type: RouteType.throw });
  }
  // An address may have been added without a route, to keep its network out of the main table.
  for (const { network: to, index: link } of addresses) {
    if (to.length > 0) add(to, { type: RouteType.unicast, scope: Scope.link, link });
  }
  const device = view.link(tenant.name);
  for (const family of families) {
    const to = new Prefix(0, family, 0);
    // This route outlasts the device. Without the marks, an ICMP error could reach another tenant.
    add(to, { type: RouteType.blackhole, metric: LAST_METRIC });
    const source = addresses
      .find(({ address, state }) => address.family === family && state === "usable")?.address;
    const needed = family === 4 || addresses.some(({ address }) => address.family === 6);
    if (running && device?.up && needed) {
      add(to, { type: RouteType.unicast, link: device.index, source, mtu });
    }
  }
  const copies = main.copies.get(table) ?? [];
  plan.routes(table, {
    revision: `copies ${main.digest}`,
    routes: () =>
      copies.values().filter(({ route: { to, hops } }) =>
        hops.some(({ link }) => up.some(({ index }) => index === link)) &&
        !addresses.some(({ network }) => network.equals(to))
      ).map(({ route, template }) => [route.to, template]),
  });
}

/** The address, and its network's broadcast address. */
function ownPrefixes({ address, network }: LinkAddress): Prefix[] {
  const broadcasts = network.family === 4 && network.length < addressWidth(4) - 1;
  const broadcast = broadcasts ? [Address.of(4, network.w0 | ~wordMask(network.length))] : [];
  return [address, ...broadcast].map((each) => Prefix.of(each));
}
