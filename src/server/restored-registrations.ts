/** Registrations that this process never saw made: from its file, or from a sibling. */

import type { Host } from "../host/host.ts";
import { NONE } from "../table/columns.ts";
import { type Address, isAmong } from "../wire/address.ts";
import type { Mapping } from "../wire/record.ts";
import { type Admission, checkLocators, NO_ROOM, recheck, siteFor } from "./admission.ts";
import type { Registry } from "./registry.ts";
import type { Configured } from "./settings.ts";
import { type Holder, type Pin, type Registrant, SIBLING, STATIC, type Terms } from "./terms.ts";

/** Takes them in, by today's sites, and holds them for as long as their ETRs get to return. */
export class RestoredRegistrations {
  readonly #host: Host;
  readonly #server: Configured;
  readonly #registry: Registry;
  readonly #admission: Admission;
  readonly #inherited: Pin = { state: "restored", until: 0 };
  readonly #inRound: Pin = { state: "restored-in-round", until: 0 };
  readonly #held: Pin = { state: "disconnected", until: 0 };
  readonly #terms = new WeakMap<Holder, Terms>();
  /** By sibling and site. */
  readonly #siblings = new Map<string, Registrant>();

  constructor(host: Host, server: Configured, registry: Registry, admission: Admission) {
    this.#host = host;
    this.#server = server;
    this.#registry = registry;
    this.#admission = admission;
  }

  /** Returns whether it was taken in. `record` itself is not kept. */
  restore(holder: Holder, record: Mapping): boolean {
    if (this.#isSuperseded(record)) return false;
    const site = recheck(this.#server.settings, record, holder.site);
    if (!("why" in site) && this.#registry.put(record, this.#termsOf(holder))) return true;
    const refused = { eid: record.eid.masked(), ttl: record.ttl };
    this.#admission.noteRefusal(refused, holder.address, "why" in site ? site : NO_ROOM);
    return false;
  }

  /** A sibling's record says nothing of who registered it. Returns whether it was kept. */
  copy(record: Mapping, from: Address): boolean {
    const registry = this.#registry;
    const site = siteFor(this.#server.settings, record);
    if ("why" in site || checkLocators(site, record) || record.ttl === 0) return false;
    const rows = registry.rowsOf(registry.table.find(record.eid));
    const agrees = rows.length > 0 &&
      registry.recordAt(registry.slotOf(rows[0])).locators.equals(record.locators);
    // A sibling that kept running knows better than our file, but not than an ETR or our config.
    if (agrees || rows.some((row) => registry.isLive(row) || registry.isCopy(row))) return false;
    const [registrant, lease] = [this.siblingAt(from, site.name), this.#renewed(this.#inherited)];
    const merge = record.locators.count > 1;
    return registry.put(record, { registrant, proxyReply: true, merge, lease });
  }

  /** The registrant of all that was copied for `site` from the sibling at `address`. */
  siblingAt(address: Address, site: string): Registrant {
    const name = `${address} ${site}`;
    if (!this.#siblings.has(name)) this.#siblings.set(name, { id: SIBLING, address, site });
    return this.#siblings.get(name)!;
  }

  /** A file may be loaded late, when an ETR or a sibling has already spoken for the prefix. */
  #isSuperseded({ eid }: Mapping): boolean {
    const registry = this.#registry;
    return registry.rowsOf(registry.table.find(eid)).some((row) => {
      const fromFile =
        [this.#inherited, this.#inRound, this.#held].includes(registry.pinOf(row)!) &&
        !registry.isCopy(row);
      return !fromFile && registry.registrantOf(row) !== STATIC;
    });
  }

  #termsOf(holder: Holder): Terms {
    let terms = this.#terms.get(holder);
    if (terms) return terms;
    const { site: name, identity, address, proxyReply, merge, held, inRound } = holder;
    const registrant = this.#admission.registrantFor({ name }, identity, address);
    const lease = this.#renewed(held ? this.#held : inRound ? this.#inRound : this.#inherited);
    this.#terms.set(holder, terms = { registrant, proxyReply, merge, lease });
    return terms;
  }

  #renewed(pin: Pin): Pin {
    pin.until = this.#host.clock.now() + this.#server.settings.timeout;
    return pin;
  }
}

/**
 * An ETR has just registered or withdrawn `record`. A sibling's copy of it stays only while it
 * names this ETR beside others that have yet to return. Returns whether a copy went.
 */
export function retireCopy(registry: Registry, record: Mapping): boolean {
  const rows = registry.rowsOf(registry.table.find(record.eid));
  const copy = rows.find((row) => registry.isCopy(row)) ?? NONE;
  if (copy === NONE) return false;
  const locatorsOf = (row: number): Address[] => registry.recordOf(row).locators.addresses();
  const known = rows.filter((row) => row !== copy).flatMap(locatorsOf);
  const copied = locatorsOf(copy);
  const twins = record.ttl > 0 && record.locators.addresses().some((each) => isAmong(copied, each));
  if (twins && copied.some((each) => !isAmong(known, each))) return false;
  registry.remove(copy);
  return true;
}
