/** The kernel's links, rules, addresses and routes, read once for a round. */

import {
  type Link,
  type LinkAddress,
  readAddresses,
  readLinks,
} from "../../io/linux/netlink/links.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { readAllRoutes, type Route, RouteType, Table } from "../../io/linux/netlink/routes.ts";
import { type ListedRule, readRules } from "../../io/linux/netlink/rules.ts";
import type { Family } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";

export const FAMILIES: readonly Family[] = [4, 6];

/** Routes read of each table and family. Reading a BGP feed's million would stop the traffic. */
export const MAX_ROUTES = 1024;

/** The operator's tables that are read. */
const MAX_TABLES = 16;

export class KernelView {
  readonly links: readonly Link[] = readLinks();
  readonly rules: readonly ListedRule[] = FAMILIES.flatMap(readRules);
  readonly #tables = new Map<number, readonly Route[]>();
  #addresses: readonly LinkAddress[] | undefined;

  /** A stop takes the `addresses` of its last round, as their listing is the likeliest to be interrupted. */
  constructor(addresses?: readonly LinkAddress[]) {
    this.#addresses = addresses;
  }

  get addresses(): readonly LinkAddress[] {
    return this.#addresses ??= readAddresses();
  }

  link(name: string): Link | undefined {
    return this.links.find((link) => link.name === name);
  }

  /** Replaces the first routes of the main table by those that `MainTable` has picked from all. */
  useMain(routes: readonly Route[]): void {
    this.#tables.set(Table.main, routes);
  }

  /** The unicast routes of a table. */
  routesIn(table: number): readonly Route[] {
    let routes = this.#tables.get(table);
    if (!routes) {
      routes = readAllRoutes({ table, limit: MAX_ROUTES }).filter(isUnicast);
      this.#tables.set(table, routes);
    }
    return routes;
  }

  /** The main table's routes over a link. */
  routesOver({ index }: Link): Route[] {
    return this.routesIn(Table.main).filter(({ hops }) => hops.some(({ link }) => link === index));
  }

  /** The routes of the main table, and of the tables that the operator's rules name. */
  get operatorsRoutes(): Route[] {
    const named = this.rules.filter(({ protocol }) => protocol !== Protocol.steering)
      .flatMap(({ table }) => table === Table.local ? [] : table ?? []);
    return [...new Set([Table.main, ...named])].slice(0, MAX_TABLES)
      .flatMap((table) => this.routesIn(table));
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
