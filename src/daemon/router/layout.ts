/** What the config says of a router, worked out once, so that no round walks a large database. */

import type { TunConfig } from "../../config/schema.ts";
import type { Settings } from "../../config/settings.ts";
import { furtherTablesOf, type Tenant, tenantsOf } from "../../config/tun.ts";
import { LONGEST_DEFAULT } from "../../host/data-plane.ts";
import { NONE } from "../../table/columns.ts";
import { Cover } from "../../table/cover.ts";
import type { TableReader } from "../../table/prefix-table.ts";
import type { Address, Family } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { referenceDestinations } from "../host/uplink-watch.ts";

/** The prefixes of each tenant and family, and of the rest of the site, whose routes are checked. */
export const MAX_CHECKED = 64;

export interface Layout {
  /** Differs between two layouts. */
  readonly revision: number;
  readonly tun: TunConfig;
  readonly settings: Settings;
  readonly fenceTable: number;
  readonly deviceTable: number;
  readonly tenants: readonly Tenant[];
  /** The database's prefixes that are no tenant's, in instance 0. */
  readonly site: TableReader;
  /** A few prefixes that cover `site`. */
  readonly cover: Cover;
  /** Covers all tenants' prefixes, apart from default routes. */
  readonly tenantCover: Cover;
  /** The instances that those prefixes are in. */
  readonly instances: ReadonlySet<number>;
  /** The families that `site` has. */
  readonly families: readonly Family[];
  /** The first of the database's prefixes, the tenants' too: one more than are checked. */
  readonly sample: readonly Prefix[];
  /** `tun.overlay`, as far as the site has its families. */
  readonly overlay: readonly Prefix[];
  readonly declared: boolean;
  /** The addresses that the agent sends from. */
  readonly own: readonly Address[];
  /** The servers and the other routers that the config names. */
  readonly servers: readonly Address[];
}

const known = new WeakMap<Settings, Layout>();
let revisions = 0;

export function layoutOf(tun: TunConfig, settings: Settings): Layout {
  if (known.has(settings)) return known.get(settings)!;
  const { itr, etr, network } = settings;
  const eids = etr.database.map(({ eid }) => eid);
  const cover = new Cover(eids.filter(({ instance }) => !itr!.tenants.has(instance)));
  const counts = new Map<number, number>();
  const sample: Prefix[] = [];
  for (const eid of eids) {
    const isTenants = itr!.tenants.has(eid.instance);
    const part = 8 * (isTenants ? eid.instance + 1 : 0) + eid.family;
    const count = counts.get(part) ?? 0;
    if (count > MAX_CHECKED) continue;
    counts.set(part, count + 1);
    sample.push(eid);
  }
  const families = [...new Set(cover.prefixes.map(({ family }) => family))];
  const layout = {
    revision: ++revisions,
    tun,
    settings,
    ...furtherTablesOf(tun),
    tenants: tenantsOf(tun),
    site: itr!.site.table,
    cover,
    tenantCover: new Cover(
      eids.filter(({ instance, length }) => itr!.tenants.has(instance) && length > LONGEST_DEFAULT),
    ),
    instances: itr!.siteInstances.difference(itr!.tenants),
    families,
    sample,
    overlay: itr!.overlay.filter(({ family }) => families.includes(family)),
    declared: itr!.overlay.length > 0,
    own: [...network.rlocs, ...network.serviceAddresses],
    servers: referenceDestinations(settings),
  };
  known.set(settings, layout);
  return layout;
}

/** `prefix` is in instance 0. */
export function touches(table: TableReader, prefix: Prefix): boolean {
  return table.match(prefix) !== NONE || table.hasAnyIn(prefix);
}
