/**
 * Registrations that come from the state file or from a sibling, and not from their ETRs. They are
 * checked against the present sites, and last for `registration_timeout`, in which the ETRs can
 * return.
 */

import type { Host } from "../host/host.ts";
import { NONE } from "../table/columns.ts";
import { type Address, isAmong } from "../wire/address.ts";
import type { Mapping } from "../wire/record.ts";
import { type Admission, checkLocators, NO_ROOM, recheck, siteFor } from "./admission.ts";
import {
  type Attributes,
  type Lease,
  type Origin,
  type Registrant,
  SIBLING,
  STATIC,
} from "./registration.ts";
import type { Registry } from "./registry.ts";
import type { Configured } from "./settings.ts";

/** All registrations in one state share a lease, which starts anew as more are restored. */
export class RestoredRegistrations {
  readonly #host: Host;
  readonly #server: Configured;
  readonly #registry: Registry;
  readonly #admission: Admission;
  readonly #restored: Lease = { state: "restored", until: 0 };
  readonly #inRound: Lease = { state: "restored-in-round", until: 0 };
  readonly #disconnected: Lease = { state: "disconnected", until: 0 };
  readonly #attributes = new WeakMap<Origin, Attributes>();
  /** By sibling and site. */
  readonly #siblings = new Map<string, Registrant>();

  constructor(host: Host, server: Configured, registry: Registry, admission: Admission) {
    this.#host = host;
    this.#server = server;
    this.#registry = registry;
    this.#admission = admission;
  }

  /** Adds a registration from the state file. Returns whether it was accepted. `record` is not kept. */
  restore(origin: Origin, record: Mapping): boolean {
    if (this.#isSuperseded(record)) return false;
    const site = recheck(this.#server.settings, record, origin.site);
    if (!("why" in site) && this.#registry.put(record, this.#attributesOf(origin))) return true;
    const refused = { eid: record.eid.masked(), ttl: record.ttl };
    this.#admission.recordRefusal(refused, origin.address, "why" in site ? site : NO_ROOM);
    return false;
  }

  /**
   * Adds a sibling's record, which does not say which ETR registered it. Returns whether it was
   * kept.
   */
  copy(record: Mapping, from: Address): boolean {
    const registry = this.#registry;
    const site = siteFor(this.#server.settings, record);
    if ("why" in site || checkLocators(site, record) || record.ttl === 0) return false;
    const rows = registry.rowsOf(registry.table.find(record.eid));
    const agrees = rows.length > 0 &&
      registry.recordAt(registry.slotOf(rows[0])).locators.equals(record.locators);
    // A sibling that kept running knows better than our file, but not than an ETR or our config.
    if (agrees || rows.some((row) => registry.isLive(row) || registry.isCopy(row))) return false;
    const [registrant, lease] = [this.siblingAt(from, site.name), this.#renewed(this.#restored)];
    const merge = record.locators.count > 1;
    return registry.put(record, { registrant, proxyReply: true, merge, lease });
  }

  /** The registrant of all that was copied for `site` from the sibling at `address`. */
  siblingAt(address: Address, site: string): Registrant {
    const name = `${address} ${site}`;
    if (!this.#siblings.has(name)) this.#siblings.set(name, { id: SIBLING, address, site });
    return this.#siblings.get(name)!;
  }

  /** The file may be loaded late. It then yields to what an ETR or a sibling has said of the prefix. */
  #isSuperseded({ eid }: Mapping): boolean {
    const registry = this.#registry;
    return registry.rowsOf(registry.table.find(eid)).some((row) => {
      const fromFile =
        [this.#restored, this.#inRound, this.#disconnected].includes(registry.leaseOf(row)!) &&
        !registry.isCopy(row);
      return !fromFile && registry.registrantOf(row) !== STATIC;
    });
  }

  #attributesOf(origin: Origin): Attributes {
    let attributes = this.#attributes.get(origin);
    if (attributes) return attributes;
    const { site: name, identity, address, proxyReply, merge, disconnected, inRound } = origin;
    const registrant = this.#admission.registrantFor({ name }, identity, address);
    const lease = this.#renewed(
      disconnected ? this.#disconnected : inRound ? this.#inRound : this.#restored,
    );
    this.#attributes.set(origin, attributes = { registrant, proxyReply, merge, lease });
    return attributes;
  }

  #renewed(lease: Lease): Lease {
    lease.until = this.#host.clock.now() + this.#server.settings.timeout;
    return lease;
  }
}

/**
 * An ETR has just registered or withdrawn `record`, so a sibling's copy of the prefix is removed.
 * The copy stays only if it lists this ETR beside merged ETRs that have yet to return. Returns
 * whether a copy was removed.
 */
export function removeSiblingCopy(registry: Registry, record: Mapping): boolean {
  const rows = registry.rowsOf(registry.table.find(record.eid));
  const copy = rows.find((row) => registry.isCopy(row)) ?? NONE;
  if (copy === NONE) return false;
  const locatorsOf = (row: number): Address[] => registry.recordOf(row).locators.addresses();
  const known = rows.filter((row) => row !== copy).flatMap(locatorsOf);
  const copied = locatorsOf(copy);
  const namesThisEtr = record.ttl > 0 &&
    record.locators.addresses().some((each) => isAmong(copied, each));
  if (namesThisEtr && copied.some((each) => !isAmong(known, each))) return false;
  registry.remove(copy);
  return true;
}
