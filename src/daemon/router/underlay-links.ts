/**
 * Tells the links of the RLOC network from the router's own networks. A host on the latter could
 * otherwise put any instance ID into a LISP header, and so reach a tenant here or at another site.
 */

import type { Link } from "../../io/linux/netlink/links.ts";
import { routeTo } from "../../io/linux/netlink/routes.ts";
import type { LocatorReader } from "../../table/locator-store.ts";
import { type Address, isAmong } from "../../wire/address.ts";
import { touches } from "./layout.ts";
import type { Site } from "./site.ts";

/** The routers and the locators whose routes one round looks up, and the sets that take turns. */
const MAX_ROUTERS = 64;
const SETS_PER_ROUND = 64;
const MAX_LOCATOR_SETS = 1024;

export class UnderlayLinks {
  readonly #locators: LocatorReader | undefined;
  /** The links that have led to a locator. A router may go on sending after its mapping has gone. */
  #learned = new Set<number>();
  #setsRead = 0;

  /** `locators` are the map-cache's. */
  constructor(locators?: LocatorReader) {
    this.#locators = locators;
  }

  /**
   * A link is in the RLOC network if it is listed, or has an address of the agent, a default route,
   * or the route to a server of the config. So is one that leads to a locator and is not the site's.
   */
  find({ view, layout, links }: Site): Link[] {
    const toServers = layout.servers.slice(0, MAX_ROUTERS).flatMap(linksTo);
    const defaults = view.operatorsRoutes.filter(({ to }) => to.length === 0)
      .flatMap(({ hops }) => hops.map(({ link }) => link));
    this.#learned = this.#learned.intersection(new Set(links.map(({ index }) => index)));
    let toLocators: ReturnType<typeof linksTo> | undefined;
    return links.filter((link) => {
      const { index, name } = link;
      const addresses = view.addressesOf(link);
      if (
        this.#learned.has(index) || layout.tun.rloc_interfaces.includes(name) ||
        addresses.some(({ address }) => isAmong(layout.own, address)) ||
        toServers.includes(index) || defaults.includes(index)
      ) return true;
      if (link.master || addresses.some(({ network }) => touches(layout.site, network))) {
        return false;
      }
      toLocators ??= this.#nextLocators().flatMap(linksTo);
      if (toLocators.includes(index)) this.#learned.add(index);
      return this.#learned.has(index);
    });
  }

  #nextLocators(): Address[] {
    const sets = this.#locators?.sets().drop(this.#setsRead).take(SETS_PER_ROUND).toArray() ?? [];
    this.#setsRead = sets.length < SETS_PER_ROUND
      ? 0
      : (this.#setsRead + SETS_PER_ROUND) % MAX_LOCATOR_SETS;
    return sets.flatMap((set) => set.rlocs()).slice(0, 2 * SETS_PER_ROUND);
  }
}

/** The links that lead to `address`, with each hop of a multipath route. */
function linksTo(address: Address): (number | undefined)[] {
  return routeTo(address, { whole: true })?.hops.map(({ link }) => link) ?? [];
}
