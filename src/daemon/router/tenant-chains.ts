/**
 * The nftables chains that guard the tenants' links and mark their packets.
 *
 * Routing rules cannot see the link that a packet leaves by, nor the link that made the kernel send
 * an ICMP error. So the guard keeps other packets off a tenant's links, to which the main table has
 * routes, and accepts LISP packets only from the RLOC network. The marks lead the kernel's answers
 * back to the right tenant.
 */

import {
  ACCEPT,
  address,
  COUNTER,
  DROP,
  hasMark,
  inSet,
  isFamily,
  isProtocol,
  jump,
  linkName,
  port,
  setMark,
} from "../../io/linux/netfilter/expressions.ts";
import type { TableContents } from "../../io/linux/netfilter/table.ts";
import { STACKED } from "../../io/linux/netlink/links.ts";
import { MARK_MASK } from "../../io/linux/netlink/marks.ts";
import { Hook } from "../../io/linux/netlink/nftables.ts";
import { Protocol } from "../../wire/ip.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { FAMILIES } from "./kernel-view.ts";
import { Priority } from "./site-chains.ts";
import type { TenantLinks } from "./tenant-links.ts";

/** All that the chains depend on. */
export interface TenantChains {
  readonly tenants: readonly TenantLinks[];
  /** The links of the RLOC network. */
  readonly underlay: readonly string[];
  readonly dataPort: number;
}

/** The facts by which `addNewLinkGuard` tells that a new link may be a tenant's. */
export interface NewLinks {
  /** The VLANs, macvlans and the like that exist now. */
  readonly known: readonly string[];
  readonly tenants: readonly Prefix[];
  readonly site: readonly Prefix[];
}

export function addTenantGuard(table: TableContents, chains: TenantChains): void {
  const { tenants, underlay, dataPort } = chains;
  const all = table.links("tenants", tenants.flatMap(linksOf));
  table.chain("prerouting", { hook: Hook.prerouting, priority: Priority.last })(
    isProtocol(Protocol.udp),
    port("destination", "==", dataPort),
    linkName("iifname"),
    inSet(all, false),
    inSet(table.links("underlay", underlay), false),
    COUNTER,
    DROP,
  );
  const forward = table.chain("forward", { hook: Hook.forward, priority: Priority.first });
  forward(linkName("oifname"), inSet(all, false), linkName("iifname"), inSet(all, false), ACCEPT);
  for (const tenant of tenants) {
    const links = inSet(table.links(`tenant${tenant.id}`, linksOf(tenant)));
    forward(linkName("iifname"), links, linkName("oifname"), links, ACCEPT);
  }
  forward(DROP);
}

/**
 * A rule cannot see which link a VLAN or a macvlan is built on. So a new one forwards nothing for a
 * tenant's addresses until the agent has seen it, which at a boot may take long.
 */
export function addNewLinkGuard(table: TableContents, { known, tenants, site }: NewLinks): void {
  const forward = table.chain("new_links", { hook: Hook.forward, priority: Priority.first });
  const [kinds, seen] = [table.links("stacked", STACKED), table.links("seen", ["lo", ...known])];
  for (const family of FAMILIES) {
    table.networks(`tenant_prefixes${family}`, family, tenants);
    table.networks(`site_prefixes${family}`, family, site);
    for (const [side, end] of [["iif", "source"], ["oif", "destination"]] as const) {
      forward(
        linkName(`${side}kind`),
        inSet(kinds),
        linkName(`${side}name`),
        inSet(seen, false),
        isFamily(family),
        address(family, end),
        inSet(`tenant_prefixes${family}`),
        inSet(`site_prefixes${family}`, false),
        DROP,
      );
    }
  }
}

/**
 * Call it after `addTenantGuard`. A packet that has another program's mark has ours only outside the
 * operator's chains, since these may compare the whole mark.
 */
export function addTenantMarks(table: TableContents, { tenants }: TenantChains): void {
  const fromTenant = [linkName("iifname"), inSet("tenants")];
  const mark = table.chain("tenant_mark");
  for (const tenant of tenants) {
    mark(linkName("iifname"), inSet(`tenant${tenant.id}`), setMark(tenant.mark), ACCEPT);
  }
  for (const hook of ["prerouting", "input", "postrouting"] as const) {
    const base = { hook: Hook[hook], priority: Priority.last };
    table.chain(`tenant_mark_${hook}`, base)(...fromTenant, jump("tenant_mark"));
  }
  for (const hook of ["input", "forward"] as const) {
    const base = { hook: Hook[hook], priority: Priority.first };
    table.chain(`tenant_unmark_${hook}`, base)(
      hasMark("!=", 0, ~MARK_MASK),
      ...fromTenant,
      setMark(0),
    );
  }
}

function linksOf({ interfaces, name }: TenantLinks): string[] {
  return [...interfaces, name];
}
