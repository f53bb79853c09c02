/** The kernel's routes: looking one up, and listing them. `route-template.ts` changes them. */

import { Address, addressWidth, type Family } from "../../../wire/address.ts";
import { Prefix } from "../../../wire/prefix.ts";
import { AF } from "../socket-calls.ts";
import { Mark } from "./marks.ts";
import {
  addressFrom,
  attribute,
  attributesOf,
  bytesOf,
  DUMP,
  eachAttribute,
  exchange,
  familyOf,
  listInSlices,
  netlinkQuery,
  Request,
  requestOf,
  u32,
  u32At,
} from "./netlink.ts";

export const Table = { default: 253, main: 254, local: 255 } as const;

export const RouteType = {
  unicast: 1,
  local: 2,
  broadcast: 3,
  anycast: 4,
  multicast: 5,
  blackhole: 6,
  unreachable: 7,
  /** The lookup goes on with the next rule. */
  throw: 9,
} as const;

export const Scope = { universe: 0, link: 253, host: 254 } as const;

export interface Hop {
  /** The index of a link. */
  readonly link: number;
  /** It may be of the other family, as in `via inet6 fe80::2`. */
  readonly gateway?: Address;
}

export interface Route {
  readonly to: Prefix;
  readonly table: number;
  readonly type: number;
  readonly protocol: number;
  readonly scope?: number;
  readonly metric?: number;
  /** Several for a multipath route. */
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
  /** Without `arrival`, the default is the mark that takes a packet past the router's rules. */
  readonly mark?: number;
  /** What else a rule may select by, as `ListedRule.sample` gives it. */
  readonly sample?: Sample;
}

export interface Sample {
  readonly tos: number;
  readonly ipProtocol?: number;
  readonly sourcePort?: number;
  readonly destinationPort?: number;
}

export interface RouteFilter {
  readonly table?: number;
  readonly protocol?: number;
  readonly link?: number;
  /** The list may end after this many. A machine may hold a million routes. */
  readonly limit?: number;
}

export const ROUTE_HEADER = 12;
export const Attribute = {
  to: 1,
  from: 2,
  arrival: 3,
  link: 4,
  gateway: 5,
  metric: 6,
  source: 7,
  metrics: 8,
  hops: 9,
  cacheInfo: 12,
  table: 15,
  mark: 16,
  via: 18,
  ipProtocol: 27,
  sourcePort: 28,
  destinationPort: 29,
  nextHopObject: 30,
} as const;

/** RTAX_MTU, RTNH_F_LINKDOWN and RTM_F_FIB_MATCH */
export const [MTU, LINK_DOWN, WHOLE_ROUTE] = [2, 16, 0x2000];

/** The bytes of a `struct rtnexthop`. */
export const HOP_HEADER = 8;

/** How the kernel would send to `to`, if it can. */
export function routeTo(
  to: Address,
  { from, link, arrival, whole, mark = arrival ? 0 : Mark.pass, sample }: RouteQuery = {},
): Route | undefined {
  const { tos = 0, ipProtocol, sourcePort, destinationPort } = sample ?? {};
  const port = (type: number, value?: number): Uint8Array[] =>
    value ? [attribute(type, Uint8Array.of(value >>> 8, value))] : [];
  const width = addressWidth(to.family);
  const [answer] = netlinkQuery(
    Request.getRoute,
    0,
    Uint8Array.of(AF[to.family], width, from ? width : 0, tos, 0, 0, 0, 0),
    u32(whole ? WHOLE_ROUTE : 0),
    attribute(Attribute.to, bytesOf(to)),
    ...from ? [attribute(Attribute.from, bytesOf(from))] : [],
    ...link ? [attribute(Attribute.link, u32(link))] : [],
    ...arrival ? [attribute(Attribute.arrival, u32(arrival))] : [],
    attribute(Attribute.mark, u32(mark)),
    ...ipProtocol ? [attribute(Attribute.ipProtocol, Uint8Array.of(ipProtocol))] : [],
    ...port(Attribute.sourcePort, sourcePort),
    ...port(Attribute.destinationPort, destinationPort),
  );
  return answer && decodeRoute(answer);
}

/** Whether the machine has `address` just now. */
export function isLocalAddress(address: Address): boolean {
  return routeTo(address)?.type === RouteType.local;
}

export function readRoutes(family: Family, filter: RouteFilter): Route[] {
  const { table, protocol, link, limit } = filter;
  // An older kernel ignores the filters, and one without IPv6 answers with the other families.
  return exchange(routeListing(family, filter), { limit }).answers
    .filter((each) => familyOf(each) === family).map(decodeRoute).filter((route) =>
      route.table === (table ?? route.table) && route.protocol === (protocol ?? route.protocol) &&
      (!link || route.hops.some((hop) => hop.link === link))
    );
}

/** A job that gives `take` each route of a table, however large, as `listInSlices` does. */
export function* listTable(
  table: number,
  take: (route: Route, body: Uint8Array) => void,
): Generator<void, void> {
  for (const family of [4, 6] as const) {
    yield* listInSlices(routeListing(family, { table }), (body) => {
      const route = familyOf(body) === family ? decodeRoute(body) : undefined;
      if (route?.table === table) take(route, body);
    });
  }
}

function routeListing(family: Family, { table, protocol, link }: RouteFilter): Uint8Array {
  return requestOf(
    Request.getRoute,
    DUMP,
    Uint8Array.of(AF[family], 0, 0, 0, 0, protocol ?? 0, 0, 0, 0, 0, 0, 0),
    ...table ? [attribute(Attribute.table, u32(table))] : [],
    ...link ? [attribute(Attribute.link, u32(link))] : [],
  );
}

/** The routes of both families. */
export function readAllRoutes(filter: RouteFilter): Route[] {
  return [...readRoutes(4, filter), ...readRoutes(6, filter)];
}

/** The `struct rtnexthop`s of a multipath route, each with its attributes. */
export function hopsIn(several: Uint8Array): Uint8Array[] {
  const hops: Uint8Array[] = [];
  for (let at = 0; at + HOP_HEADER <= several.length;) {
    const end = at + Math.max(HOP_HEADER, several[at] | several[at + 1] << 8);
    hops.push(several.subarray(at, end));
    at = end + 3 & ~3;
  }
  return hops;
}

/** A listing may have a million routes, so this allocates little beside its result. */
export function decodeRoute(body: Uint8Array): Route {
  const family = familyOf(body)!;
  const type = body[7];
  const to = new Prefix(0, family, 0);
  let hops: Hop[] = [];
  let table = body[4];
  let metric, source, mtu;
  eachAttribute(body, ROUTE_HEADER, (attribute, at, end) => {
    if (attribute === Attribute.to) to.load(0, family, body, at).length = body[1];
    else if (attribute === Attribute.table) table = u32At(body, at);
    else if (attribute === Attribute.metric) metric = u32At(body, at);
    else if (attribute === Attribute.source) source = addressFrom(family, body.subarray(at, end));
    else if (attribute === Attribute.metrics) {
      const value = attributesOf(body.subarray(at, end)).get(MTU);
      mtu = value && u32At(value);
    } else if (attribute === Attribute.hops) {
      hops = hopsIn(body.subarray(at, end))
        .map((hop) => ({ link: u32At(hop, 4), gateway: gatewayIn(family, hop, HOP_HEADER) }));
    } else if (attribute === Attribute.link && type <= RouteType.multicast) {
      // IPv6 lists the routes that lead nowhere as leading to the loopback link.
      hops = [{ link: u32At(body, at), gateway: gatewayIn(family, body, ROUTE_HEADER) }];
    }
  });
  const linkDown = (u32At(body, 8) & LINK_DOWN) !== 0;
  return {
    to,
    table,
    type,
    protocol: body[5],
    scope: body[6],
    metric,
    hops,
    source,
    mtu,
    linkDown,
  };
}

function gatewayIn(family: Family, bytes: Uint8Array, from: number): Address | undefined {
  let gateway;
  eachAttribute(bytes, from, (attribute, at) => {
    if (attribute === Attribute.gateway) gateway = Address.read(family, bytes, at);
    if (attribute === Attribute.via) {
      gateway = Address.read(bytes[at] === AF[4] ? 4 : 6, bytes, at + 2);
    }
  });
  return gateway;
}
