/**
 * The router's rules, routes and nftables tables: one plan for all three, carried out in an order that
 * lets no packet slip past. The daemon keeps them in rounds. `fence.ts` installs the same plan once,
 * for a router without a device.
 */

import { familyOf, Protocol, Request } from "../../io/linux/netlink/netlink.ts";
import { decodeRoute, Table } from "../../io/linux/netlink/routes.ts";
import { deleteRule, type Rule } from "../../io/linux/netlink/rules.ts";
import type { LocatorReader } from "../../table/locator-store.ts";
import { planEarlierRuleCheck } from "./conflicts.ts";
import { KernelRoutes } from "./kernel-routes.ts";
import { KernelRules, rulesOf, tablesOf } from "./kernel-rules.ts";
import type { KernelView } from "./kernel-view.ts";
import { LearnedSites } from "./learned-sites.ts";
import { MainTable } from "./main-table.ts";
import type { Netfilter } from "./netfilter.ts";
import type { Plan } from "./plan.ts";
import type { JobContext } from "./repeated-job.ts";
import { isMarker, renumber } from "./rule-numbers.ts";
import { planRoutes, planRules, templatesFor } from "./site-plan.ts";
import type { Site } from "./site.ts";
import { keepGroup, planTenants } from "./tenant-plan.ts";
import { UnderlayLinks } from "./underlay-links.ts";

/** The MTUs of the routes into the shared device and into the tenants' devices. */
export interface RouteMtus {
  readonly site: number | undefined;
  readonly tenants: number;
}

/** IFF_UP, and the offset of the flags in a link's notification. */
const [UP, LINK_FLAGS] = [1, 8];

export class Steering {
  readonly main: MainTable;
  readonly routes: KernelRoutes;
  readonly learned: LearnedSites;
  readonly #rules = new KernelRules();
  readonly #underlayLinks: UnderlayLinks;

  /** `locators` are the map-cache's. */
  constructor(context: JobContext, locators?: LocatorReader) {
    this.main = new MainTable(context);
    this.routes = new KernelRoutes(context);
    this.learned = new LearnedSites(this.routes, context.poke);
    this.#underlayLinks = new UnderlayLinks(locators);
  }

  /** For `KernelWatch.isNews`. */
  readonly isNews = (type: number, body?: Uint8Array): boolean => {
    const { main, routes } = this;
    // With a link or an address, the kernel deletes routes without a word.
    const hasGone = type === Request.deleteLink || type === Request.deleteAddress ||
      type === Request.newLink && !(body![LINK_FLAGS] & UP);
    if (!body || hasGone) return main.job.stale = routes.job.stale = true;
    if (type !== Request.newRoute && type !== Request.deleteRoute || !familyOf(body)) return true;
    const route = decodeRoute(body);
    if (route.table === Table.main) main.job.stale ||= main.matters(route);
    if (!routes.tables.has(route.table)) return true;
    const isOurs = route.protocol === Protocol.steering || route.protocol === Protocol.learned;
    if (type === Request.newRoute && isOurs) return false;
    return routes.job.stale = true;
  };

  /** Adds the site and the tenants to `plan`, and writes the nftables tables. Returns a check for after `install`. */
  plan(plan: Plan, site: Site, netfilter: Netfilter, mtus: RouteMtus): () => void {
    const { learned } = this;
    const underlay = site.tenants.length > 0 ? this.#underlayLinks.find(site) : [];
    netfilter.keep(plan, site, underlay.map(({ name }) => name));
    const templates = templatesFor(site, mtus.site);
    learned.configure(site, templates);
    planRules(plan, site, learned.cover);
    planRoutes(plan, site, templates, learned, netfilter.queued);
    planTenants(plan, site, mtus.tenants);
    const checkRules = planEarlierRuleCheck(plan, site, templates);
    return () => {
      learned.report(plan);
      this.routes.checkTable(plan, site.layout.tun.table);
      checkRules();
    };
  }

  /** Treats the rules from each of `priorities` on, and the tables that they name, as this router's. */
  install(
    plan: Plan,
    view: KernelView,
    priorities: readonly number[],
    atOnce: boolean,
    site?: Site,
  ): void {
    const present = rulesOf(view, priorities, plan);
    const foreign = view.rules.filter((rule) =>
      rule.protocol === Protocol.steering && rule.priority === 0 && !present.includes(rule)
    );
    const hadTenants = present.some(({ protocol, priority }) =>
      protocol === Protocol.steering && priority === 0
    );
    if (hadTenants || site?.tenantLinks.length) {
      keepGroup(view, site?.tenantLinks ?? [], new Set(foreign.map(({ iif }) => iif)));
    }
    // The rule that lets a fenced prefix use specific routes must outlast the prefix's route in the fence.
    const allowsSpecificRoutes = ({ to, table, suppressLength }: Rule): boolean =>
      to !== undefined && table === Table.main && suppressLength !== undefined;
    let surplus: Rule[] = [];
    this.routes.keep(plan, tablesOf(present), atOnce, () => {
      surplus = this.#rules.add(plan, present);
      for (const marker of surplus.filter(isMarker)) renumber(plan, view.rules, marker);
      for (const rule of surplus) if (!allowsSpecificRoutes(rule)) deleteRule(rule);
    });
    if (this.routes.job.running || this.routes.job.stale) return;
    for (const rule of surplus) if (allowsSpecificRoutes(rule)) deleteRule(rule);
  }

  stop(): void {
    this.main.job.stop();
    this.routes.job.stop();
  }
}
