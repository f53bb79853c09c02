/**
 * Tells the links of the RLOC network from the router's own networks. A host on one of those could
 * otherwise put any instance ID into a LISP header, and so reach a tenant here or at another site.
 */

import type { Link } from "../../io/linux/netlink/links.ts";
import { routeTo } from "../../io/linux/netlink/routes.ts";
import { type Address, isAmong, isLinkLocal } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { FAMILIES, type KernelView, overlap } from "./kernel-view.ts";
import { operatorsRoutes } from "./reverse-path.ts";
import type { Site } from "./site-plan.ts";

/** The routers of the config whose routes are looked up in each round. */
const MAX_ROUTERS = 64;

/**
 * A link is in the RLOC network if it has an address of the agent, a default route, or the route to
 * one of `routers`. So is one that leads beyond its own subnets, unless it leads to the site.
 */
export function underlayLinks(view: KernelView, site: Site, routers: readonly Address[]): Link[] {
  const toRouters = routers.slice(0, MAX_ROUTERS).flatMap((to) => routeTo(to)?.hops ?? []);
  const routes = FAMILIES.flatMap((family) => operatorsRoutes(view, family));
  const isInSite = (to: Prefix): boolean =>
    site.prefixes.some((prefix) => prefix.length <= to.length && prefix.holds(to));
  return site.links.filter((link) => {
    const addresses = view.addressesOf(link);
    const subnets = addresses.map(({ network }) => network);
    const behind = [
      ...view.routesOver(link),
      ...routes.filter(({ hops }) => hops.some((hop) => hop.link === link.index)),
    ].map(({ to }) => to).filter((to) =>
      !isLinkLocal(to) && !subnets.some((net) => net.equals(to))
    );
    if (
      addresses.some(({ address }) => isAmong(site.own, address)) ||
      toRouters.some((hop) => hop.link === link.index) || behind.some(({ length }) => length === 0)
    ) return true;
    return behind.length > 0 && !behind.some(isInSite) &&
      !subnets.some((subnet) => site.prefixes.some((prefix) => overlap(prefix, subnet)));
  });
}
