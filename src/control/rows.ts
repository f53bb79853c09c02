/** The JSON that queries return. These names are part of the interface. Times are in seconds. */

import type { Arriving } from "../host/drain-counters.ts";
import type { Standing } from "../itr/cache/states.ts";
import type { Amount } from "../itr/forwarding/traffic/by-address.ts";
import { Address } from "../wire/address.ts";
import { nameOf } from "../wire/bytes.ts";
import { readLocator } from "../wire/lcaf.ts";
import type { Locator } from "../wire/locators.ts";
import { Prefix } from "../wire/prefix.ts";
import { Action, type MappingRecord } from "../wire/record.ts";
import { addressesOf, type Hop, type RouteKind } from "../wire/route.ts";
import { printable } from "../wire/text.ts";

export interface RecordRow {
  readonly eid: string;
  readonly instance: number;
  /** Minutes, as on the wire. */
  readonly ttl: number;
  /** Null unless the record is negative. */
  readonly action: string | null;
  readonly locators: LocatorRow[];
}

export interface CacheRow extends RecordRow {
  /** Negative once it has expired. */
  readonly expires_in: number;
  readonly stale: boolean;
  readonly standing: Standing;
  /** The entry's exact state, from which `standing` follows. */
  readonly state: string;
  readonly origin: string;
  readonly source: string | null;
  readonly age: number;
  readonly uses: number;
}

/** The packets that an entry of the map-cache has forwarded. */
export interface EntryTraffic extends Amount {
  /** Up to this many more bytes may have gone uncounted. With 0, both counts are exact. */
  readonly uncounted_bytes: number;
}

/** The answer to `cache EID`: the best match, if there is one. */
export type CacheDetail =
  & (CacheRow & { readonly traffic: EntryTraffic } | { readonly eid: null })
  & {
    readonly query: string;
    /** What would happen to a packet now. */
    readonly forwarding: {
      readonly action: string;
      readonly to: string[];
      /** Why the packet goes to no locator, although the mapping has some. */
      readonly reason?: string;
    };
  };

export interface PeerRow {
  readonly address: string;
  readonly state: string;
  readonly sync:
    | { readonly protocol: string; readonly address: string; readonly port: number }
    | null;
  readonly last_seen: number | null;
  readonly rtt_ms: number | null;
  readonly redirected: number;
  /** Packets redirected to the peer, and packets that the peer has redirected to this agent. */
  readonly sent: Amount;
  readonly received: Amount;
  readonly copy: string | null;
}

export interface RegistrationRow extends RecordRow {
  /** "etr" for what this agent registers, "server" for what is registered with it. */
  readonly role: "etr" | "server";
  /** The other end: the Map-Server or the ETR. Null for a static mapping. */
  readonly peer: string | null;
  readonly state: string;
  readonly transport: "udp" | "tcp" | null;
  readonly reason: string | null;
  /**
   * At a Map-Server: the registration is part of the answer, and not displaced by another ETR's.
   */
  readonly in_use?: boolean;
  /** At a Map-Server: the registration was copied from a sibling, which `peer` then names. */
  readonly copied?: boolean;
  readonly site?: string;
  readonly xtr_id?: string;
  readonly site_id?: string;
  readonly expires_in?: number;
}

export interface MemberRow {
  readonly instance: number;
  readonly family: string;
  readonly rloc: string;
  readonly site_id: string;
  /** Null in a Map-Server's own set. */
  readonly map_server: string | null;
}

export function recordRow({ eid, ttl, action, locators }: MappingRecord): RecordRow {
  return {
    eid: eid instanceof Prefix ? eid.cidr : printable(`${eid}`),
    instance: eid instanceof Prefix ? eid.instance : 0,
    ttl,
    action: locators.count > 0 ? null : nameOf(Action, action),
    locators: locators.list().map(locatorRow),
  };
}

/** Milliseconds as seconds, to the millisecond. */
export function seconds(milliseconds: number): number {
  return Math.round(milliseconds) / 1000;
}

/** The seconds since `time`, or null for an event that has not happened. */
export function since(now: number, time: number | undefined): number | null {
  return time === undefined || time === -Infinity ? null : seconds(now - time);
}

export interface RestartRow {
  readonly pid: number;
  readonly previous_pid: number;
  readonly mappings: number;
}

/** One source of the traffic that still reaches a drained agent. */
export interface SourceRow {
  readonly kind: Arriving;
  /** Null for the site. */
  readonly from: string | null;
  readonly count: number;
  readonly last_seen: number;
}

export interface DrainRow {
  /** The time since the drain began; null if the agent is not drained. */
  readonly since: number | null;
  readonly sources: SourceRow[];
}

export interface HopRow {
  /** With `lookup`, the EID. */
  readonly addresses: string[];
  readonly lookup: boolean;
  readonly probe: boolean;
  readonly strict: boolean;
  readonly level: number;
}

/** A plain IP address has only the first four fields. */
export interface LocatorRow {
  /** The ETR's IP address, or else the same as `encoded`. */
  readonly address: string;
  readonly priority: number;
  readonly weight: number;
  readonly reachable: boolean;
  /** The locator's LCAF types, outermost first. */
  readonly forms?: readonly string[];
  readonly name?: string;
  readonly route?: RouteKind;
  readonly hops?: HopRow[];
  /** The LCAF type that this agent cannot forward to, if there is one. */
  readonly unusable?: string;
  /** The AFI, and the bytes after it in hex. */
  readonly encoded?: string;
}

export function locatorRow(
  { address, priority, weight, reachable }: Required<Locator>,
): LocatorRow {
  const row = { address: `${address}`, priority, weight, reachable };
  if (address instanceof Address) return row;
  const { kind, hops, ends, forms, names, obstacle } = readLocator(address);
  return {
    ...row,
    address: addressesOf(ends)[0]?.toString() ?? row.address,
    forms,
    name: names.length > 0 ? printable(names[0]) : undefined,
    route: kind,
    hops: hops.map(hopRow),
    unusable: obstacle,
    encoded: row.address,
  };
}

function hopRow({ addresses, lookup, probe, strict, level }: Hop): HopRow {
  const instance = lookup?.instance ? `[${lookup.instance}]` : "";
  const all = lookup ? [`${instance}${lookup.address}`] : addresses.map(String);
  return { addresses: all, lookup: lookup !== undefined, probe, strict, level };
}
