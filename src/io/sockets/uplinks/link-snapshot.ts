/**
 * The links and addresses at one moment, and the link and route that an RLOC's packets would take.
 */

import { Address, type Family } from "../../../wire/address.ts";
import { MAX_PACKET } from "../../../wire/ip.ts";
import { hasFeature } from "../../linux/ethtool.ts";
import {
  type Link,
  type LinkAddress,
  readAddresses,
  readLinks,
} from "../../linux/netlink/links.ts";
import { isLocalAddress, type Route, routeTo, RouteType } from "../../linux/netlink/routes.ts";
import type { LinkFlaps } from "./link-flaps.ts";
import type { Condition, Rloc } from "./rloc-set.ts";

/** Addresses that only a default route leads to. They are looked up, and never sent to. */
export const ANYWHERE: Record<Family, Address> = {
  4: Address.of(4, 0xf0000001 | 0),
  6: Address.of(6, 0x3fff0fff, -1, 0, 1),
};

/** The links that are tried for an RLOC on the loopback link. */
const MAX_DETOURS = 16;

export interface Egress {
  readonly link: Link;
  /**
   * The route as the kernel would use it, with any MTU that the kernel has learned for the path.
   */
  readonly route: Route;
  /** The kernel would not take this link by itself, or not always. */
  readonly forced: boolean;
  /** The kernel takes this link just now, but another uplink's routes may return at any moment. */
  readonly guarded?: boolean;
  /** The link belongs to another RLOC, so the network behind it may refuse this source address. */
  readonly foreign: boolean;
}

export class LinkSnapshot {
  readonly links: ReadonlyMap<number, Link>;
  readonly addresses: readonly LinkAddress[];
  readonly #rlocs: readonly Rloc[];
  readonly #canForce: Record<Family, boolean>;
  readonly #flapping: ReadonlySet<number>;
  readonly #homes = new Map<Rloc, { link: Link; entry?: LinkAddress }>();
  readonly #cutsUp = new Map<Link, boolean>();

  /** Throws a `SystemError`, as do the methods that look up routes. */
  constructor(rlocs: readonly Rloc[], canForce: Record<Family, boolean>, flaps: LinkFlaps) {
    const links = readLinks();
    this.#flapping = flaps.among(links);
    this.links = new Map(links.map((link) => [link.index, link]));
    this.addresses = readAddresses().filter(({ index }) => this.links.has(index));
    this.#rlocs = rlocs;
    this.#canForce = canForce;
    const preference = ({ index, state }: LinkAddress): number =>
      +(state === "usable") + +this.links.get(index)!.running;
    for (const rloc of rlocs) {
      const [entry] = this.addresses.filter(({ address }) => address.equals(rloc.address))
        .sort((a, b) => preference(b) - preference(a));
      // A local route gives the machine addresses that no link lists, such as all of 127/8.
      const link = entry
        ? this.links.get(entry.index)
        : isLocalAddress(rloc.address) && links.find(({ loopback }) => loopback);
      if (link) this.#homes.set(rloc, { link, entry });
    }
  }

  linkOf(rloc: Rloc): Link | undefined {
    return this.#homes.get(rloc)?.link;
  }

  named(name: string | undefined): Link | undefined {
    return this.links.values().find((link) => link.name === name);
  }

  /** Whether `address` is in the subnet of `rloc`. */
  isNeighbour(rloc: Rloc, address: Address): boolean {
    return this.#homes.get(rloc)?.entry?.network.holds(address) === true;
  }

  /** The condition of `rloc` by its address and its link. Routes are not considered. */
  conditionOf(rloc: Rloc): Condition {
    const home = this.#homes.get(rloc);
    // A link that goes down loses its IPv6 addresses.
    if (!home) return this.named(rloc.link)?.up === false ? "link down" : "absent";
    const { link, entry } = home;
    if (!link.running) return link.up ? "no carrier" : "link down";
    return !entry || entry.state === "usable" ? "up" : entry.state;
  }

  /** See `Rloc.linkEpochs`. */
  linkEpochsOf(rloc: Rloc): string[] {
    return this.addresses.filter(({ address }) => address.equals(rloc.address))
      .map(({ index, added }) => ({ link: this.links.get(index)!, added }))
      .filter(({ link }) => link.running)
      .map(({ link, added }) => `${link.index} ${link.carrierChanges} ${added}`);
  }

  /** Whether the kernel cuts joined UDP datagrams up before they reach `link`. */
  cutsUp(link: Link): boolean {
    const cuts = this.#cutsUp.get(link) ?? hasFeature(link.name, "tx-udp-segmentation") === false;
    this.#cutsUp.set(link, cuts);
    return cuts;
  }

  /** Whether there is a choice among RLOCs of that family. */
  hasSeveral(family: Family): boolean {
    return this.#rlocs.filter(({ address }) => address.family === family).length > 1;
  }

  /**
   * The kernel's choice, unless that link has no carrier, or the RLOC's own uplink leads to `to` as
   * well. Linux picks a route by the destination alone, unless policy rules say otherwise.
   */
  egress(rloc: Rloc, to: Address): Egress | undefined {
    const from = rloc.address;
    const home = this.linkOf(rloc);
    const route = home && routeTo(to, { from });
    const link = route && this.links.get(route.hops[0]?.link);
    if (!home || !link) return undefined;
    const foreign = !home.loopback && link !== home && !link.loopback &&
      this.#rlocs.some((other) => other.link === link.name);
    const natural = { link, route, forced: false, foreign };
    if (route.type === RouteType.local || !this.#canForce[to.family]) return natural;
    if (home.loopback) {
      const steady = (link: Link): boolean => link.running && !this.#flapping.has(link.index);
      if (steady(link)) return natural;
      return this.#detour(from, to, steady) ??
        (link.running ? natural : this.#detour(from, to, ({ running }) => running) ?? natural);
    }
    if (!this.hasSeveral(to.family) || link.running && !route.hops[0].gateway) return natural;
    const listed = routeTo(to, { from, whole: true });
    if (!listed) return natural;
    if (link === home) {
      const guarded = this.#rlocs.some((other) =>
        other !== rloc && other.unstable && other.address.family === to.family
      );
      return { ...natural, forced: listed.hops.length > 1, guarded };
    }
    const shortest = foreign || !link.running ? 0 : listed.to.length;
    return this.#through(home, from, to, shortest) ?? natural;
  }

  /** The MTU that the operator has set on the route, or else on its link. */
  mtuOf({ link, route, forced }: Egress, from: Address, to: Address): number {
    const listed = route.mtu === undefined
      ? undefined
      : forced
      ? this.#listedThrough(link, from, to)
      : routeTo(to, { from, whole: true });
    return Math.min(listed?.mtu || link.mtu, link.mtu, MAX_PACKET);
  }

  #detour(from: Address, to: Address, suits: (link: Link) => boolean): Egress | undefined {
    const indexes = this.addresses.filter(({ address }) => address.family === to.family)
      .map(({ index }) => index);
    return new Set(indexes).values().map((index) => this.links.get(index)!)
      .filter((link) => suits(link) && !link.loopback).take(MAX_DETOURS)
      .map((link) => this.#through(link, from, to, 0)).find(Boolean);
  }

  /** The egress through `link`, by a route whose prefix length is at least `shortest`. */
  #through(link: Link, from: Address, to: Address, shortest: number): Egress | undefined {
    const listed = this.#listedThrough(link, from, to);
    if (!listed || listed.to.length < shortest) return undefined;
    const route = routeTo(to, { from: to.family === 4 ? from : undefined, link: link.index });
    return { link, route: route ?? listed, forced: true, foreign: false };
  }

  /** Given a source, IPv6 takes the link as a mere hint. */
  #listedThrough({ index }: Link, from: Address, to: Address): Route | undefined {
    const listed = routeTo(to, {
      from: to.family === 4 ? from : undefined,
      link: index,
      whole: true,
    });
    const leads = listed?.type === RouteType.unicast &&
      listed.hops.some(({ link }) => link === index);
    return leads ? listed : undefined;
  }
}
