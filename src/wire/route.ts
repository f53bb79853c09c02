/** What a locator comes to, whatever its encoding: the routers that a packet is to pass. */

import { type Address, compareAddresses, isAmong } from "./address.ts";
import { NO_NONCE } from "./data-header.ts";
import type { Prefix } from "./prefix.ts";

/** One router. The three bits are those of RFC 8060 section 4.6. */
export interface Hop {
  /**
   * The router's addresses, of which any will do. Empty for a `lookup`, or a form that is not
   * served.
   */
  readonly addresses: readonly Address[];
  /** The L bit: the hop is the locator of this EID. */
  readonly lookup: Prefix | undefined;
  /** The P bit: the hop may be probed. */
  readonly probe: boolean;
  /** The S bit: the hop may not be skipped. */
  readonly strict: boolean;
  /** The hop's level in a replication list. An ITR sends to the lowest level (section 4.9). */
  readonly level: number;
  /** The nonce for the LISP header of packets to this hop (section 5.3), or `NO_NONCE`. */
  readonly nonce: number;
}

/**
 * A "direct" route has one hop, the ETR. Those of a "path" and of "nat" are passed in their order,
 * and those of a "replication" each get a copy. A route of the kind "none" cannot be served.
 */
export type RouteKind = "direct" | "path" | "nat" | "replication" | "none";

export interface Route {
  readonly kind: RouteKind;
  readonly hops: readonly Hop[];
  /** The routers that hold the mapping. Some are known even where packets cannot be sent. */
  readonly ends: readonly Hop[];
  /** For the kind "none": why, in words that name the form. */
  readonly obstacle?: string;
}

/** A route, and what else its locator says. */
export interface Reading extends Route {
  /** Every address to which some ITR or RTR may send. */
  readonly rlocs: readonly Address[];
  /** The names of its LCAF types, outermost first. */
  readonly forms: readonly string[];
  /** Its distinguished names (RFC 9735), as on the wire. */
  readonly names: readonly string[];
  /**
   * The locator was parsed in full, so no other implementation could find an address beyond
   * `rlocs`.
   */
  readonly transparent: boolean;
}

export function hopAt(addresses: readonly Address[], fields: Partial<Hop> = {}): Hop {
  const { lookup, probe = true, strict = true, level = 0, nonce = NO_NONCE } = fields;
  return { addresses, lookup, probe, strict, level, nonce };
}

export function directRoute(hop: Hop): Route {
  return { kind: "direct", hops: [hop], ends: [hop] };
}

export function noRoute(obstacle: string, ends: readonly Hop[] = []): Route {
  return { kind: "none", hops: [], ends, obstacle };
}

/** The addresses of `hops`, each once. */
export function addressesOf(hops: readonly Hop[]): Address[] {
  return distinct(hops.flatMap(({ addresses }) => addresses));
}

export function distinct(addresses: readonly Address[]): Address[] {
  return [...new Map(addresses.map((address) => [address.key, address])).values()];
}

/** The addresses of a route's ETRs that allow RLOC-probes. */
export function probedEnds({ ends }: Route): Address[] {
  const barred = addressesOf(ends.filter(({ probe }) => !probe));
  return addressesOf(ends).filter((address) => !isAmong(barred, address));
}

/** The addresses of a route's ETRs at which a Map-Request arrives and gets the whole answer. */
export function askedEnds({ kind, ends }: Route): Address[] {
  return kind === "nat" || kind === "replication" ? [] : addressesOf(ends);
}

/** Equal for routes through the same routers; for a plain address, its text. */
export function routeKey({ kind, hops }: Route): string | undefined {
  if (kind === "none") return undefined;
  const each = hops.map(({ addresses, lookup }) => lookup ?? addresses.toSorted(compareAddresses));
  return kind === "direct" ? `${each[0]}` : `${kind} ${each.join(" ")}`;
}
