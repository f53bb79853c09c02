/**
 * The router's addresses, as each part of its site sees them. A tunnelled packet with such a source
 * is forged.
 */

import { NONE } from "../../table/columns.ts";
import { PrefixTable } from "../../table/prefix-table.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { KernelView } from "./kernel-view.ts";
import type { SitePart } from "./site-part.ts";

/** Stands for every instance that is no tenant's. The data header cannot name it. */
const SHARED = 1 << 24;

export class OwnAddresses {
  #table = new PrefixTable();
  #tenants = new Set<number>();

  /** A tenant sees only the addresses on its own links, since its hosts may use any other. */
  update(view: KernelView, parts: readonly SitePart[]): void {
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
  }

  /** Changes the instance of `host` for the lookup, which saves a copy for each packet. */
  readonly has = (host: Prefix): boolean => {
    const { instance } = host;
    if (!this.#tenants.has(instance)) host.instance = SHARED;
    const found = this.#table.find(host) !== NONE;
    host.instance = instance;
    return found;
  };
}
