/**
 * The strict reverse-path filter asks which way an answer would leave. For the overlay that is the TUN
 * device, and with a Proxy-ETR it is so for every address. The filter would then drop the native
 * traffic to the site. The links that have such traffic are made loose, and rules drop what the
 * filter was there for: packets that claim a source on another link.
 */

import type { Link } from "../../io/linux/netlink/links.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import type { Route } from "../../io/linux/netlink/routes.ts";
import { RuleAction } from "../../io/linux/netlink/rules.ts";
import { readSetting } from "../../io/linux/netlink/settings.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type KernelView, overlap } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import type { Site } from "./site.ts";
import type { SysctlOverrides } from "./sysctl-overrides.ts";

export const ReversePath = { strict: 1, loose: 2 } as const;

/** The rules for one link. */
const MAX_GUARDS = 64;

export function filterOf(link: string): string {
  return `ipv4/conf/${link}/rp_filter`;
}

/** What the operator has set for a link. The kernel takes the larger of two settings. */
export function filterModes(sysctls: SysctlOverrides): (link: Link) => number {
  const all = readSetting(filterOf("all")) ?? 0;
  return ({ name, ipv4 }) => Math.max(all, sysctls.original(filterOf(name), ipv4.rp_filter));
}

/** After a crash, the blackhole rules that are left show which links were strict. */
export function adoptLoosened(view: KernelView, priority: number, sysctls: SysctlOverrides): void {
  for (const { protocol, action, iif, priority: own } of view.rules) {
    if (protocol !== Protocol.steering || action !== RuleAction.blackhole || own !== priority) {
      continue;
    }
    sysctls.adopt(filterOf(iif!), ReversePath.strict, ReversePath.loose);
  }
}

export function planReversePath(
  plan: Plan,
  site: Site,
  sysctls: SysctlOverrides,
): void {
  const modeOf = filterModes(sysctls);
  const isStrict = (link: Link): boolean => modeOf(link) === ReversePath.strict;
  // For what a tenant sends to the machine itself, ARP too, the filter looks in the main table.
  for (const { name } of site.tenantLinks.filter(isStrict)) {
    plan.settings.set(filterOf(name), ReversePath.loose);
  }
  const prefixes = site.parts[0].prefixes.filter(({ family }) => family === 4);
  const strict = site.links.filter(isStrict);
  if (prefixes.length === 0 || strict.length === 0) return;

  const connected = site.connected.filter(({ family }) => family === 4);
  const known = [...prefixes, ...connected];
  const routes = site.view.operatorsRoutes.filter(({ to }) => to.family === 4);
  const inside = (outer: Prefix, inner: Prefix): boolean =>
    outer.length <= inner.length && outer.holds(inner);
  for (const link of strict) {
    const behind = routes.filter(({ hops }) => hops.some((hop) => hop.link === link.index))
      .map(({ to }) => to);
    if (behind.every((to) => known.some((each) => inside(each, to)))) continue;
    plan.settings.set(filterOf(link.name), ReversePath.loose);
    const elsewhere = known.filter((prefix) =>
      !behind.some((to) => inside(prefix, to)) &&
      routes.some(({ to }) => to.length > 0 && overlap(prefix, to)) &&
      !isBestOver(link, prefix, routes)
    );
    for (const from of elsewhere.slice(0, MAX_GUARDS)) {
      const { priority } = site.layout.tun;
      plan.rule({ family: 4, priority, iif: link.name, from, action: RuleAction.blackhole });
    }
  }
}

/** Whether the longest route that covers `prefix`, the default aside, leads over `link`. */
function isBestOver(link: Link, prefix: Prefix, routes: readonly Route[]): boolean {
  const covering = routes.filter(({ to }) =>
    to.length > 0 && to.length <= prefix.length && to.holds(prefix)
  );
  const longest = Math.max(...covering.map(({ to }) => to.length));
  return covering.some(({ to, hops }) =>
    to.length === longest && hops.some((hop) => hop.link === link.index)
  );
}
