/**
 * Tells the links of the RLOC network from the router's own networks. A host on the latter could
 * otherwise put any instance ID into a LISP header, and so reach a tenant here or at another site.
 */

import type { Link } from "../../io/linux/netlink/links.ts";
import { type Route, routeTo } from "../../io/linux/netlink/routes.ts";
import type { LocatorReader } from "../../table/locator-store.ts";
import { type Address, isAmong } from "../../wire/address.ts";
import { FAMILIES, type KernelView, overlap } from "./kernel-view.ts";
import { operatorsRoutes } from "./reverse-path.ts";
import type { Site } from "./site-plan.ts";

/** Bounds on the work of one round: the sets that are read, and the routes that are looked up. */
const MAX_LOCATOR_SETS = 1024;
const MAX_ROUTERS = 64;
const MAX_LOOKUPS_FOR_LINK = 8;

export class UnderlayLinks {
  readonly #listed: readonly string[];
  readonly #locators: LocatorReader;
  /** The links that have led to a locator. A router may go on sending after its mapping has gone. */
  #learned = new Set<number>();

  /** `listed` is `tun.rloc_interfaces`, and `locators` are the map-cache's. */
  constructor(listed: readonly string[], locators: LocatorReader) {
    this.#listed = listed;
    this.#locators = locators;
  }

  /**
   * A link is in the RLOC network if it is listed, or has an address of the agent, a default route,
   * or the route to one of `routers`. So is one that leads to a locator and is not the site's.
   */
  find(view: KernelView, site: Site, routers: readonly Address[]): Link[] {
    const toRouters = routers.slice(0, MAX_ROUTERS).flatMap(linksTo);
    const routes = FAMILIES.flatMap((family) => operatorsRoutes(view, family));
    this.#learned = this.#learned.intersection(new Set(site.links.map(({ index }) => index)));
    let locators: Address[] | undefined;
    return site.links.filter((link) => {
      const addresses = view.addressesOf(link);
      const over: Route[] = [
        ...view.routesOver(link),
        ...routes.filter(({ hops }) => hops.some((hop) => hop.link === link.index)),
      ];
      if (
        this.#learned.has(link.index) || this.#listed.includes(link.name) ||
        addresses.some(({ address }) => isAmong(site.own, address)) ||
        toRouters.includes(link.index) || over.some(({ to }) => to.length === 0)
      ) return true;
      if (
        over.length === 0 ||
        addresses.some(({ network }) => site.prefixes.some((each) => overlap(each, network)))
      ) return false;
      locators ??= this.#locators.sets().take(MAX_LOCATOR_SETS).flatMap((set) => set.rlocs())
        .toArray();
      const leadsToLocator = locators.values()
        .filter((locator) => over.some(({ to }) => to.holds(locator)))
        .take(MAX_LOOKUPS_FOR_LINK).some((locator) => linksTo(locator).includes(link.index));
      if (leadsToLocator) this.#learned.add(link.index);
      return leadsToLocator;
    });
  }
}

/** The links that lead to `address`, with each hop of a multipath route. */
function linksTo(address: Address): (number | undefined)[] {
  return routeTo(address, { whole: true })?.hops.map(({ link }) => link) ?? [];
}
