/** What the router wants of the kernel in one round, and what it finds on the way. */

import type { Problem } from "../../control/health/problem.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import type { Route } from "../../io/linux/netlink/routes.ts";
import { type Rule, RuleAction } from "../../io/linux/netlink/rules.ts";

export interface WantedRule extends Rule {
  /** Among the rules of one priority, lower ranks must come first. */
  readonly rank: number;
}

/** The rules that keep packets out come before those that let them pass. */
export const Rank = { first: 0, ordinary: 1, last: 2 } as const;

/** The metric that the kernel gives an IPv6 route without one. */
const IPV6_METRIC = 1024;

export class Plan {
  readonly rules: WantedRule[] = [];
  /** In the order of adding: a gateway must be reachable first. */
  readonly routes: Route[] = [];
  /** The sysctls, by their names under /proc/sys/net. */
  readonly settings: Map<string, number> = new Map();
  readonly problems: Problem[] = [];
  /** Descriptions of what another program had changed, and this round has put back. */
  readonly repaired: string[] = [];

  rule(rule: Pick<Rule, "family" | "priority"> & Partial<WantedRule>): void {
    const defaults = {
      protocol: Protocol.steering,
      action: RuleAction.lookup,
      rank: Rank.ordinary,
    };
    this.rules.push({ ...defaults, ...rule });
  }

  route(route: Pick<Route, "to" | "table" | "type"> & Partial<Route>): void {
    const metric = route.metric || (route.to.family === 6 ? IPV6_METRIC : undefined);
    // IPv6 forwards by a route's MTU only if it is locked, and then the machine learns no path's.
    const mtu = route.to.family === 4 ? route.mtu : undefined;
    this.routes.push({ hops: [], ...route, metric, mtu, protocol: Protocol.steering });
  }
}
