/** Follows the RLOCs' addresses, links and routes through netlink. */

import type { Clock } from "../../../host/clock.ts";
import {
  type Address,
  type Family,
  isAmong,
  isLinkLocal,
  isLoopback,
} from "../../../wire/address.ts";
import { MAX_PACKET } from "../../../wire/ip.ts";
import type { Link } from "../../linux/netlink/links.ts";
import { canRebind } from "../../linux/socket-calls.ts";
import { ETHERNET_MTU, type NetworkOptions, type RoutingContext } from "../network.ts";
import { LinkFlaps } from "./link-flaps.ts";
import { Paths } from "./paths.ts";
import { type Rloc, RlocSet } from "./rloc-set.ts";
import { ANYWHERE, type Egress, LinkSnapshot } from "./link-snapshot.ts";

/** The reference destinations of each family whose routes are looked up in each round. */
const MAX_REFERENCES = 4;

/** How far the routes of an RLOC's uplink go. */
const Reach = { nowhere: 0, references: 1, anywhere: 2 } as const;

interface Reachability {
  readonly reach: number;
  /** The best reach so far. An uplink may never have had a default route, and need none. */
  readonly peak: number;
  /** The link that the RLOC's packets leave by. */
  readonly exit?: Link;
}

export class KernelUplinks {
  readonly rlocs: RlocSet;
  readonly paths: Paths;
  /** IPv6 takes a link as more than a hint only from a socket that is bound to it. */
  readonly canForce: Record<Family, boolean>;
  snapshot: LinkSnapshot | undefined;
  /** The IPv6 RLOCs whose packets leave through another RLOC's link, for lack of CAP_NET_RAW. */
  misrouted: readonly { rloc: Rloc; through: Link }[] = [];
  /** The first reference destination, if no RLOC has a route to any of them. */
  unrouted: Address | undefined;
  readonly #flaps: LinkFlaps;
  readonly #reachability = new Map<Rloc, Reachability>();

  constructor(clock: Clock, { rlocs }: NetworkOptions) {
    this.rlocs = new RlocSet(clock, rlocs, ETHERNET_MTU);
    this.paths = new Paths(clock, this.rlocs);
    this.#flaps = new LinkFlaps(clock);
    this.canForce = { 4: true, 6: canRebind() };
  }

  /** The link for the multicast group of `rloc`, if the config names none. */
  groupLinkOf(rloc: Rloc): Link | undefined {
    const home = this.snapshot?.linkOf(rloc);
    return !home?.loopback || isLoopback(rloc.address) ? home : this.#reachability.get(rloc)?.exit;
  }

  /** Throws a `SystemError`. */
  review({ referenceDestinations, locators, silent }: RoutingContext): void {
    const { rlocs, paths } = this;
    const snapshot = this.snapshot = new LinkSnapshot(rlocs.all, this.canForce, this.#flaps);
    for (const rloc of rlocs.all) rloc.link = snapshot.linkOf(rloc)?.name ?? rloc.link;
    const present = rlocs.all.filter((rloc) => snapshot.conditionOf(rloc) === "up");
    for (const rloc of present) this.#assess(snapshot, rloc, referenceDestinations);
    for (const rloc of rlocs.all) {
      const cutOff = present.includes(rloc) && this.#isCutOff(rloc, present);
      rloc.condition = cutOff ? "no route" : snapshot.conditionOf(rloc);
      rloc.linkEpochs = snapshot.linkEpochsOf(rloc);
      const home = snapshot.linkOf(rloc);
      if (home && !home.loopback && !this.#reachability.has(rloc)) rloc.mtu = home.mtu;
    }
    const isRouted = (to: Address): boolean =>
      present.some((rloc) =>
        rloc.address.family === to.family && snapshot.egress(rloc, to)?.link.running
      );
    const noneRouted = present.length > 0 &&
      !referenceDestinations.slice(0, 4 * MAX_REFERENCES).some(isRouted);
    this.unrouted = noneRouted ? referenceDestinations[0] : undefined;
    const inUse = (): string => `${rlocs.all.map(({ state }) => state === "up")}`;
    const before = inUse();
    rlocs.update(silent);
    paths.locators = rlocs.live.filter((address) => isAmong(locators, address));
    paths.renew(snapshot, inUse() !== before);
    if (this.canForce[6] || !snapshot.hasSeveral(6)) return;
    this.misrouted = rlocs.sources(6).flatMap((rloc) => {
      const egress = snapshot.egress(rloc, ANYWHERE[6]);
      return egress?.foreign ? { rloc, through: egress.link } : [];
    });
  }

  /**
   * Whether `rloc` has lost routes, and another RLOC reaches further. If none does, taking `rloc`
   * out of use would gain nothing.
   */
  #isCutOff(rloc: Rloc, present: readonly Rloc[]): boolean {
    const { reach, peak } = this.#reachability.get(rloc)!;
    return reach < peak && present.some((other) =>
      this.#reachability.get(other)!.reach > reach &&
      (reach === Reach.nowhere || other.address.family === rloc.address.family)
    );
  }

  #assess(snapshot: LinkSnapshot, rloc: Rloc, referenceDestinations: readonly Address[]): void {
    const { address } = rloc;
    const home = snapshot.linkOf(rloc)!;
    const egressesTo = (targets: readonly Address[]): (Egress & { mtu: number })[] =>
      targets.flatMap((to) => {
        const egress = isLoopback(address) ? undefined : snapshot.egress(rloc, to);
        const leads = egress?.link.running && !egress.link.loopback && !egress.foreign;
        return leads ? { ...egress, mtu: snapshot.mtuOf(egress, address, to) } : [];
      });
    const near = egressesTo(
      referenceDestinations.filter((each) => each.family === address.family)
        .slice(0, MAX_REFERENCES),
    );
    const far = egressesTo([ANYWHERE[address.family]]);
    const reach = far.length > 0
      ? Reach.anywhere
      : near.length > 0
      ? Reach.references
      : Reach.nowhere;
    const peak = Math.max(reach, this.#reachability.get(rloc)?.peak ?? 0);

    // A route through a link that is not the RLOC's own may only be for management.
    const [best] =
      [near, far].map((egresses) => egresses.filter(({ link }) => home.loopback || link === home))
        .find((egresses) => egresses.length > 0)?.sort((a, b) => b.mtu - a.mtu) ?? [];
    const exit = best?.link ??
      (home.loopback && !isLoopback(address) ? onlyLink(snapshot, address) : home);
    // Without a route to go by, an RLOC on the loopback link keeps the MTU that it had.
    rloc.mtu = Math.min(best?.mtu ?? exit?.mtu ?? rloc.mtu, MAX_PACKET);
    this.#reachability.set(rloc, { reach, peak, exit });
  }
}

/** The one link that has a network of this family, if there is just one. */
function onlyLink({ addresses, links }: LinkSnapshot, { family }: Address): Link | undefined {
  const found = new Set(
    addresses.filter(({ address }) => address.family === family && !isLinkLocal(address))
      .map(({ index }) => links.get(index)!).filter(({ loopback }) => !loopback),
  );
  return found.size === 1 ? [...found][0] : undefined;
}
