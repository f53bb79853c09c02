/**
 * Whether what is decapsulated can get to the site. Readiness does not depend on it: the router may
 * have other prefixes, and its site may be cut off from every router alike.
 */

import type { HostProblem } from "../../control/status.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { type Route, routeTo } from "../../io/linux/netlink/routes.ts";
import { Address, addressWidth, isAmong } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import { type KernelView, overlap } from "./kernel-view.ts";
import type { SitePart } from "./site-part.ts";

/** Of each part. Each costs a walk over the routes in every round. */
export const MAX_PREFIXES = 64;

type Fault = [why: string, remedy: string];

const NO_ROUTE: Fault = [
  "there is no route to it",
  "add one, or bring the site's link up; or check [[database]]",
];

/** `own` are the addresses that the agent sends from. */
export function siteProblems(
  view: KernelView,
  parts: readonly SitePart[],
  own: readonly Address[],
): HostProblem[] {
  const faults = new Map<string, HostProblem>();
  let gap: HostProblem | undefined;
  for (const part of parts) {
    const reach = new Reach(view, part, own);
    for (const prefix of part.prefixes.slice(0, MAX_PREFIXES)) {
      const [why, remedy] = reach.faultOf(prefix) ?? [];
      if (!why) gap ??= reach.gapIn(prefix);
      if (!why || faults.has(why)) continue;
      const message = `the site's ${prefix} cannot be reached: ${why}`;
      faults.set(why, { check: "site", message, remedy: remedy!, fails_readiness: false });
    }
  }
  return [...faults.values(), ...gap ? [gap] : []];
}

class Reach {
  readonly #view: KernelView;
  readonly #part: SitePart;
  readonly #own: readonly Address[];

  constructor(view: KernelView, part: SitePart, own: readonly Address[]) {
    this.#view = view;
    this.#part = part;
    this.#own = own;
  }

  faultOf(prefix: Prefix): Fault | undefined {
    const links = this.#part.waysTo(prefix).map(({ link }) => link);
    if (!links.some(({ running }) => running)) links.push(...this.#owners(prefix));
    if (links.some(({ running }) => running)) return undefined;
    if (links.length > 0) {
      const [{ name, up }] = links;
      return up
        ? [`${name} has no carrier`, "check the cable and its other end"]
        : [`${name} is down`, `run "ip link set ${name} up"`];
    }
    // Another table may lead there; so may the default route, unless that is the uplink's.
    const route = this.#routeTo(prefix);
    const leaves = route?.hops[0]?.link;
    const isForeign = this.#view.links.some((link) => link.index === leaves && !this.#has(link));
    return route && !isForeign && !this.#isAstray(route) ? undefined : NO_ROUTE;
  }

  /** Only worth knowing, since a site seldom uses all of its prefix. */
  gapIn(prefix: Prefix): HostProblem | undefined {
    const routed = this.#part.waysTo(prefix).map(({ to }) => to);
    const gap = routed.length > 0 && firstGap(Prefix.of(prefix, 0, prefix.length), routed);
    const route = gap && this.#routeTo(gap);
    if (!route || !this.#isAstray(route)) return undefined;
    return {
      check: "routes",
      message: `${gap} of the site's ${prefix} has no route, so its packets leave by the uplink`,
      remedy: `check the netmask of the site's link; if that part is unused, add a blackhole route`,
      fails_readiness: false,
    };
  }

  /**
   * A link that is down has lost its routes, but not its IPv4 addresses. The site may also be just
   * an address of this machine.
   */
  #owners(prefix: Prefix): Link[] {
    const { addresses, links } = this.#view;
    return addresses.filter(({ network }) => overlap(prefix, network)).flatMap((each) => {
      const isHost = each.network.length === addressWidth(each.address.family);
      return links.filter((link) =>
        link.index === each.index && this.#has(link) && (isHost || link.loopback || !link.running)
      );
    });
  }

  #has(link: Link): boolean {
    return this.#part.links.includes(link) || link.loopback && !this.#part.tenant;
  }

  /** A tenant has no table but its own. */
  #routeTo({ family, w0, w1, w2, w3 }: Prefix): Route | undefined {
    if (this.#part.tenant) return undefined;
    return routeTo(Address.of(family, w0, w1, w2, w3), { whole: true });
  }

  #isAstray({ to, hops }: Route): boolean {
    return to.length === 0 && this.#part.links.length > 1 &&
      this.#view.addresses.some(({ index, address }) =>
        index === hops[0]?.link && isAmong(this.#own, address)
      );
  }
}

/** The first part of `prefix` that none of `routed` touches. */
function firstGap(prefix: Prefix, routed: readonly Prefix[]): Prefix | undefined {
  const touching = routed.filter((each) => overlap(prefix, each));
  if (touching.length === 0) return prefix;
  if (touching.some(({ length }) => length <= prefix.length)) return undefined;
  const { family, length, w0, w1, w2, w3 } = prefix;
  const half = (bit: number): Prefix => {
    const words = [w0, w1, w2, w3];
    words[length >>> 5] |= bit << 31 - (length & 31);
    return new Prefix(0, family, length + 1, ...words);
  };
  return firstGap(half(0), touching) ?? firstGap(half(1), touching);
}
