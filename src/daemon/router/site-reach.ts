/**
 * Whether what is decapsulated can get to the site. Readiness does not depend on it: the router may
 * have other prefixes, and its site may be cut off from every router alike.
 */

import type { HostProblem } from "../../control/status.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { routeTo, Table } from "../../io/linux/netlink/routes.ts";
import { Address, addressWidth, isAmong } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type KernelView, overlap } from "./kernel-view.ts";

/** Each costs a walk over the routes in every round. */
const MAX_PREFIXES = 64;

type Fault = [why: string, remedy: string];

/** `links` are those that may lead to the site, and `own` the addresses that the agent sends from. */
export function siteProblems(
  view: KernelView,
  prefixes: readonly Prefix[],
  links: readonly Link[],
  own: readonly Address[],
): HostProblem[] {
  const faults = new Map<string, HostProblem>();
  for (const prefix of prefixes.slice(0, MAX_PREFIXES)) {
    const [why, remedy] = faultOf(view, prefix, links, own) ?? [];
    if (!why || faults.has(why)) continue;
    const message = `the site's ${prefix} cannot be reached: ${why}`;
    faults.set(why, { check: "site", message, remedy: remedy!, fails_readiness: false });
  }
  return [...faults.values()];
}

/** Those of `links` that the main table leads `prefixes` to. With too many prefixes, it is all. */
export function linksTo(
  view: KernelView,
  prefixes: readonly Prefix[],
  links: readonly Link[],
): readonly Link[] {
  if (prefixes.length > MAX_PREFIXES) return links;
  const routed = new Set(prefixes.flatMap((prefix) => routedTo(view, prefix)));
  return links.filter(({ index }) => routed.has(index));
}

function routedTo(view: KernelView, prefix: Prefix): number[] {
  return view.routesIn(Table.main).filter(({ to }) => to.length > 0 && overlap(prefix, to))
    .flatMap(({ hops }) => hops.map(({ link }) => link));
}

function faultOf(
  view: KernelView,
  prefix: Prefix,
  links: readonly Link[],
  own: readonly Address[],
): Fault | undefined {
  const routed = routedTo(view, prefix);
  // A link that is down has lost its routes, but not its IPv4 addresses. The site may also be just
  // an address of this machine.
  const addressed = view.addresses.filter(({ index, address, network }) =>
    overlap(prefix, network) && (network.length === addressWidth(address.family) ||
      view.links.some((link) => link.index === index && (link.loopback || !link.running)))
  );
  const indexes = new Set([...routed, ...addressed.map(({ index }) => index)]);
  const ways = view.links.filter((link) =>
    indexes.has(link.index) && (link.loopback || links.includes(link))
  );
  if (ways.some(({ running }) => running)) return undefined;
  if (ways.length > 0) {
    const [{ name, up }] = ways;
    return up
      ? [`${name} has no carrier`, "check the cable and its other end"]
      : [`${name} is down`, `run "ip link set ${name} up"`];
  }
  // Another table may lead there; so may the default route, unless that is the uplink's.
  const { family, w0, w1, w2, w3 } = prefix;
  const route = routeTo(Address.of(family, w0, w1, w2, w3), { whole: true });
  const isUplink = view.addresses.some(({ index, address }) =>
    index === route?.hops[0]?.link && isAmong(own, address)
  );
  if (route && (route.to.length > 0 || !isUplink || links.length === 1)) return undefined;
  return ["there is no route to it", "add one, or bring the site's link up; or check [[database]]"];
}
