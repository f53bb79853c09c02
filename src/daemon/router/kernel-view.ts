/** The kernel's links, rules, addresses and routes, read once for a round. */

import {
  type Link,
  type LinkAddress,
  readAddresses,
  readLinks,
} from "../../io/linux/netlink/links.ts";
import {
  readAllRoutes,
  readRoutes,
  type Route,
  RouteType,
  Table,
} from "../../io/linux/netlink/routes.ts";
import { type ListedRule, readRules } from "../../io/linux/netlink/rules.ts";
import type { Family } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";

export const FAMILIES: readonly Family[] = [4, 6];

/** Routes read of each table and family. Reading a BGP feed's million would stop the traffic. */
export const MAX_ROUTES = 1024;

export class KernelView {
  readonly links: readonly Link[] = readLinks();
  readonly rules: readonly ListedRule[];
  readonly #tables = new Map<number, Route[]>();
  #addresses: readonly LinkAddress[] | undefined;
  #cutShort = false;

  /** A large database has thousands of rules, which take long to read. */
  constructor({ withRules = true } = {}) {
    this.rules = withRules ? FAMILIES.flatMap(readRules) : [];
  }

  /** Read on demand: a stop needs none, and their listing is the likeliest to be interrupted. */
  get addresses(): readonly LinkAddress[] {
    return this.#addresses ??= readAddresses();
  }

  link(name: string): Link | undefined {
    return this.links.find((link) => link.name === name);
  }

  /** The unicast routes of a table. */
  routesIn(table: number): readonly Route[] {
    let routes = this.#tables.get(table);
    if (!routes) {
      const all = FAMILIES.map((family) => readRoutes(family, { table, limit: MAX_ROUTES }));
      this.#cutShort ||= all.some(({ length }) => length >= MAX_ROUTES);
      this.#tables.set(table, routes = all.flat().filter(isUnicast));
    }
    return routes;
  }

  /** The main table's routes over a link, however large that table is. */
  routesOver({ index: link }: Link): Route[] {
    const all = this.routesIn(Table.main);
    if (!this.#cutShort) return all.filter(({ hops }) => hops.some((hop) => hop.link === link));
    return readAllRoutes({ table: Table.main, link, limit: MAX_ROUTES })
      .filter(isUnicast);
  }

  addressesOf(link: Link): LinkAddress[] {
    return this.addresses.filter(({ index }) => index === link.index);
  }
}

/** Whether two prefixes overlap, whatever their instances. */
export function overlap(a: Prefix, b: Prefix): boolean {
  return a.holds(b) || b.holds(a);
}

function isUnicast({ type }: Route): boolean {
  return type === RouteType.unicast;
}
