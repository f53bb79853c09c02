/** The machine's links and their addresses, as the kernel has them just now. */

import { type Address, addressWidth, isLinkLocal } from "../../../wire/address.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { cString } from "../libc.ts";
import { AF } from "../socket-calls.ts";
import {
  addressFrom,
  attribute,
  attributesOf,
  bytesOf,
  CREATE,
  DUMP,
  familyOf,
  netlink,
  netlinkQuery,
  Request,
  textFrom,
  u32,
  u32At,
} from "./netlink.ts";
import { Scope } from "./routes.ts";

/** Indexes of a link's IPv4 settings, those under net.ipv4.conf. */
export const Ipv4Setting = {
  forwarding: 1,
  rp_filter: 8,
  accept_local: 23,
  src_valid_mark: 24,
} as const;
export type Ipv4Settings = Record<keyof typeof Ipv4Setting, number>;

export interface Link {
  readonly index: number;
  readonly name: string;
  readonly mtu: number;
  readonly loopback: boolean;
  readonly multicast: boolean;
  /** The link is administratively up. */
  readonly up: boolean;
  /** The link is administratively up, and has a carrier. */
  readonly running: boolean;
  /** How often its carrier has come or gone. */
  readonly carrierChanges: number;
  /** The index of the bridge or bond that the link is a port of, or 0. */
  readonly master: number;
  /** The link is a VLAN, a macvlan or the like. */
  readonly stacked: boolean;
  /** The index of the link that such a link is built on, or 0 if that is in another namespace. */
  readonly lower: number;
  readonly group: number;
  readonly ipv4: Ipv4Settings;
}

export interface LinkAddress {
  /** The index of the address's link. */
  readonly index: number;
  readonly address: Address;
  /** The connected network that the address gives its link. */
  readonly network: Prefix;
  /** Duplicate address detection is under way, or has found a duplicate. */
  readonly state: "usable" | "tentative" | "duplicate";
  /**
   * When the address was added, in hundredths of a second since boot. A renewal does not change it.
   */
  readonly added: number;
  /** The address was added with `noprefixroute`. */
  readonly withoutRoute: boolean;
}

export interface LinkChange {
  readonly name?: string;
  readonly up?: true;
  readonly mtu?: number;
  readonly queueLength?: number;
  readonly group?: number;
  readonly ipv4?: Partial<Ipv4Settings>;
}

const [LINK_HEADER, ADDRESS_HEADER] = [16, 8];
const LinkAttribute = {
  name: 3,
  mtu: 4,
  lower: 5,
  master: 10,
  queueLength: 13,
  kind: 18,
  statistics: 23,
  byFamily: 26,
  group: 27,
  mask: 29,
  carrierChanges: 35,
  otherNamespace: 37,
};
const AddressAttribute = { peer: 1, local: 2, times: 6, flags: 8 };
const Flag = { up: 1, loopback: 8, multicast: 0x1000, carrier: 0x10000 };
const AddressFlag = { optimistic: 0x04, duplicate: 0x08, tentative: 0x40 };

/** IFLA_INET_CONF and RTEXT_FILTER_SKIP_STATS */
const [INET_CONF, WITHOUT_STATISTICS] = [1, 8];

/** The offset of `cstamp` in struct ifa_cacheinfo. */
const CREATION_STAMP = 8;

/** IFA_F_NODAD and IFA_F_NOPREFIXROUTE */
const [NO_DETECTION, NO_ROUTE] = [0x2, 0x200];

/** The offset of `tx_dropped` in struct rtnl_link_stats64. */
const DROPPED_ON_SENDING = 56;

/** The kinds of link that receive a part of another link's frames. */
export const STACKED: readonly string[] = [
  "vlan",
  "macvlan",
  "macvtap",
  "ipvlan",
  "ipvtap",
  "macsec",
];

export function readLinks(): Link[] {
  const mask = attribute(LinkAttribute.mask, u32(WITHOUT_STATISTICS));
  return netlinkQuery(Request.getLink, DUMP, new Uint8Array(LINK_HEADER), mask).map((body) => {
    const attributes = attributesOf(body, LINK_HEADER);
    const flags = u32At(body, 8);
    const byFamily = attributesOf(attributes.get(LinkAttribute.byFamily));
    const settings = attributesOf(byFamily.get(AF[4])).get(INET_CONF) ?? new Uint8Array();
    const master = attributes.get(LinkAttribute.master);
    const changes = attributes.get(LinkAttribute.carrierChanges);
    const kind = attributesOf(attributes.get(LinkAttribute.kind)).get(1);
    const stacked = kind !== undefined && STACKED.includes(textFrom(kind));
    const lower = stacked && !attributes.has(LinkAttribute.otherNamespace) &&
      attributes.get(LinkAttribute.lower);
    return {
      index: u32At(body, 4),
      name: textFrom(attributes.get(LinkAttribute.name)!),
      mtu: u32At(attributes.get(LinkAttribute.mtu)!),
      loopback: (flags & Flag.loopback) !== 0,
      multicast: (flags & Flag.multicast) !== 0,
      up: (flags & Flag.up) !== 0,
      running: (flags & Flag.up) !== 0 && (flags & Flag.carrier) !== 0,
      carrierChanges: changes ? u32At(changes) : 0,
      master: master ? u32At(master) : 0,
      stacked,
      lower: lower ? u32At(lower) : 0,
      group: u32At(attributes.get(LinkAttribute.group)!),
      ipv4: Object.fromEntries(
        Object.entries(Ipv4Setting).map(([name, at]) => [name, u32At(settings, 4 * at - 4)]),
      ) as Ipv4Settings,
    };
  });
}

/** 0 if there is no such link. */
export function indexOf(name: string): number {
  const named = attribute(LinkAttribute.name, cString(name));
  const [answer] = netlinkQuery(Request.getLink, 0, new Uint8Array(LINK_HEADER), named);
  return answer ? u32At(answer, 4) : 0;
}

/** The packets that the link has had no room for. It counts modulo 2 ** 32. */
export function droppedOnSending(index: number): number {
  const [answer] = netlinkQuery(Request.getLink, 0, ...[0, index, 0, 0].map(u32));
  const statistics = attributesOf(answer, LINK_HEADER).get(LinkAttribute.statistics);
  return statistics ? u32At(statistics, DROPPED_ON_SENDING) : 0;
}

export function readAddresses(): LinkAddress[] {
  return netlinkQuery(Request.getAddress, DUMP, new Uint8Array(ADDRESS_HEADER)).flatMap((body) => {
    const family = familyOf(body);
    if (!family) return [];
    const attributes = attributesOf(body, ADDRESS_HEADER);
    const peer = attributes.get(AddressAttribute.peer);
    const times = attributes.get(AddressAttribute.times);
    const flags = attributes.get(AddressAttribute.flags);
    const waits = (body[2] & (AddressFlag.tentative | AddressFlag.optimistic)) ===
      AddressFlag.tentative;
    return {
      index: u32At(body, 4),
      address: addressFrom(family, attributes.get(AddressAttribute.local) ?? peer),
      network: Prefix.of(addressFrom(family, peer), 0, body[1]),
      state: body[2] & AddressFlag.duplicate ? "duplicate" : waits ? "tentative" : "usable",
      added: times ? u32At(times, CREATION_STAMP) : 0,
      withoutRoute: flags !== undefined && (u32At(flags) & NO_ROUTE) !== 0,
    };
  });
}

/** Returns the kernel's error number, or 0. */
export function changeLink(index: number, change: LinkChange): number {
  const { name, up, mtu, queueLength, group, ipv4 } = change;
  const settings = Object.entries(ipv4 ?? {})
    .map(([name, value]) => attribute(Ipv4Setting[name as keyof Ipv4Settings], u32(value)));
  return netlink(
    Request.newLink,
    0,
    ...[0, index, up ? Flag.up : 0, up ? Flag.up : 0].map(u32),
    ...name ? [attribute(LinkAttribute.name, cString(name))] : [],
    ...mtu ? [attribute(LinkAttribute.mtu, u32(mtu))] : [],
    ...queueLength ? [attribute(LinkAttribute.queueLength, u32(queueLength))] : [],
    ...group === undefined ? [] : [attribute(LinkAttribute.group, u32(group))],
    ...settings.length > 0
      ? [attribute(LinkAttribute.byFamily, attribute(AF[4], attribute(INET_CONF, ...settings)))]
      : [],
  );
}

/** Adds or deletes a host address, which brings no route. Returns the kernel's error number, or 0. */
export function changeAddress(action: "add" | "delete", index: number, address: Address): number {
  const scope = isLinkLocal(address) ? Scope.host : Scope.universe;
  return netlink(
    action === "add" ? Request.newAddress : Request.deleteAddress,
    action === "add" ? CREATE : 0,
    Uint8Array.of(AF[address.family], addressWidth(address.family), 0, scope),
    u32(index),
    attribute(AddressAttribute.local, bytesOf(address)),
    attribute(AddressAttribute.flags, u32(NO_ROUTE | (address.family === 6 ? NO_DETECTION : 0))),
  );
}
