/** Which links are a tenant's: those that the config lists, and the links above them. */

import type { Tenant } from "../../config/tun.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { TENANT_MARKS } from "../../io/linux/netlink/marks.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { NONE } from "../../table/columns.ts";
import { isAmong } from "../../wire/address.ts";
import { inNetworks, Prefix } from "../../wire/prefix.ts";
import type { KernelView } from "./kernel-view.ts";
import type { Layout } from "./layout.ts";

/** `interfaces` has the links above the listed ones too. */
export interface TenantLinks extends Tenant {
  readonly listed: readonly string[];
  /** The highest byte of its packets' marks. It depends on the ID, unless another tenant has that. */
  readonly mark: number;
}

/** The links above one tenant's that are remembered after they have gone. */
const MAX_REMEMBERED = 16;

export function tenantsIn(view: KernelView, layout: Layout): TenantLinks[] {
  const { tenants, tun, site, own, sample } = layout;
  const taken = new Set([
    ...tun.rloc_interfaces,
    ...tenants.flatMap((each) => [each.name, ...each.interfaces]),
  ]);
  const marks = new Set<number>();
  return tenants.map((tenant) => {
    const prefixes = sample.filter(({ instance }) => instance === tenant.id);
    // A trunk may have a tenant on its untagged network, and an RLOC or the site on a VLAN.
    const isFree = (link: Link): boolean =>
      !taken.has(link.name) &&
      !view.addressesOf(link).some(({ address }) =>
        isAmong(own, address) ||
        site.match(Prefix.of(address)) !== NONE && !inNetworks(prefixes, address)
      );
    const links = new Set(tenant.interfaces.flatMap((name) => view.link(name) ?? []));
    // The loop also visits the links that it adds.
    for (const { index, master } of links) {
      const ports = view.links.filter((each) => master && each.master === master);
      for (const link of view.links) {
        const isAbove = link.lower === index ||
          link.index === master && ports.every((each) => links.has(each));
        if (isAbove && isFree(link)) links.add(link);
      }
    }
    // keepalived deletes its macvlan and makes it again, and the rules should be there by then.
    const gone = view.rules.flatMap(({ protocol, priority, table, iif }) =>
      protocol === Protocol.steering && priority === 0 && table === tenant.table && iif &&
        !view.link(iif) && !taken.has(iif)
        ? iif
        : []
    );
    const above = [...links].map(({ name }) => name).concat(
      [...new Set(gone)].slice(-MAX_REMEMBERED),
    );
    let mark = tenant.id % TENANT_MARKS + 1;
    while (marks.has(mark)) mark = mark % TENANT_MARKS + 1;
    marks.add(mark);
    const interfaces = [...new Set([...tenant.interfaces, ...above.sort()])];
    return { ...tenant, interfaces, listed: tenant.interfaces, mark: mark * 2 ** 24 };
  });
}
