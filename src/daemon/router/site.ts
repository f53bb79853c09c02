/** A router's links, addresses and networks, as one round finds them. */

import { LONGEST_DEFAULT } from "../../host/data-plane.ts";
import type { Link, LinkAddress } from "../../io/linux/netlink/links.ts";
import { Table } from "../../io/linux/netlink/routes.ts";
import { NONE } from "../../table/columns.ts";
import { type Address, addressWidth, isAmong, isLinkLocal } from "../../wire/address.ts";
import { inNetworks, Prefix } from "../../wire/prefix.ts";
import type { KernelView } from "./kernel-view.ts";
import { type Layout, touches } from "./layout.ts";
import type { MainTable } from "./main-table.ts";
import { partsOf, type SitePart } from "./site-part.ts";
import { type TenantLinks, tenantsIn } from "./tenant-links.ts";

/** Other networks that get a rule each, because the cover of a scattered site includes them. */
const MAX_PASSED = 32;

export class Site {
  readonly view: KernelView;
  readonly layout: Layout;
  readonly main: MainTable;
  /** False for the fence, which stands while no daemon runs. */
  readonly running: boolean;
  readonly tenants: readonly TenantLinks[];
  /** The part that is no tenant's comes first. */
  readonly parts: readonly SitePart[];
  /** All links but the loopback, the agent's devices and the tenants' links. */
  readonly links: readonly Link[];
  readonly tenantLinks: readonly Link[];
  /**
   * The connected networks, which the kernel serves without the agent. A network that overlaps the
   * site is left out, since LISP may stretch it to other sites.
   */
  readonly connected: readonly Prefix[];
  /** The addresses that are never LISP: the connected networks, and the servers of the config. */
  readonly underlay: readonly Prefix[];
  /**
   * The parts of a declared overlay for which the operator has a specific route. Only a mapping tells
   * whether they are LISP, as everywhere without a declared overlay.
   */
  readonly specificallyRouted: readonly Prefix[];
  /** The sources inside the site's cover that are not the site's: the agent's own, and other networks. */
  readonly passed: readonly Prefix[];
  /** The router's own EID in each family that has one, from which it reaches other sites. */
  readonly eids: readonly LinkAddress[];

  /** Also brings `main` up to date, `atOnce` or in the background. */
  constructor(
    view: KernelView,
    layout: Layout,
    main: MainTable,
    running: boolean,
    atOnce: boolean,
  ) {
    this.view = view;
    this.layout = layout;
    this.main = main;
    this.running = running;
    this.tenants = tenantsIn(view, layout);
    const parts = this.parts = partsOf(view, layout.tun.name, layout.sample, this.tenants);
    const links = this.links = parts[0].links;
    this.tenantLinks = parts.slice(1).flatMap(({ links }) => links);
    const indexes = parts.map(({ tenant, links }) =>
      [tenant?.table ?? 0, links.map(({ index }) => index)] as const
    );
    main.update(layout, new Map(indexes), atOnce);
    view.useMain(main.routes ?? []);

    this.connected = links.filter(({ up }) => up).flatMap((link) => view.addressesOf(link))
      .map(({ network }) => network)
      .filter((each) => each.length > 0 && !isLinkLocal(each) && !touches(layout.site, each));
    this.passed = [...layout.own.map((each) => Prefix.of(each)), ...this.connected]
      .filter((each) => inNetworks(layout.cover.prefixes, each)).slice(0, MAX_PASSED);
    this.underlay = [...this.connected, ...layout.servers.map((each) => Prefix.of(each))];
    this.specificallyRouted = this.#findSpecificallyRouted();
    this.eids = this.#findEids();
  }

  /** The shared TUN device, if packets can be routed into it. */
  get device(): Link | undefined {
    const link = this.view.link(this.layout.tun.name);
    return this.running && link?.up ? link : undefined;
  }

  #findSpecificallyRouted(): Prefix[] {
    const { overlay, site } = this.layout;
    const indexes = new Set(this.links.map(({ index }) => index));
    return (overlay.length > 0 ? this.view.routesIn(Table.main) : [])
      .filter(({ to, hops }) => to.length > LONGEST_DEFAULT && indexes.has(hops[0].link))
      .flatMap(({ to }) =>
        overlay.filter((each) => each.overlaps(to)).map((each) => each.covers(to) ? to : each)
      )
      .filter((to) => site.match(to) === NONE && !this.underlay.some((each) => each.covers(to)));
  }

  /** A host address is the last choice, as keepalived may move that one to another router. */
  #findEids(): LinkAddress[] {
    const { view, layout: { site, own, families, tun } } = this;
    const isCandidate = ({ index, address, state, withoutRoute }: LinkAddress): boolean => {
      const link = view.links.find((link) => link.index === index);
      // The device's addresses without a route are the agent's copies.
      const counts = link?.up &&
        (link.name === tun.name ? !withoutRoute : link.loopback || this.links.includes(link));
      return counts === true && state === "usable" && !isAmong(own, address) && isInSite(address);
    };
    const isInSite = (address: Address): boolean => site.match(Prefix.of(address)) !== NONE;
    const candidates = view.addresses.filter(isCandidate)
      .sort((a, b) => Number(isHostAddress(a)) - Number(isHostAddress(b)));
    return families.flatMap((family) =>
      candidates.find(({ address }) => address.family === family) ?? []
    );
  }
}

export function isHostAddress({ network }: LinkAddress): boolean {
  return network.length === addressWidth(network.family);
}
