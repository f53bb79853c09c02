/** A router's site has a part for each tenant and one for the rest, each with its own links. */

import type { Tenant } from "../../config/tun.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { type Route, Table } from "../../io/linux/netlink/routes.ts";
import { addressWidth } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type KernelView, overlap } from "./kernel-view.ts";

/** A route over one link. */
export interface LinkRoute {
  readonly to: Prefix;
  readonly link: Link;
}

export class SitePart {
  readonly prefixes: readonly Prefix[];
  /** The links that may lead to this part. */
  readonly links: readonly Link[];
  readonly tenant: Tenant | undefined;
  readonly #view: KernelView;
  #routes: LinkRoute[] | undefined;

  constructor(view: KernelView, prefixes: Prefix[], links: Link[], tenant?: Tenant) {
    this.#view = view;
    this.prefixes = prefixes;
    this.links = links;
    this.tenant = tenant;
  }

  /**
   * The routes that overlap `prefix`, apart from a default route and those to the machine itself.
   */
  routesTo(prefix: Prefix): LinkRoute[] {
    const isOwn = (to: Prefix): boolean =>
      to.length === addressWidth(to.family) &&
      this.#view.addresses.some(({ address }) => to.holds(address));
    this.#routes ??= this.#readRoutes().filter(({ to }) => to.length > 0 && !isOwn(to));
    return this.#routes.filter(({ to }) => overlap(prefix, to));
  }

  /** The part's links that have a route to any of `prefixes`. */
  linksTo(prefixes: readonly Prefix[]): Link[] {
    const routes = prefixes.flatMap((prefix) => this.routesTo(prefix));
    return this.links.filter((link) => routes.some((route) => route.link === link));
  }

  #readRoutes(): LinkRoute[] {
    const view = this.#view;
    const over = (links: readonly Link[], routes: readonly Route[]): LinkRoute[] => {
      const byIndex = new Map(links.map((link) => [link.index, link]));
      return routes.flatMap(({ to, hops }) =>
        hops.flatMap(({ link }) => byIndex.has(link) ? { to, link: byIndex.get(link)! } : [])
      );
    };
    if (!this.tenant) {
      const loopback = view.links.filter(({ loopback }) => loopback);
      return over([...this.links, ...loopback], view.routesIn(Table.main));
    }
    // The tenant's table may not have been filled yet, so add the routes that it is about to get.
    const coming = this.links.filter(({ up }) => up).flatMap((link) => [
      ...view.addressesOf(link).map(({ network }) => ({ to: network, link })),
      ...over([link], view.routesOver(link)),
    ]);
    return [...coming, ...over(this.links, view.routesIn(this.tenant.table))];
  }
}

/** The part that is no tenant's comes first. `device` is that part's TUN device. */
export function partsOf(
  view: KernelView,
  device: string | undefined,
  prefixes: readonly Prefix[],
  tenants: readonly Tenant[],
): SitePart[] {
  const taken = [device, ...tenants.flatMap(({ name, interfaces }) => [name, ...interfaces])];
  const rest = new SitePart(
    view,
    prefixes.filter(({ instance }) => !tenants.some(({ id }) => id === instance)),
    view.links.filter(({ name, loopback }) => !loopback && !taken.includes(name)),
  );
  return [
    rest,
    ...tenants.map((tenant) =>
      new SitePart(
        view,
        prefixes.filter(({ instance }) => instance === tenant.id),
        view.links.filter(({ name }) => tenant.interfaces.includes(name)),
        tenant,
      )
    ),
  ];
}
