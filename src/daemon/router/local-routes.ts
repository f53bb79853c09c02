/** The main table's routes apart from the defaults. They decide on packets that have no mapping. */

import type { KernelRoute } from "../../host/data-plane.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { Table } from "../../io/linux/netlink/routes.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { KernelView } from "./kernel-view.ts";

/**
 * Shorter routes count as defaults: a VPN replaces the default route by two halves or a few more.
 */
const SHORTEST = 4;

export class LocalRoutes {
  #kinds = new PrefixMap<KernelRoute>();
  #text = "";

  /** Takes the routes over `links`. */
  update(view: KernelView, links: readonly Link[]): void {
    const indexes = new Set(links.map(({ index }) => index));
    const routes = view.routesIn(Table.main)
      .filter(({ to, hops }) => to.length >= SHORTEST && indexes.has(hops[0]?.link))
      .map(({ to, hops }) => [to, hops[0].gateway ? "routed" : "connected"] as const);
    const text = `${routes}`;
    if (text === this.#text) return;
    this.#text = text;
    this.#kinds = new PrefixMap();
    // Of two routes for a prefix, the kernel lists the better one first.
    for (const [to, kind] of routes.reverse()) this.#kinds.set(to, kind);
  }

  /** The routes are keyed in instance 0. Changing `destination` for the lookup saves a copy. */
  readonly find = (destination: Prefix): KernelRoute | undefined => {
    const { instance } = destination;
    destination.instance = 0;
    const kind = this.#kinds.match(destination);
    destination.instance = instance;
    return kind;
  };
}
