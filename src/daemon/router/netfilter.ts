/**
 * Keeps the router's two nftables tables. One is owned by a socket that the supervisor holds, so that
 * `nft flush ruleset` leaves it alone; it goes with the agent. The other one, the guard, stays after a stop.
 * It repeats the rules that keep the tenants apart, and that lead translated packets to the fence.
 */

import { problem } from "../../control/health/problem.ts";
import { attempt } from "../../io/attempt.ts";
import { Errno, errnoText, readSysctl } from "../../io/linux/libc.ts";
import { rulesetGeneration } from "../../io/linux/firewall/ruleset.ts";
import {
  deleteElement,
  deleteTable,
  hasLegacyNat,
  hasNatChain,
  readTable,
  TableContents,
  writeTable,
} from "../../io/linux/netfilter/table.ts";
import { addressWidth } from "../../wire/address.ts";
import { familyAt, sourceOffset } from "../../wire/ip.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Plan } from "./plan.ts";
import {
  addFenceChains,
  addSiteChains,
  addSiteSets,
  nativeSet,
  type SiteChains,
  type SiteSets,
} from "./site-chains.ts";
import type { Site } from "./site.ts";
import {
  addNewLinkGuard,
  addTenantGuard,
  addTenantMarks,
  type TenantChains,
} from "./tenant-chains.ts";

/** A packet that the guard has dropped is reported for this long. */
const REPORTED_FOR = 60_000;

export function guardTableOf(priority: number): string {
  return `itr-agent-${priority}`;
}

export function ownedTableOf(priority: number): string {
  return `${guardTableOf(priority)}-running`;
}

export function queuesOf(priority: number): number[] {
  return [priority, priority + 1];
}

export class Netfilter {
  /** Once true, it stays so: a firewall's reload must not open a gap. */
  hasNat = false;
  /** Why no packet can wait in a queue, if that is so. */
  queueFailure: string | undefined;

  readonly #fd: number | undefined;
  readonly #guard: KeptTable;
  readonly #owned: KeptTable;
  #generation: number | undefined;
  #site: Omit<SiteChains, "queued" | "hasNat"> | undefined;
  #sets: SiteSets | undefined;
  #tenants: TenantChains | undefined;
  #dropped = { count: 0, at: -Infinity };

  /** `fd` is from `openNftables`, if the kernel has netfilter. */
  constructor(fd: number | undefined, priority: number) {
    this.#fd = fd;
    this.#guard = new KeptTable(fd, guardTableOf(priority), false);
    this.#owned = new KeptTable(fd, ownedTableOf(priority), true);
  }

  /** Whether first packets wait in a queue. */
  get queued(): boolean {
    return this.queueFailure === undefined && (this.#sets?.asked.length ?? 0) > 0;
  }

  /** For a daemon that has yet to call `keep`, or never does. */
  lookForNat(): void {
    this.hasNat ||= hasLegacyNat() || attempt(hasNatChain) === true;
  }

  /** Call it before `keep`. */
  configure(site: Site): void {
    const { tun, families, cover, declared, settings: { itr, network } } = site.layout;
    this.#site = {
      device: tun.name,
      tenantDevices: site.tenants.map(({ name }) => name),
      tenantLinks: site.tenants.flatMap(({ interfaces }) => interfaces),
      families,
      eids: site.eids.map(({ address }) => address),
      queues: queuesOf(tun.priority),
      firstClientPort: parseInt(readSysctl("net/ipv4/ip_local_port_range")!),
      ports: [itr!.dataPort, network.controlPort],
    };
    this.#sets = {
      site: cover.prefixes,
      passed: site.passed,
      asked: declared ? site.specificallyRouted : families.map((each) => new Prefix(0, each, 0)),
      direct: [...site.underlay, ...cover.exact ? cover.prefixes : []],
    };
  }

  /** Another daemon may have changed the tables. */
  distrust(): void {
    this.#guard.basis = this.#owned.basis = undefined;
  }

  /** `underlay` are the names of the links of the RLOC network. */
  keep(plan: Plan, site: Site, underlay: readonly string[]): void {
    const { layout: { settings, cover, tenantCover }, tenants, view } = site;
    const generation = this.#fd === undefined ? undefined : rulesetGeneration();
    const changed = generation !== this.#generation;
    this.#generation = generation;
    if (site.running) this.hasNat ||= hasLegacyNat() || changed && hasNatChain();
    for (const table of changed ? [this.#guard, this.#owned] : []) {
      // Every reload of a firewall may flush the guard, which is worth a word only with tenants.
      if (table.wasChanged() && tenants.length > 0) {
        plan.repaired.push(`the nftables table ${table.name}`);
      }
    }

    const dataPort = settings.itr!.dataPort;
    const guard = this.#tenants = tenants.length > 0
      ? { tenants, underlay: ["lo", ...underlay], dataPort }
      : undefined;
    const newLinks = guard && {
      known: view.links.filter(({ stacked }) => stacked).map(({ name }) => name),
      tenants: tenantCover.prefixes,
      site: cover.prefixes,
    };
    const nat = this.hasNat ? { ...this.#site!, queued: false, hasNat: true } : undefined;
    const guardError = this.#guard.keep(
      (guard || nat) && { guard, newLinks, nat },
      nat && this.#sets,
      (table) => {
        if (nat) addFenceChains(table, nat);
        if (guard) addTenantGuard(table, guard);
        if (newLinks) addNewLinkGuard(table, newLinks);
      },
    );
    const error = site.running && this.#keepOwned() || guardError;
    if (error && guard) {
      const message = `cannot add the nftables table ${this.#guard.name}: ${
        errnoText(error)
      }, so the tenants are not kept apart`;
      plan.problems.push(problem("tenant_not_isolated", message));
    } else if (error && this.hasNat) {
      const message = `cannot add the nftables table ${this.#owned.name}: ${
        errnoText(error)
      }, so NAT may change LISP packets`;
      plan.problems.push(problem("nat_failed", message));
    }
    if (guard && site.running && !error) this.#reportDrops(plan, guard);
  }

  /** Packets between the addresses of `packet` wait in the queue again. */
  forgetPair(packet: Uint8Array): void {
    const [family, at] = [familyAt(packet, 0), sourceOffset(packet, 0)];
    const pair = packet.subarray(at, at + addressWidth(family) / 4);
    deleteElement(this.#fd!, this.#owned.name, nativeSet(family), pair);
  }

  /** At a stop. The supervisor may hold the socket for a while longer. */
  close(): void {
    this.#owned.keep(undefined, undefined, () => {});
  }

  #keepOwned(): number {
    const write = (): number => {
      const [tenants, { queued, hasNat }] = [this.#tenants, this];
      const site = this.#site && (queued || hasNat) ? { ...this.#site, queued, hasNat } : undefined;
      const inputs = (site || tenants) && { site, tenants };
      return this.#owned.keep(inputs, site && this.#sets, (table) => {
        if (site) addSiteChains(table, site);
        if (!tenants) return;
        addTenantGuard(table, tenants);
        addTenantMarks(table, tenants);
      });
    };
    const error = write();
    if (!error || !this.queued) return error;
    this.queueFailure = `the kernel refuses the rules for it: ${errnoText(error)}`;
    return write();
  }

  #reportDrops(plan: Plan, { underlay }: TenantChains): void {
    const now = performance.now();
    const count = readTable(this.#guard.name).counted + readTable(this.#owned.name).counted;
    this.#dropped = { count, at: count > this.#dropped.count ? now : this.#dropped.at };
    if (now - this.#dropped.at > REPORTED_FOR) return;
    plan.problems.push(problem(
      "lisp_on_site_link",
      `LISP packets are being dropped, because they come on a link outside the RLOC network (${
        underlay.join(", ")
      })`,
    ));
  }
}

/** One table, which is written only when what it depends on has changed. */
class KeptTable {
  readonly name: string;
  /** What the table was written for, as JSON. Undefined if that is not known. */
  basis: string | undefined;
  readonly #fd: number | undefined;
  #owned: boolean;
  #sets: string | undefined;
  #rules = 0;
  #error = 0;

  constructor(fd: number | undefined, name: string, owned: boolean) {
    this.#fd = fd;
    this.name = name;
    this.#owned = owned;
  }

  /** After a change of the ruleset: a firewall's reload usually flushes every table. */
  wasChanged(): boolean {
    if (this.#owned || this.#rules === 0 || readTable(this.name).rules === this.#rules) {
      return false;
    }
    this.basis = undefined;
    return true;
  }

  /** Without `inputs`, there should be no table. Returns the kernel's error number, or 0. */
  keep(
    inputs: object | undefined,
    sets: SiteSets | undefined,
    addChains: (table: TableContents) => void,
  ): number {
    const [basis, setsText] = [JSON.stringify(inputs ?? null), JSON.stringify(sets)];
    if (this.#fd === undefined) return inputs ? Errno.ENOTSUP : 0;
    const chainsStay = basis === this.basis;
    if (chainsStay && (this.#error || setsText === this.#sets)) return this.#error;
    const contents = new TableContents(this.name);
    if (sets) addSiteSets(contents, sets);
    if (!inputs) deleteTable(this.#fd, this.name);
    else if (!chainsStay) addChains(contents);
    let error = inputs ? writeTable(this.#fd, contents, this.#owned) : 0;
    // Before Linux 5.12, no table has an owner.
    if (
      error === Errno.ENOTSUP && this.#owned && !(error = writeTable(this.#fd, contents, false))
    ) {
      this.#owned = false;
    }
    [this.basis, this.#sets, this.#error] = [basis, setsText, error];
    if (!chainsStay) this.#rules = error ? 0 : contents.ruleCount;
    return error;
  }
}
