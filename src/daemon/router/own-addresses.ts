/**
 * The router's addresses, as each part of its site sees them. A tunnelled packet with such a source
 * is forged.
 */

import { NONE } from "../../table/columns.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import { type Address, type Family, isLinkLocal } from "../../wire/address.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Site } from "./site.ts";

/** Stands for every instance that is no tenant's. The data header cannot name it. */
const SHARED = 1 << 24;

export class OwnAddresses {
  #table = new PrefixTable();
  #tenants = new Set<number>();
  /** By instance: the addresses on a tenant's links, or the router's EIDs. */
  #inSite = new Map<number, Address[]>();

  /** A tenant sees only the addresses on its own links, since its hosts may use any other. */
  update({ view, parts, eids, layout }: Site): void {
    const tenantOf = new Map(
      parts.flatMap(({ tenant, links }) =>
        tenant ? links.map(({ index }) => [index, tenant.id]) : []
      ),
    );
    this.#tenants = new Set(parts.flatMap(({ tenant }) => tenant?.id ?? []));
    this.#table = new PrefixTable();
    for (const { address, index } of view.addresses) {
      this.#table.insert(Prefix.of(address, tenantOf.get(index) ?? SHARED));
    }
    this.#inSite = new Map(parts.map(({ tenant, links }) => {
      const addresses = tenant ? links.flatMap((link) => view.addressesOf(link)) : eids;
      // Without this setting, the kernel drops an IPv4 packet from one of its own addresses.
      const accepted = view.link((tenant ?? layout.tun).name)?.ipv4.accept_local;
      const usable = addresses.map(({ address }) => address)
        .filter((address) => !isLinkLocal(address) && (address.family === 6 || accepted));
      return [tenant?.id ?? SHARED, usable];
    }));
  }

  readonly inSite = (instance: number, family: Family): Address | undefined =>
    this.#inSite.get(this.#tenants.has(instance) ? instance : SHARED)?.find((each) =>
      each.family === family
    );

  /** Changes the instance of `host` for the lookup, which saves a copy for each packet. */
  readonly has = (host: Prefix): boolean => {
    const { instance } = host;
    if (!this.#tenants.has(instance)) host.instance = SHARED;
    const found = this.#table.find(host) !== NONE;
    host.instance = instance;
    return found;
  };
}
