/** A locator in the JSON of a query. These names are part of the interface. */

import { Address } from "../wire/address.ts";
import { readLocator } from "../wire/lcaf.ts";
import type { Locator } from "../wire/locators.ts";
import { addressesOf, type Hop, type RouteKind } from "../wire/route.ts";
import { printable } from "../wire/text.ts";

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
  /** Its LCAF types, outermost first. */
  readonly forms?: readonly string[];
  readonly name?: string;
  readonly route?: RouteKind;
  readonly hops?: HopRow[];
  /** The form, if it cannot be served. */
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
