/** The kernel's routes: looking one up, listing, adding and deleting. */

import { type Address, addressWidth, type Family } from "../../../wire/address.ts";
import { concat } from "../../../wire/bytes.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { AF } from "../socket-calls.ts";
import {
  addressFrom,
  attribute,
  attributesOf,
  bytesOf,
  CREATE,
  DUMP,
  exchange,
  familyOf,
  netlink,
  netlinkQuery,
  REPLACE,
  Request,
  requestOf,
  u32,
  u32At,
} from "./netlink.ts";

export const Table = { main: 254, local: 255 } as const;

export const RouteType = {
  unicast: 1,
  local: 2,
  broadcast: 3,
  anycast: 4,
  multicast: 5,
  unreachable: 7,
  /** The lookup goes on with the next rule. */
  throw: 9,
} as const;

export const Scope = { universe: 0, link: 253, host: 254 } as const;

export interface Hop {
  /** The index of a link. */
  readonly link: number;
  readonly gateway?: Address;
}

export interface Route {
  readonly to: Prefix;
  readonly table: number;
  readonly type: number;
  readonly protocol: number;
  readonly scope?: number;
  readonly metric?: number;
  /** Several for a multipath route, of which `addRoute` uses the first. */
  readonly hops: readonly Hop[];
  /** The address that the kernel sends from. */
  readonly source?: Address;
  /** The route's MTU, or one that the kernel has learned for the path. */
  readonly mtu?: number;
  /** The route's link has no carrier. By default, Linux uses the route all the same. */
  readonly linkDown?: boolean;
}

export interface RouteQuery {
  readonly from?: Address;
  /** The link that the packet must leave by. */
  readonly link?: number;
  /** The link that the packet arrives on, unless the machine itself sends it. */
  readonly arrival?: number;
  /** Asks for the route as its table lists it, like `ip route get fibmatch`. */
  readonly whole?: boolean;
}

export interface RouteFilter {
  readonly table?: number;
  readonly protocol?: number;
  readonly link?: number;
  /** The list may end after this many. A machine may hold a million routes. */
  readonly limit?: number;
}

const ROUTE_HEADER = 12;
const Attribute = {
  to: 1,
  from: 2,
  arrival: 3,
  link: 4,
  gateway: 5,
  metric: 6,
  source: 7,
  metrics: 8,
  hops: 9,
  table: 15,
} as const;

/** RTAX_MTU, RTNH_F_LINKDOWN and RTM_F_FIB_MATCH */
const [MTU, LINK_DOWN, WHOLE_ROUTE] = [2, 16, 0x2000];

/** The bytes of a `struct rtnexthop`. */
const HOP_HEADER = 8;

/** How the kernel would send to `to`, if it can. */
export function routeTo(
  to: Address,
  { from, link, arrival, whole }: RouteQuery = {},
): Route | undefined {
  const width = addressWidth(to.family);
  const [answer] = netlinkQuery(
    Request.getRoute,
    0,
    Uint8Array.of(AF[to.family], width, from ? width : 0, 0, 0, 0, 0, 0),
    u32(whole ? WHOLE_ROUTE : 0),
    attribute(Attribute.to, bytesOf(to)),
    ...from ? [attribute(Attribute.from, bytesOf(from))] : [],
    ...link ? [attribute(Attribute.link, u32(link))] : [],
    ...arrival ? [attribute(Attribute.arrival, u32(arrival))] : [],
  );
  return answer && decodeRoute(answer);
}

/** The link that a packet leaves by if it arrives on `arrival`, unless the kernel would refuse it. */
export function forwardedThrough(from: Address, to: Address, arrival: number): number | undefined {
  return routeTo(to, { from, arrival })?.hops[0]?.link;
}

/** Whether the machine has `address` just now. */
export function isLocalAddress(address: Address): boolean {
  return routeTo(address)?.type === RouteType.local;
}

export function readRoutes(family: Family, { table, protocol, link, limit }: RouteFilter): Route[] {
  const body = [
    Uint8Array.of(AF[family], 0, 0, 0, 0, protocol ?? 0, 0, 0, 0, 0, 0, 0),
    ...table ? [attribute(Attribute.table, u32(table))] : [],
    ...link ? [attribute(Attribute.link, u32(link))] : [],
  ].reduce(concat);
  // An older kernel ignores the filters, and one without IPv6 answers with the other families.
  return exchange(requestOf(Request.getRoute, DUMP, body), { limit }).answers
    .filter((each) => familyOf(each) === family).map(decodeRoute).filter((route) =>
      route.table === (table ?? route.table) && route.protocol === (protocol ?? route.protocol) &&
      (!link || route.hops.some((hop) => hop.link === link))
    );
}

/** The routes of both families. */
export function readAllRoutes(filter: RouteFilter): Route[] {
  return [...readRoutes(4, filter), ...readRoutes(6, filter)];
}

/** Replaces the route with the same prefix and metric. Returns the kernel's error number, or 0. */
export function addRoute(route: Route): number {
  return netlink(Request.newRoute, CREATE | REPLACE, ...encodeRoute(route));
}

/** Returns the kernel's error number, or 0. */
export function deleteRoute(route: Route): number {
  return netlink(Request.deleteRoute, 0, ...encodeRoute({ ...route, mtu: undefined }));
}

function encodeRoute(route: Route): Uint8Array[] {
  const { to, table, type, protocol, scope = Scope.universe, metric, hops: [hop], mtu } = route;
  return [
    Uint8Array.of(AF[to.family], to.length, 0, 0, 0, protocol, scope, type, 0, 0, 0, 0),
    attribute(Attribute.table, u32(table)),
    ...to.length > 0 ? [attribute(Attribute.to, bytesOf(to.masked()))] : [],
    ...metric ? [attribute(Attribute.metric, u32(metric))] : [],
    ...hop ? [attribute(Attribute.link, u32(hop.link))] : [],
    ...hop?.gateway ? [attribute(Attribute.gateway, bytesOf(hop.gateway))] : [],
    ...route.source ? [attribute(Attribute.source, bytesOf(route.source))] : [],
    ...mtu ? [attribute(Attribute.metrics, attribute(MTU, u32(mtu)))] : [],
  ];
}

function decodeRoute(body: Uint8Array): Route {
  const family = familyOf(body)!;
  const attributes = attributesOf(body, ROUTE_HEADER);
  const number = (bytes?: Uint8Array): number | undefined => bytes && u32At(bytes);
  const address = (bytes?: Uint8Array): Address | undefined => bytes && addressFrom(family, bytes);
  const type = body[7];
  // IPv6 lists the routes that lead nowhere as leading to the loopback link.
  const link = type > RouteType.multicast ? undefined : number(attributes.get(Attribute.link));
  const hops: Hop[] = link ? [{ link, gateway: address(attributes.get(Attribute.gateway)) }] : [];
  const several = attributes.get(Attribute.hops);
  for (let at = 0; several && at + HOP_HEADER <= several.length;) {
    const end = at + Math.max(HOP_HEADER, several[at] | several[at + 1] << 8);
    const gateway = attributesOf(several.subarray(at, end), HOP_HEADER).get(Attribute.gateway);
    hops.push({ link: u32At(several, at + 4), gateway: address(gateway) });
    at = end + 3 & ~3;
  }
  return {
    to: Prefix.of(addressFrom(family, attributes.get(Attribute.to)), 0, body[1]),
    table: number(attributes.get(Attribute.table)) ?? body[4],
    type,
    protocol: body[5],
    scope: body[6],
    metric: number(attributes.get(Attribute.metric)),
    hops,
    source: address(attributes.get(Attribute.source)),
    mtu: number(attributesOf(attributes.get(Attribute.metrics)).get(MTU)),
    linkDown: (u32At(body, 8) & LINK_DOWN) !== 0,
  };
}
