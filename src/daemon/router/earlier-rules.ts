/**
 * Finds a rule of another program that comes before ours and takes the site's packets, as that of a
 * VPN or of a second uplink may. Rules have many selectors, so the kernel itself is asked.
 */

import { problem } from "../../control/health/problem.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { forwardedThrough, routeTo, RouteType, Table } from "../../io/linux/netlink/routes.ts";
import type { Rule } from "../../io/linux/netlink/rules.ts";
import { Address, addressWidth, type Family } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import { parseAddress } from "../../wire/text.ts";
import { type KernelView, overlap } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import type { Site } from "./site-plan.ts";

/** No traffic is for these (RFC 7600, RFC 6666), so our table can be sure to have a route for them. */
const NOWHERE: Record<Family, Address> = {
  4: parseAddress("192.0.0.8"),
  6: parseAddress("100::1"),
};

const MAX_PREFIXES = 16;

/** Adds what the check needs to `plan`, and returns the check, to be run once that is in place. */
export function planEarlierRuleCheck(plan: Plan, view: KernelView, site: Site): () => void {
  const device = view.link(site.name);
  const earlier = (family: Family): Rule[] =>
    view.rules.filter((rule) =>
      rule.family === family && rule.priority <= site.priority + 2 &&
      rule.protocol !== Protocol.steering && rule.table !== Table.local
    );
  const suspects = { 4: earlier(4), 6: earlier(6) };
  const prefixes = site.prefixes.filter(({ family }) => device?.up && suspects[family].length > 0)
    .slice(0, MAX_PREFIXES);
  for (const { family } of prefixes) {
    const [to, hops] = [Prefix.of(NOWHERE[family]), [{ link: device!.index }]];
    plan.route({ to, table: site.table, type: RouteType.unicast, hops });
  }
  return () => {
    for (const prefix of prefixes) {
      const [host, link] = hostOf(prefix, view) ?? [];
      const index = host && forwardedThrough(host, NOWHERE[prefix.family], link!);
      if (!index || index === device!.index) continue;
      const name = view.links.find((each) => each.index === index)?.name;
      const priorities = [...new Set(suspects[prefix.family].map(({ priority }) => priority))];
      plan.problems.push(problem(
        "earlier_rule",
        `a rule before ours leads the packets of ${prefix.cidr} to ${name}, and not into ${site.name}`,
        { priorities: priorities.join(", "), family: prefix.family, last: site.priority + 2 },
      ));
      return;
    }
  };
}

/** An address of `prefix` that another machine may have, with its link. */
function hostOf(prefix: Prefix, view: KernelView): [Address, number] | undefined {
  const { family } = prefix;
  const route = view.routesIn(Table.main).find(({ to }) => to.length > 0 && overlap(prefix, to));
  if (!route) return undefined;
  const { w0, w1, w2, w3, length } = (route.to.length > prefix.length ? route.to : prefix).masked();
  for (const last of [1, 2, 3, 0].filter((last) => last < 2 ** (addressWidth(family) - length))) {
    const host = family === 4 ? Address.of(4, w0 | last) : Address.of(6, w0, w1, w2, w3 | last);
    const { type, hops } = routeTo(host) ?? {};
    if (type === RouteType.unicast) return [host, hops![0].link];
  }
  return undefined;
}
