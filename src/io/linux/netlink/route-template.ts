/**
 * Adding, copying and deleting routes.
 *
 * A template is a route without its prefix and its table, as the bytes that netlink takes. A copy
 * keeps the bytes of its original, and so every attribute, whether this code knows it or not. A digest
 * tells whether the kernel has a route as its template says.
 */

import { type Address, type Family, mix } from "../../../wire/address.ts";
import { concatAll } from "../../../wire/bytes.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { AF } from "../socket-calls.ts";
import {
  attribute,
  attributesOf,
  bytesOf,
  CREATE,
  eachAttribute,
  netlink,
  Protocol,
  REPLACE,
  Request,
  u32,
  u32At,
} from "./netlink.ts";
import { Attribute, HOP_HEADER, hopsIn, MTU, ROUTE_HEADER, RouteType, Scope } from "./routes.ts";

export interface RouteTemplate {
  readonly body: Uint8Array;
  readonly digest: number;
  /** Routes for one prefix exist side by side if this differs. */
  readonly variant: number;
}

export interface RouteParts {
  readonly type: number;
  readonly metric?: number;
  readonly protocol?: number;
  readonly scope?: number;
  readonly link?: number;
  readonly source?: Address;
  readonly mtu?: number;
}

/** The offsets in a `struct rtmsg`. */
const Field = { length: 1, fromLength: 2, tos: 3, table: 4, protocol: 5, type: 7, flags: 8 };

/** RTNH_F_ONLINK. The other flags tell a route's state, and the kernel refuses them in a request. */
const ON_LINK = 4;

/** The offset of the flags in a `struct rtnexthop`. */
const HOP_FLAGS = 2;

/** The metric that the kernel gives an IPv6 route without one. */
const IPV6_METRIC = 1024;

/** These are not part of a template, or change by themselves. */
const LEFT_OUT: readonly number[] = [Attribute.to, Attribute.table, Attribute.cacheInfo];

/** What a next-hop object stands for: RTA_OIF, _GATEWAY, _MULTIPATH, _FLOW, _VIA, _ENCAP_TYPE, _ENCAP. */
const NEXT_HOP: readonly number[] = [4, 5, 9, 11, 18, 21, 22];

export function templateOf(family: Family, parts: RouteParts): RouteTemplate {
  const { type, protocol = Protocol.steering, scope = Scope.universe, link, source, mtu } = parts;
  const metric = parts.metric || (family === 6 ? IPV6_METRIC : 0);
  return templateFrom(concatAll([
    Uint8Array.of(AF[family], 0, 0, 0, 0, protocol, family === 4 ? scope : 0, type, 0, 0, 0, 0),
    ...metric ? [attribute(Attribute.metric, u32(metric))] : [],
    ...link ? [attribute(Attribute.link, u32(link))] : [],
    ...source ? [attribute(Attribute.source, bytesOf(source))] : [],
    // IPv6 forwards by a route's MTU only if it is locked, and then the machine learns no path's.
    ...mtu && family === 4 ? [attribute(Attribute.metrics, attribute(MTU, u32(mtu)))] : [],
  ]));
}

/** A copy of the route that the kernel lists as `listed`, with only its hops over `links`. */
export function copyOfRoute(listed: Uint8Array, links: ReadonlySet<number>): RouteTemplate {
  const header = listed.slice(0, ROUTE_HEADER);
  const attributes = attributesOf(listed, ROUTE_HEADER);
  const all = hopsIn(attributes.get(Attribute.hops) ?? new Uint8Array());
  const hops = all.filter((hop) => links.has(u32At(hop, 4))).map((hop) => hop.slice());
  for (const hop of hops) hop[HOP_FLAGS] &= ON_LINK;
  header.set(u32(listed[Field.flags] & ON_LINK), Field.flags);
  header[Field.protocol] = Protocol.steering;
  if (hops.length < all.length) attributes.delete(Attribute.nextHopObject);
  if (attributes.has(Attribute.nextHopObject)) {
    header[Field.flags] = 0;
    for (const type of NEXT_HOP) attributes.delete(type);
  } else if (hops.length > 1) attributes.set(Attribute.hops, concatAll(hops));
  else if (hops.length === 1) {
    // The kernel would list a route with one hop in this form.
    attributes.delete(Attribute.hops);
    attributes.set(Attribute.link, hops[0].subarray(4, HOP_HEADER));
    for (const [type, value] of attributesOf(hops[0], HOP_HEADER)) attributes.set(type, value);
    header[Field.flags] = hops[0][HOP_FLAGS];
  }
  for (const type of LEFT_OUT) attributes.delete(type);
  return templateFrom(concatAll([header, ...Array.from(attributes, (each) => attribute(...each))]));
}

function templateFrom(body: Uint8Array): RouteTemplate {
  return { body, digest: digestOf(body), variant: variantOf(body) };
}

/** Equal for a template and for the route that the kernel has made of it. */
export function digestOf(body: Uint8Array): number {
  const type = body[Field.type];
  let [hops, rest, hasObject] = [
    body[Field.flags] & ON_LINK,
    u32At(body, Field.table) >>> 8,
    false,
  ];
  eachAttribute(body, ROUTE_HEADER, (attribute, start, end) => {
    hasObject ||= attribute === Attribute.nextHopObject;
    if (
      LEFT_OUT.includes(attribute) || attribute === Attribute.link && type !== RouteType.unicast
    ) {
      return;
    }
    const hash = attribute === Attribute.hops
      ? hopsIn(body.subarray(start, end)).reduce(
        (hash, hop) => mix(hash + (hop[HOP_FLAGS] & ON_LINK), hashOf(0, hop, HOP_FLAGS + 1)),
        0,
      )
      : hashOf(attribute, body, start, end);
    if (NEXT_HOP.includes(attribute)) hops ^= hash;
    else rest ^= hash;
  });
  return hasObject ? rest : rest ^ hops;
}

/** 0 for bytes that are all zero, since the kernel lists some attributes with that default. */
function hashOf(seed: number, bytes: Uint8Array, start: number, end = bytes.length): number {
  let [hash, any] = [seed, 0];
  for (let at = start; at < end; at++) {
    hash = mix(hash + 1, bytes[at]);
    any |= bytes[at];
  }
  return any && hash;
}

/** A number for the route's metric, TOS and source prefix. */
export function variantOf(body: Uint8Array): number {
  let variant = body[Field.tos] << 24 ^ body[Field.fromLength] << 16;
  eachAttribute(body, ROUTE_HEADER, (attribute, start, end) => {
    if (attribute === Attribute.metric) variant ^= u32At(body, start);
    if (attribute === Attribute.from) variant ^= hashOf(0, body, start, end);
  });
  return variant >>> 0;
}

/** Replaces the route of the same prefix and variant. Returns the kernel's error number, or 0. */
export function addRoute(table: number, to: Prefix, { body }: RouteTemplate): number {
  return netlink(Request.newRoute, CREATE | REPLACE, requestFor(table, to, body));
}

/** `body` is a template's, or a listed route's. Returns the kernel's error number, or 0. */
export function deleteRoute(table: number, to: Prefix, body: Uint8Array): number {
  const names = [body.slice(0, ROUTE_HEADER).fill(0, Field.flags)];
  eachAttribute(body, ROUTE_HEADER, (type, start, end) => {
    if (type !== Attribute.metric && type !== Attribute.from) return;
    names.push(attribute(type, body.subarray(start, end)) as Uint8Array<ArrayBuffer>);
  });
  return netlink(Request.deleteRoute, 0, requestFor(table, to, concatAll(names)));
}

function requestFor(table: number, to: Prefix, body: Uint8Array): Uint8Array {
  const request = concatAll([
    body,
    attribute(Attribute.table, u32(table)),
    attribute(Attribute.to, bytesOf(to.masked())),
  ]);
  request[Field.length] = to.length;
  request[Field.table] = 0;
  return request;
}
