/**
 * The main routing table, which may hold a million routes from BGP.
 *
 * A small table is kept whole. Of a large one, a pass keeps the routes that can bear on the site, the
 * overlay or a tenant, and a packet's destination is looked up in the kernel.
 */

import { crc32 } from "node:zlib";
import { type KernelRoute, LONGEST_DEFAULT } from "../../host/data-plane.ts";
import type { Job } from "../../host/jobs.ts";
import { attempt } from "../../io/attempt.ts";
import { copyOfRoute, type RouteTemplate } from "../../io/linux/netlink/route-template.ts";
import { listTable, type Route, routeTo, RouteType, Table } from "../../io/linux/netlink/routes.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import { type Address, type AddressKey, isLinkLocal } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import { MAX_ROUTES } from "./kernel-view.ts";
import { type Layout, touches } from "./layout.ts";
import { type JobContext, RepeatedJob } from "./repeated-job.ts";

/** The routes that are copied for all tenants together. */
export const MAX_COPIES = 65_536;

/** Of a large table, so many routes of each link are kept in any case. */
const ROUTES_PER_LINK = 16;

/** The answers of the kernel that are kept until the next round. */
const MAX_ANSWERS = 4096;

/** A route of the main table over a tenant's links, or over the site's to one of its prefixes. */
export interface Copy {
  readonly route: Route;
  readonly template: RouteTemplate;
}

export class MainTable {
  /** The unicast routes that are kept. Undefined until the first pass has ended. */
  routes: readonly Route[] | undefined;
  /** By a tenant's table; by 0 for the site. A gateway's network comes before the routes through it. */
  copies: ReadonlyMap<number, readonly Copy[]> = new Map();
  /** The routes that `copies` had no room for. */
  uncopied = 0;
  /** Changes with `copies`. */
  digest = 0;

  readonly job: RepeatedJob;
  readonly #answers = new Map<AddressKey, Route | undefined>();
  #basis = "";
  #checked = new PrefixTable();
  #overlay = new PrefixTable();
  /** The table that each link's routes are copied for. */
  #copiedFor = new Map<number, number>();
  /** All routes by their prefix, unless the table is too large for that. */
  #whole: PrefixMap<Route> | undefined;

  constructor(context: JobContext) {
    this.job = new RepeatedJob(context);
  }

  /** `links` gives the indexes of the links of each tenant's table, and for 0 those of the site. */
  update(layout: Layout, links: ReadonlyMap<number, readonly number[]>, atOnce: boolean): void {
    this.#answers.clear();
    const basis = `${layout.revision} ${[...links].join(" ")}`;
    if (basis !== this.#basis) {
      this.#basis = basis;
      this.#copiedFor = new Map(
        [...links].flatMap(([table, all]) => all.map((link) => [link, table])),
      );
      [this.#checked, this.#overlay] = [layout.sample, layout.overlay].map(tableOf);
      this.job.stale = true;
    }
    this.job.run(() => this.#read(links), atOnce);
  }

  /** Whether a change of `route` is worth a pass. */
  matters(route: Route): boolean {
    return this.#whole !== undefined || this.#bearsOnSite(route) ||
      this.#tenantsOf(route).length > 0;
  }

  /** What the table has for `destination` beside a default route, whatever its instance. */
  readonly routeFor = (destination: Prefix): KernelRoute | undefined => {
    const { instance } = destination;
    // Borrowing the key saves a copy for each packet.
    destination.instance = 0;
    const route = this.#whole ? this.#whole.match(destination) : this.#ask(destination.address);
    destination.instance = instance;
    if (!route || route.to.length <= LONGEST_DEFAULT || route.table !== Table.main) {
      return undefined;
    }
    const [hop] = route.hops;
    return this.#copiedFor.get(hop?.link) !== 0 ? undefined : hop.gateway ? "routed" : "connected";
  };

  #ask(address: Address): Route | undefined {
    if (this.#answers.has(address.key)) return this.#answers.get(address.key);
    if (this.#answers.size === MAX_ANSWERS) this.#answers.clear();
    const route = attempt(() => routeTo(address, { whole: true }));
    this.#answers.set(address.key, route);
    return route;
  }

  #bearsOnSite({ to }: Route): boolean {
    return to.length <= LONGEST_DEFAULT || touches(this.#checked, to) || touches(this.#overlay, to);
  }

  #tenantsOf({ hops }: Route): number[] {
    return hops.flatMap(({ link }) => this.#copiedFor.get(link) || []);
  }

  *#read(links: ReadonlyMap<number, readonly number[]>): Job {
    const [all, picked]: Route[][] = [[], []];
    const copies = new Map([...links.keys()].map((table) => [table, [[], []] as Copy[][]]));
    const sets = new Map([...links].map(([table, all]) => [table, new Set(all)]));
    const perLink = new Map<number, number>();
    const room = {
      whole: MAX_ROUTES,
      tenants: MAX_ROUTES,
      site: MAX_ROUTES,
      overlay: MAX_ROUTES,
      copies: MAX_COPIES,
    };
    let digest = 0;
    const copy = (table: number, route: Route, body: Uint8Array): void => {
      if (route.to.length === 0 || isLinkLocal(route.to) || room.copies-- <= 0) return;
      const template = copyOfRoute(body, sets.get(table)!);
      copies.get(table)![Number(route.hops.some(({ gateway }) => gateway))].push({
        route,
        template,
      });
      digest =
        digest * 31 + crc32(route.to.cidr, (template.digest ^ template.variant ^ table) >>> 0) | 0;
    };
    yield* listTable(Table.main, (route, body) => {
      if (route.type !== RouteType.unicast || route.hops.length === 0) return;
      const { to, hops: [{ link }] } = route;
      const count = perLink.get(link) ?? 0;
      perLink.set(link, count + 1);
      const isSites = touches(this.#checked, to);
      if (room.whole-- > 0) all.push(route);
      if (
        count < ROUTES_PER_LINK || to.length <= LONGEST_DEFAULT || isSites && room.site-- > 0 ||
        touches(this.#overlay, to) && room.overlay-- > 0 ||
        this.#copiedFor.get(link)! > 0 && room.tenants-- > 0
      ) picked.push(route);
      if (links.size === 1) return;
      for (const table of new Set(this.#tenantsOf(route))) copy(table, route, body);
      if (isSites && this.#copiedFor.get(link) === 0) copy(0, route, body);
    });
    const routes = this.routes = room.whole >= 0 ? all : picked;
    this.copies = new Map([...copies].map(([table, kinds]) => [table, kinds.flat()]));
    this.uncopied = Math.max(0, -room.copies);
    this.digest = digest;
    this.#whole = room.whole >= 0 ? new PrefixMap() : undefined;
    // Of two routes for a prefix, the kernel lists the better one first.
    for (const route of this.#whole ? routes.toReversed() : []) {
      if (this.#tenantsOf(route).length === 0) this.#whole!.set(route.to, route);
    }
  }
}

function tableOf(prefixes: readonly Prefix[]): PrefixTable {
  const table = new PrefixTable();
  for (const each of prefixes) table.insert(Prefix.of(each, 0, each.length));
  return table;
}
