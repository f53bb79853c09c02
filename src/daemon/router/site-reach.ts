/**
 * Whether decapsulated packets can get to the site, and whether the site's routes look as meant.
 */

import { type Problem, problem } from "../../control/health/problem.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { readRoutes, type Route, routeTo, RouteType } from "../../io/linux/netlink/routes.ts";
import type { CacheView } from "../../itr/cache/view.ts";
import { NONE } from "../../table/columns.ts";
import { Address, addressWidth, isAmong } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import { type KernelView, MAX_ROUTES, overlap } from "./kernel-view.ts";
import { MAX_CHECKED } from "./layout.ts";
import type { SitePart } from "./site-part.ts";

type Obstacle = [why: string, remedy?: string];

/** `own` are the addresses that the agent sends from. */
export function siteProblems(
  view: KernelView,
  parts: readonly SitePart[],
  own: readonly Address[],
): Problem[] {
  const byCause = new Map<string, Problem>();
  let note: Problem | undefined;
  for (const part of parts) {
    const reach = new Reach(view, part, own);
    for (const prefix of part.prefixes.slice(0, MAX_CHECKED)) {
      const [why, remedy] = reach.obstacleTo(prefix) ?? [];
      if (!why) note ??= reach.gapIn(prefix) ?? reach.excessOver(prefix);
      if (!why || byCause.has(why)) continue;
      const message = `the site's ${prefix} cannot be reached: ${why}`;
      byCause.set(why, problem("site_unreachable", message, { remedy }));
    }
  }
  return [...byCause.values(), ...note ? [note] : []];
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

  obstacleTo(prefix: Prefix): Obstacle | undefined {
    const links = this.#part.routesTo(prefix).map(({ link }) => link);
    if (!links.some(({ running }) => running)) links.push(...this.#linksWithAddress(prefix));
    if (links.some(({ running }) => running)) return undefined;
    if (links.length > 0) {
      const [{ name, up }] = links;
      return up
        ? [`${name} has no carrier`, "check the cable and its other end"]
        : [`${name} is down`, `run "ip link set ${name} up"`];
    }
    // Another table may lead to the prefix. So may the default route, unless it is the uplink's.
    const route = this.#routeTo(prefix);
    const leaves = route?.hops[0]?.link;
    const isForeign = this.#view.links.some((link) => link.index === leaves && !this.#has(link));
    return route && !isForeign && !this.#leavesByUplink(route)
      ? undefined
      : ["there is no route to it"];
  }

  /**
   * A part of `prefix` without a route is only a note, since a site seldom uses all of its prefix.
   */
  gapIn(prefix: Prefix): Problem | undefined {
    const { tenant } = this.#part;
    const routed = this.#part.routesTo(prefix).map(({ to }) => to);
    const gap = routed.length > 0 && firstGap(Prefix.of(prefix, 0, prefix.length), routed);
    if (
      !gap || !(tenant ? this.#lacksBlackhole(gap, tenant.table) : this.#onlyUplinkLeadsTo(gap))
    ) return;
    const message = `${gap} of the site's ${prefix} has no route, so its packets are dropped`;
    return problem("site_partly_routed", message);
  }

  /** A tenant's table sends all of a link's network there, and not to other sites. */
  excessOver(prefix: Prefix): Problem | undefined {
    const { tenant, prefixes } = this.#part;
    const wide = tenant && this.#part.routesTo(prefix)
      .find(({ to }) => to.length < prefix.length && firstGap(to, prefixes));
    return wide &&
      problem(
        "site_hidden",
        `the network ${wide.to} of ${wide.link.name} is wider than its tenant's prefixes, and hides other sites in it`,
        { remedy: "check the netmask" },
      );
  }

  /**
   * The links with an address in `prefix`. A link that is down has lost its routes, but not its
   * IPv4 addresses. The site may also be just an address of this machine; but a host address on a
   * link with neighbours is more likely a forgotten netmask.
   */
  #linksWithAddress(prefix: Prefix): Link[] {
    const { addresses, links } = this.#view;
    const isHost = ({ family, length }: Prefix): boolean => length === addressWidth(family);
    return addresses.filter(({ network }) => overlap(prefix, network)).flatMap((each) =>
      links.filter((link) =>
        link.index === each.index && this.#has(link) &&
        (link.loopback || !link.running ||
          isHost(each.network) && (isHost(prefix) || !link.multicast))
      )
    );
  }

  #onlyUplinkLeadsTo(gap: Prefix): boolean {
    const route = this.#routeTo(gap);
    return route !== undefined && this.#leavesByUplink(route);
  }

  #lacksBlackhole(gap: Prefix, table: number): boolean {
    return !readRoutes(gap.family, { table, limit: MAX_ROUTES })
      .some(({ to, type }) => to.length > 0 && type !== RouteType.throw && overlap(gap, to));
  }

  #has(link: Link): boolean {
    return this.#part.links.includes(link) || link.loopback && !this.#part.tenant;
  }

  /** A tenant's packets use only the tenant's table, so the kernel is not asked for them. */
  #routeTo({ family, w0, w1, w2, w3 }: Prefix): Route | undefined {
    if (this.#part.tenant) return undefined;
    return routeTo(Address.of(family, w0, w1, w2, w3), { whole: true });
  }

  #leavesByUplink({ to, hops }: Route): boolean {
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

/** Finds a LISP site whose packets never enter the TUN device, as the machine has its network too. */
export function hiddenSites(networks: readonly Prefix[], cache: CacheView): Problem[] {
  const hidden = networks.find((network) => {
    const slot = cache.table.find(network);
    return slot !== NONE && cache.recordWithTtl(slot, 0).locators.rlocs().length > 0;
  });
  if (!hidden) return [];
  const message = `${hidden} is a network of this machine, and another LISP site's prefix`;
  return [problem("site_hidden", message)];
}
