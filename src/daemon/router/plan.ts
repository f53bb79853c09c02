/** What the router wants of the kernel in one round, and what it finds on the way. */

import { type Problem, problem } from "../../control/health/problem.ts";
import { Errno, errnoText } from "../../io/linux/libc.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import type { RouteTemplate } from "../../io/linux/netlink/route-template.ts";
import { type Rule, RuleAction } from "../../io/linux/netlink/rules.ts";
import type { Prefix } from "../../wire/prefix.ts";

export interface WantedRule extends Rule {
  /** Among the rules of one priority, lower ranks must come first. */
  readonly rank: number;
}

export type WantedRoute = readonly [to: Prefix, template: RouteTemplate];

/** Routes that may be too many to list in a round. */
export interface RouteGroup {
  /** Changes when the routes do. */
  readonly revision: string;
  routes(): Iterable<WantedRoute>;
}

export class Plan {
  readonly rules: WantedRule[] = [];
  /** By table, in the order of adding. Of two routes for one prefix and metric, the first counts. */
  readonly tables: Map<number, RouteGroup[]> = new Map();
  /** The sysctls, by their names under /proc/sys/net. */
  readonly settings: Map<string, number> = new Map();
  readonly problems: Problem[] = [];
  /** Descriptions of what another program had changed, and this round has put back. */
  readonly repaired: string[] = [];

  rule(rule: Pick<Rule, "family" | "priority"> & Partial<WantedRule>): void {
    this.rules.push({ protocol: Protocol.steering, action: RuleAction.lookup, rank: 0, ...rule });
  }

  route(table: number, to: Prefix, template: RouteTemplate): void {
    this.routes(table, { revision: `${to} ${template.digest}`, routes: () => [[to, template]] });
  }

  routes(table: number, group: RouteGroup): void {
    if (!this.tables.get(table)?.push(group)) this.tables.set(table, [group]);
  }

  /** Only the first refusal is reported, since the others mostly have the same cause. */
  refused(what: string, error: number): void {
    if (this.problems.some(({ code }) => code === "route_refused" || code === "no_net_admin")) {
      return;
    }
    const remedy = error === Errno.EACCES
      ? "switch IPv6 on for the TUN device and the site's links (disable_ipv6=0)"
      : undefined;
    this.problems.push(
      error === Errno.EPERM
        ? problem("no_net_admin", `cannot add ${what}: it needs CAP_NET_ADMIN`)
        : problem("route_refused", `cannot add ${what}: ${errnoText(error)}`, { remedy }),
    );
  }
}
