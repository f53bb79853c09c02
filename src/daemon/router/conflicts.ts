/**
 * Finds what other programs have put in the router's way: a second router with the same priorities or
 * table, and an earlier rule that takes the site's packets.
 */

import type { TunConfig } from "../../config/schema.ts";
import { tenantsOf } from "../../config/tun.ts";
import { type Problem, problem } from "../../control/health/problem.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { routeTo, RouteType, Table } from "../../io/linux/netlink/routes.ts";
import { type ListedRule, ruleText } from "../../io/linux/netlink/rules.ts";
import { NONE } from "../../table/columns.ts";
import { Address, addressWidth, type Family } from "../../wire/address.ts";
import { inNetworks, Prefix, wordMask } from "../../wire/prefix.ts";
import { parsePrefix } from "../../wire/text.ts";
import { routersIn, rulesOf, tablesOf } from "./kernel-rules.ts";
import { type KernelView, overlap } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import type { Templates } from "./site-plan.ts";
import type { Site } from "./site.ts";

/**
 * A router lives while its device has a carrier, so what a stop or a crash has left does not count.
 * `devices` are this router's, and its predecessor's.
 */
export function conflictingRouter(
  view: KernelView,
  tun: TunConfig,
  devices: readonly string[],
): Problem | undefined {
  const tables = new Set([tun, ...tenantsOf(tun)].map(({ table }) => table));
  for (const { device, priority } of routersIn(view)) {
    if (devices.includes(device) || !view.link(device)?.running) continue;
    if (Math.abs(priority - tun.priority) <= 2) {
      const message = `the router on ${device} has the rule priorities ${priority} to ${
        priority + 2
      }`;
      return problem("conflicting_router", message);
    }
    const [table] = tablesOf(rulesOf(view, [priority])).intersection(tables);
    if (!table) continue;
    const remedy = "give each router a tun.table of its own";
    return problem("conflicting_router", `the router on ${device} has the routing table ${table}`, {
      remedy,
    });
  }
  return undefined;
}

/** No traffic is for these addresses (RFC 7600, RFC 6666), so the agent's table may route them. */
const NOWHERE: Record<Family, Prefix> = {
  4: parsePrefix("192.0.0.8/32"),
  6: parsePrefix("100::1/128"),
};

/** The site's prefixes, and the rules with further selectors, that one round tries. */
const [MAX_PREFIXES, MAX_RULES] = [8, 16];

/**
 * A VPN or a multi-WAN manager may have a rule before the agent's. Rules have many selectors, so the
 * kernel itself is asked where a packet for the overlay would go. This adds the route for that
 * question to `plan`, and returns the check, to be run once the plan is installed.
 */
export function planEarlierRuleCheck(
  plan: Plan,
  site: Site,
  templates: Record<Family, Templates>,
): () => void {
  const { view, device, layout: { tun, families, declared, overlay } } = site;
  const exceptions = [...site.underlay, ...site.specificallyRouted];
  const checks = families.flatMap((family) => {
    const earlier = view.rules.filter((rule) =>
      rule.family === family && rule.priority <= tun.priority &&
      rule.protocol !== Protocol.steering && rule.table !== Table.local
    );
    if (earlier.length === 0 || !device) return [];
    if (!declared) plan.route(tun.table, NOWHERE[family], templates[family].device!);
    const to = (declared ? overlay : [NOWHERE[family]]).map(lastHostOf).find((each) =>
      each.family === family && !inNetworks(exceptions, each) &&
      site.layout.site.match(Prefix.of(each)) === NONE
    );
    const prefixes = site.parts[0].prefixes.filter((each) => each.family === family);
    return prefixes.slice(0, to ? MAX_PREFIXES : 0).map((prefix) => ({ prefix, to: to!, earlier }));
  });
  return () => {
    for (const { prefix, to, earlier } of checks) {
      const found = earlierRule(site, prefix, to, earlier);
      if (found) return void plan.problems.push(found);
    }
  };
}

function earlierRule(
  site: Site,
  prefix: Prefix,
  to: Address,
  earlier: readonly ListedRule[],
): Problem | undefined {
  const { view, layout: { tun } } = site;
  const [from, arrival] = hostOf(prefix, view) ?? [];
  const divertedTo = (rule?: ListedRule): string | undefined => {
    const index = routeTo(to, { from, arrival, mark: rule?.mark, sample: rule?.sample })?.hops[0]
      ?.link;
    const name = view.links.find((each) => each.index === index)?.name;
    return name === tun.name ? undefined : name;
  };
  if (!from) return undefined;
  const details = { family: prefix.family, last: tun.priority + 3 };
  const link = divertedTo();
  if (link) {
    return problem(
      "earlier_rule",
      `a rule before ours leads the packets of ${prefix.cidr} to ${link}, and not into ${tun.name}`,
      { ...details, priorities: [...new Set(earlier.map(({ priority }) => priority))].join(", ") },
    );
  }
  // Whether the firewall gives the site's packets such a mark cannot be known here.
  const rule = earlier.filter(({ mark, sample }) => mark || sample).slice(0, MAX_RULES).find(
    divertedTo,
  );
  return rule && problem(
    "earlier_rule_for_some",
    `the rule "${ruleText(rule)}" leads the packets of ${prefix.cidr} that it matches to ${
      divertedTo(rule)
    }, even if they are for the overlay`,
    details,
  );
}

/** The address before the last, which could be a broadcast address. */
function lastHostOf({ family, length, w0, w1, w2, w3 }: Prefix): Address {
  const words = [w0, w1, w2, w3].slice(0, family === 4 ? 1 : 4)
    .map((word, index) => word | ~wordMask(length - 32 * index));
  if (length < addressWidth(family)) words[words.length - 1] &= ~1;
  return Address.of(family, ...words as [number]);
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
