/** Finds the route in a locator that is an LCAF (RFC 8060). The bytes themselves never change. */

import { Address, isUnicast, uint16At } from "./address.ts";
import { Afi, familyOfAfi, type Opaque, skipAddress } from "./afi.ts";
import { attempt, Reader, WireError } from "./bytes.ts";
import { MAX_NONCE, NO_NONCE } from "./data-header.ts";
import { Prefix } from "./prefix.ts";
import {
  addressesOf,
  directRoute,
  distinct,
  type Hop,
  hopAt,
  noRoute,
  type Reading,
  type Route,
} from "./route.ts";

/** Section 3. */
const Type = {
  "null body": 0,
  "AFI list": 1,
  "instance ID": 2,
  "AS number": 3,
  "application data": 4,
  "geo-coordinates": 5,
  "opaque key": 6,
  "NAT traversal": 7,
  "nonce locator": 8,
  "multicast info": 9,
  "explicit locator path": 10,
  "security key": 11,
  "source/dest key": 12,
  "replication list": 13,
  "JSON data model": 14,
  "key/value pair": 15,
  "encapsulation format": 16,
} as const;
const FORMS: readonly string[] = Object.keys(Type);

/** Section 4.6. */
const HopFlag = { lookup: 4, probe: 2, strict: 1 } as const;

/** The L bit of section 5.6: Layer 3 LISP, to UDP port 4341. */
const LISP_ENCAPSULATION = 1;
const OTHER_ENCAPSULATION = "encapsulation format without LISP";

const MAX_DEPTH = 16;
/** AFI-encoded fields in one locator, at every depth together. */
const MAX_FIELDS = 128;
/** Copies of one packet. */
export const MAX_COPIES = 16;

/** Never throws: what is malformed has a route of the kind "none". */
export function readLocator(address: Address | Opaque): Reading {
  const parser = new Parser();
  const route = address instanceof Address
    ? parser.found(address)
    : parser.field(new Reader(address.bytes), 0);
  const { kind, hops, ends, obstacle } = parser.fields > MAX_FIELDS
    ? noRoute(`${parser.forms[0]} with more than ${MAX_FIELDS} fields`)
    : route;
  const { rlocs, forms, names, transparent } = parser;
  return { kind, hops, ends, obstacle, rlocs: distinct(rlocs), forms, names, transparent };
}

/** The IP addresses of the router that `address` stands for: of a longer route, its end. */
export function addressesIn(address: Address | Opaque): Address[] {
  return address instanceof Address ? [address] : addressesOf(readLocator(address).ends);
}

class Parser {
  readonly rlocs: Address[] = [];
  readonly forms: string[] = [];
  readonly names: string[] = [];
  transparent = true;
  fields = 0;
  /** The instance of the last Instance-ID LCAF, for a hop that is to be looked up. */
  #instance = 0;

  found(address: Address): Route {
    this.rlocs.push(address);
    return directRoute(hopAt([address]));
  }

  /** Reads one AFI-encoded address. Throws only if its end cannot be found. */
  field(reader: Reader, depth: number): Route {
    const { bytes, at: start } = reader;
    skipAddress(reader);
    if (++this.fields > MAX_FIELDS) return this.#unread("too many fields");
    const afi = uint16At(bytes, start);
    const family = familyOfAfi(afi);
    if (family) return this.found(Address.read(family, bytes, start + 2));
    if (afi === Afi.none) return noRoute("no address");
    if (afi === Afi.name) {
      this.names.push(new TextDecoder().decode(bytes.subarray(start + 2, reader.at - 1)));
      return noRoute("distinguished name");
    }
    if (afi !== Afi.lcaf) return this.#unread(`address of AFI ${afi}`);

    const type = bytes[start + 4];
    const form = FORMS[type] ?? `LCAF type ${type}`;
    if (!this.forms.includes(form)) this.forms.push(form);
    if (depth >= MAX_DEPTH) return this.#unread(`${form} nested more than ${MAX_DEPTH} deep`);
    const body = new Reader(bytes.subarray(start + 8, reader.at));
    const route = attempt(() => this.#body(type, form, body, depth + 1));
    if (route instanceof WireError && route.fault === "unknown_afi") {
      return this.#unread(`${form} with an unknown address family`);
    }
    return route instanceof WireError || body.remaining > 0
      ? this.#unread(`malformed ${form}`)
      : route;
  }

  #unread(obstacle: string): Route {
    this.transparent = false;
    return noRoute(obstacle);
  }

  #body(type: number, form: string, body: Reader, depth: number): Route {
    const after = (size: number): Route => {
      body.skip(size);
      const route = this.field(body, depth);
      return isBlank(route) ? noRoute(`${form} without an IP address`) : route;
    };
    switch (type) {
      case Type["null body"]:
        return noRoute("null body without an IP address");
      case Type["AFI list"]:
        return this.#list(body, depth);
      case Type["instance ID"]:
        this.#instance = body.u32();
        return after(0);
      case Type["AS number"]:
        return after(4);
      case Type["application data"]:
      case Type["geo-coordinates"]:
        return after(12);
      case Type["NAT traversal"]:
        return this.#nat(body, depth);
      case Type["nonce locator"]: {
        const nonce = body.u32() & MAX_NONCE;
        const route = after(0);
        return route.kind === "direct" ? directRoute({ ...route.hops[0], nonce }) : route;
      }
      case Type["explicit locator path"]:
        return this.#path(body, depth);
      case Type["security key"]:
        // The keys are skipped: encryption is optional, and a revoked key leaves its locator
        // usable.
        for (let keys = body.u32() >>> 24; keys > 0; keys--) body.skip(body.u16());
        return after(0);
      case Type["replication list"]:
        return this.#replication(body, depth);
      case Type["JSON data model"]:
        body.skip(body.u16());
        return body.remaining > 0 ? after(0) : noRoute(`${form} without an IP address`);
      case Type["key/value pair"]: {
        const key = after(0);
        // The value is an attribute, even if it is an IP address.
        skipAddress(body);
        return key;
      }
      case Type["encapsulation format"]: {
        const takesLisp = body.u32() & LISP_ENCAPSULATION;
        const route = after(0);
        return takesLisp ? route : noRoute(OTHER_ENCAPSULATION, route.ends);
      }
    }
    body.skip(body.remaining);
    return this.#unread(type in FORMS ? `${form}, which is a lookup key` : `unknown ${form}`);
  }

  /**
   * Section 4.10. The fields describe one router, in any order. A bare address is also there for
   * those who cannot serve what stands beside it (section 4.10.5), so a longer route goes first.
   */
  #list(body: Reader, depth: number): Route {
    const parts: Route[] = [];
    while (body.remaining > 0 && this.fields <= MAX_FIELDS) {
      const part = attempt(() => this.field(body, depth));
      if (part instanceof WireError) {
        if (part.fault !== "unknown_afi" || parts.length === 0) throw part;
        this.transparent = false;
        body.skip(body.remaining);
      } else parts.push(part);
    }
    const ends = parts.flatMap((part) => part.ends);
    const longer = parts.find(({ kind }) => kind !== "direct" && kind !== "none");
    if (longer) return { ...longer, ends };
    if (parts.some((part) => part.obstacle === OTHER_ENCAPSULATION && part.ends.length === 0)) {
      return noRoute(OTHER_ENCAPSULATION, ends);
    }
    const hops = parts.flatMap((part) => part.hops);
    if (hops.length === 0) {
      const obstacle = parts.find((part) => !isBlank(part))?.obstacle;
      return noRoute(obstacle ?? "AFI list without an IP address", ends);
    }
    const nonce = hops.find((hop) => hop.nonce !== NO_NONCE)?.nonce;
    return { ...directRoute(hopAt(addressesOf(hops), { nonce })), ends };
  }

  /** Section 4.4. Only an RTR is known to have state in the NAT, so it goes first. */
  #nat(body: Reader, depth: number): Route {
    body.skip(4);
    const global = addressesOf(this.field(body, depth).ends);
    // The Map-Server's address, and the ETR's private one.
    skipAddress(body);
    skipAddress(body);
    const rtrs: Address[] = [];
    while (body.remaining > 0) rtrs.push(...addressesOf(this.field(body, depth).ends));
    const etr = hopAt(global, { probe: rtrs.length === 0 });
    const hops = [hopAt(distinct(rtrs)), etr].filter(({ addresses }) => addresses.length > 0);
    if (hops.length === 0) return noRoute("NAT traversal without a global address or an RTR");
    return { kind: "nat", hops, ends: [etr] };
  }

  /** Section 4.6. */
  #path(body: Reader, depth: number): Route {
    const hops: Hop[] = [];
    while (body.remaining > 0) {
      const flags = body.u16();
      const probe = (flags & HopFlag.probe) !== 0;
      const strict = (flags & HopFlag.strict) !== 0;
      const known = this.rlocs.length;
      this.#instance = 0;
      const inner = this.field(body, depth);
      if (flags & HopFlag.lookup) {
        const [eid] = this.rlocs.splice(known);
        this.transparent = false;
        hops.push(hopAt([], { lookup: eid && Prefix.of(eid, this.#instance), probe, strict }));
      } else if (inner.kind === "path" || inner.kind === "nat") hops.push(...inner.hops);
      else if (inner.kind === "direct") hops.push({ ...inner.hops[0], probe, strict });
      else hops.push(hopAt([], { probe, strict }));
    }
    if (hops.length === 0) return noRoute("explicit locator path without a hop");
    // Whatever its S bit says, no hop comes after the last.
    hops.push({ ...hops.pop()!, strict: true });
    const ends = hops.slice(-1);
    if (hops.some(({ strict, addresses, lookup }) => strict && !lookup && addresses.length === 0)) {
      return noRoute("explicit locator path with a required hop that has no IP address", ends);
    }
    // A router that finds itself twice cannot tell how far a packet has come.
    const stops = hops.flatMap(({ addresses, lookup }) => lookup?.key ?? addresses.map(String));
    if (new Set(stops).size < stops.length) {
      return noRoute("explicit locator path with a loop", ends);
    }
    return { kind: "path", hops, ends };
  }

  /** Section 4.9. */
  #replication(body: Reader, depth: number): Route {
    const entries = new Map<string, Hop>();
    while (body.remaining > 0) {
      const level = body.u32() & 255;
      const { kind, hops: [hop] } = this.field(body, depth);
      // lispers.net puts an entry's name where the reserved bits of the next would be.
      if (body.remaining > 2 && uint16At(body.bytes, body.at) === Afi.name) this.field(body, depth);
      const addresses = kind === "direct" ? hop.addresses.filter(isUnicast) : [];
      if (addresses.length > 0) entries.set(`${addresses}`, { ...hop, addresses, level });
    }
    const hops = [...entries.values()].sort((a, b) => a.level - b.level);
    if (hops.length === 0) return noRoute("replication list without a unicast address");
    const at = (level: number): Hop[] => hops.filter((hop) => hop.level === level);
    const ends = at(hops.at(-1)!.level);
    if (hops.some(({ level }) => at(level).length > MAX_COPIES)) {
      return noRoute(`replication list with more than ${MAX_COPIES} entries on a level`, ends);
    }
    return { kind: "replication", hops, ends };
  }
}

/** Whether `route` comes from a field that is sound, and merely not an IP address. */
function isBlank({ obstacle }: Route): boolean {
  return obstacle === "no address" || obstacle === "distinguished name";
}
