/** Which records of a Map-Register are accepted, and a record of why the others were not. */

import { BoundedMap } from "../host/bounded-map.ts";
import type { Host } from "../host/host.ts";
import type { Address } from "../wire/address.ts";
import type { Eid } from "../wire/afi.ts";
import type { Key } from "../wire/auth.ts";
import { readLocator } from "../wire/lcaf.ts";
import { isSignedBy, type MapRegister, type XtrIdentity } from "../wire/map-register.ts";
import { inNetworks } from "../wire/prefix.ts";
import { isMapping, type Mapping, type MappingRecord } from "../wire/record.ts";
import { RejectReason } from "../wire/reliable.ts";
import { quote, toHex } from "../wire/text.ts";
import { RegisterNonces } from "./register-nonces.ts";
import type { Registrant } from "./registration.ts";
import type { Configured, ServerSettings, Site } from "./settings.ts";

export interface Denial {
  /** A `RejectReason`. */
  readonly reason: number;
  readonly why: string;
  /** The Map-Register's nonce did not increase. */
  readonly replayed?: boolean;
}

export interface Grant {
  readonly record: Mapping;
  readonly site: Site;
  readonly key: Key;
  readonly registrant: Registrant;
}

export interface Refusal extends Denial {
  readonly eid: Eid;
  readonly from: Address;
  readonly at: number;
  /** The refused record was a withdrawal, so the ETR no longer wants the prefix. */
  readonly withdrawn: boolean;
}

export const NO_ROOM: Denial = {
  reason: RejectReason.unspecified,
  why: "no room: too many registrations, or too many ETRs for this prefix",
};

export const REPLAYED = "the nonce did not increase";

/** A refusal is reported for this long. An ETR that still wants the prefix has tried again by then. */
const REFUSAL_MEMORY = 90_000;

/** A forged Map-Register may name many sites. After this many wrong keys, no further key is tried. */
const MAX_WRONG_KEYS = 8;

const MAX_REFUSALS = 1024;
const MAX_REGISTRANTS = 65_536;

/** The site that may register `record`. The signature is not checked here. */
export function siteFor(settings: ServerSettings, record: MappingRecord): Site | Denial {
  const invalid = RejectReason["not a valid site EID prefix"];
  if (!isMapping(record)) return { reason: invalid, why: "the EID is not an IP prefix" };
  const site = settings.siteByPrefix.matchAgain(record.eid);
  if (!site) return { reason: invalid, why: "no site has this prefix" };
  if (!site.acceptMoreSpecifics && !settings.siteByPrefix.get(record.eid)) {
    return { reason: invalid, why: `site ${quote(site.name)} takes no more-specifics` };
  }
  return site;
}

/** Why `site` may not use the locators of `record`, if it may not. */
export function checkLocators(site: Site, record: MappingRecord): Denial | undefined {
  const { allowedLocators } = site;
  if (!allowedLocators || record.ttl === 0) return undefined;
  const [stray] = record.locators.list().flatMap(({ address }) => {
    const { rlocs, transparent } = readLocator(address);
    const outside = rlocs.find((each) => !inNetworks(allowedLocators, each));
    // A locator that we cannot parse in full might lead another ITR to any address.
    return outside ?? (transparent && rlocs.length > 0 ? [] : address);
  });
  if (!stray) return undefined;
  const why = `locator ${stray} is not among the allowed_locators of ${quote(site.name)}`;
  return { reason: RejectReason["locator set not allowed"], why };
}

/** The site named `name`, if it may still register `record`. */
export function recheck(settings: ServerSettings, record: Mapping, name: string): Site | Denial {
  const site = siteFor(settings, record);
  if ("why" in site) return site;
  if (site.name === name) return checkLocators(site, record) ?? site;
  return {
    reason: RejectReason["not a valid site EID prefix"],
    why: "the prefix has changed sites",
  };
}

export class Admission {
  /** The latest refusals, by ETR and EID. */
  readonly refusals: Map<string, Refusal> = new BoundedMap(MAX_REFUSALS);
  readonly nonces: RegisterNonces;

  readonly #host: Host;
  readonly #server: Configured;
  readonly #registrants = new BoundedMap<string, Registrant>(MAX_REGISTRANTS);

  constructor(host: Host, server: Configured) {
    this.#host = host;
    this.#server = server;
    this.nonces = new RegisterNonces(server);
  }

  /** A verdict for each record. */
  verify(bytes: Uint8Array, message: MapRegister, from: Address, udp: boolean): (Grant | Denial)[] {
    const credentials = new Map<Site, Omit<Grant, "record"> | Denial>();
    const fresh = new Set<string>();
    let failures = 0;
    return message.records.map((record) => {
      const site = siteFor(this.#server.settings, record);
      if ("why" in site) return site;
      let known = credentials.get(site);
      if (!known) {
        known = failures < MAX_WRONG_KEYS
          ? this.#authenticate(site, bytes, message, from, udp, fresh)
          : wrongKey(site, message);
        credentials.set(site, known);
        if ("why" in known) failures++;
      }
      if ("why" in known) return known;
      const { key, registrant } = known;
      return checkLocators(site, record) ?? { site, key, registrant, record: record as Mapping };
    });
  }

  /** The recent refusals of prefixes that their ETRs still want, the oldest first. */
  get standing(): Refusal[] {
    const since = this.#host.clock.now() - REFUSAL_MEMORY;
    return this.refusals.values().filter(({ at, withdrawn }) => at > since && !withdrawn).toArray();
  }

  recordRefusal(
    { eid, ttl }: Pick<MappingRecord, "eid" | "ttl">,
    from: Address,
    denial: Denial,
  ): void {
    const host = this.#host;
    const key = `${from} ${eid}`;
    host.stats.drops.registration_refused++;
    if (this.refusals.get(key)?.why !== denial.why) {
      host.log("registration_refused", `refused ${eid} from ${from}: ${denial.why}`);
    }
    this.refusals.set(key, { ...denial, eid, from, at: host.clock.now(), withdrawn: ttl === 0 });
  }

  clearRefusal(eid: Eid, from: Address): void {
    if (this.refusals.size > 0) this.refusals.delete(`${from} ${eid}`);
  }

  /**
   * `fresh` has the keys under which the message's nonce has passed already, as sites may share a
   * key.
   */
  #authenticate(
    site: Site,
    bytes: Uint8Array,
    message: MapRegister,
    from: Address,
    udp: boolean,
    fresh: Set<string>,
  ): Omit<Grant, "record"> | Denial {
    const { drops } = this.#host.stats;
    const key = site.keys.find((each) => isSignedBy(each, bytes, message));
    if (!key) {
      drops.bad_auth++;
      return wrongKey(site, message);
    }
    const registrant = this.registrantFor(site, message.identity, from);
    if (site.replayProtection && !fresh.has(key.fingerprint())) {
      if (!this.nonces.take(key, bytes, message, registrant, udp)) {
        drops.replayed_register++;
        return { reason: RejectReason["authentication failure"], why: REPLAYED, replayed: true };
      }
      fresh.add(key.fingerprint());
    }
    const { signer } = registrant;
    const since = signer?.key.equals(key) ? signer.since : this.#host.clock.now();
    registrant.signer = { key, algorithm: message.auth.algorithm, since };
    return { site, key, registrant };
  }

  registrantFor(
    { name }: Pick<Site, "name">,
    identity: XtrIdentity | undefined,
    address: Address,
  ): Registrant {
    const id = identity ? toHex(identity.xtrId) : `${address}`;
    const key = `${id} ${address} ${identity?.siteId} ${name}`;
    let registrant = this.#registrants.get(key);
    if (!registrant) this.#registrants.set(key, registrant = { id, address, site: name, identity });
    return registrant;
  }
}

function wrongKey({ name }: Site, { auth }: MapRegister): Denial {
  const why = `wrong key for site ${quote(name)} (Key ID ${auth.keyId})`;
  return { reason: RejectReason["authentication failure"], why };
}
