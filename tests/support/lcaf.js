/** Locators in hex, laid out as the figures of RFC 8060 are. No encoder of the product has a part. */

import { Opaque } from "../../src/wire/afi.ts";
import { LocatorSet } from "../../src/wire/locators.ts";
import { mapping } from "../../src/wire/record.ts";
import { toHex } from "../../src/wire/text.ts";
import { eid, hex, ip, utf8 } from "./messages.js";

const digits = (value, bytes) => (value >>> 0).toString(16).padStart(2 * bytes, "0");

export const [L, P, S] = [4, 2, 1];
export const NONE = "0000";

/** An IP address with its AFI. Hex passes unchanged. */
export function afi(text) {
  if (!/[.:]/.test(text)) return text;
  const { family, w0, w1, w2, w3 } = ip(text);
  return family === 4
    ? `0001${digits(w0, 4)}`
    : `0002${[w0, w1, w2, w3].map((word) => digits(word, 4)).join("")}`;
}

export function lcaf(type, ...fields) {
  const body = fields.map(afi).join("").replaceAll(" ", "");
  return `40030000${digits(type, 1)}00${digits(body.length / 2, 2)}${body}`;
}

export const name = (text) => `0011${toHex(utf8(text))}00`;
export const list = (...fields) => lcaf(1, ...fields);
export const named = (address, text = "vm") => list(address, name(text));
export const geo = (address) => lcaf(5, "8030 3305 8002 1505 7fffffff", address);
export const nat = (global, ...rtrs) =>
  lcaf(7, "10f6 10f5", global, "192.0.2.1", "172.16.0.2", ...rtrs);

/** Each hop is an address, or that and its bits. */
export const path = (...hops) =>
  lcaf(10, ...hops.map((hop) => [hop].flat()).flatMap(([at, bits = 0]) => [digits(bits, 2), at]));

/** Each entry is an address, or that and its level. */
export const replication = (...entries) =>
  lcaf(13, ...entries.map((one) => [one].flat()).flatMap(([at, n = 0]) => [digits(n, 4), at]));

export const nested = (depth, inner) => depth === 0 ? inner : list(nested(depth - 1, inner));

/** Every form that comes to the one ETR at `address`. */
export const wrappings = (address) => ({
  "AFI list with a name": named(address),
  "AFI list with the name first": list(name("vm"), address),
  "AFI list with a MAC address": list("0006 0200000000aa", address),
  "AFI list with an unknown LCAF": list(lcaf(200, "abcd"), address),
  "AFI list that ends in an unknown AFI": list(address, "7777 01"),
  "compatibility mode": list(geo(NONE), address),
  "instance ID": lcaf(2, "00000007", address),
  "AS number": lcaf(3, "0000fbf0", address),
  "application data": lcaf(4, "000000 11 0000ffff 0000ffff", address),
  "geo-coordinates": geo(address),
  "NAT traversal": nat(address),
  "NAT traversal with AFI 0 for its RTRs": nat(address, NONE),
  "nonce locator": lcaf(8, "00 abcdef", address),
  "explicit locator path": path([address, P]),
  "security key": lcaf(11, "01 00 02 00", "0004 01020304", address),
  "two security keys, revoked": lcaf(11, "02 00 02 01", "0002 0102", "0001 03", address),
  "replication list": replication(address),
  "JSON data model": lcaf(14, "0002 7b7d", address),
  "key/value pair": lcaf(15, address, "192.0.2.66"),
  "encapsulation format": lcaf(16, "00000005", address),
  "nested": list(name("a"), lcaf(3, "0000fbf0", geo(path([named(address), P])))),
  "nested 16 deep": nested(16, address),
});

/** Forms that cannot be served, by what is said of them. */
export const unserved = (address) => ({
  "no address": NONE,
  "distinguished name": name("vm"),
  "address of AFI 16389": "4005 0200000000aa",
  "null body without an IP address": lcaf(0),
  "AFI list without an IP address": list(name("vm")),
  "geo-coordinates without an IP address": geo(NONE),
  "JSON data model without an IP address": lcaf(14, "0002 7b7d", NONE),
  "key/value pair without an IP address": lcaf(15, name("key"), address),
  "opaque key, which is a lookup key": lcaf(6, "00 0000 c0000214"),
  "multicast info, which is a lookup key": lcaf(9, "00000000 0000 2020", address, "232.0.0.1"),
  "source/dest key, which is a lookup key": lcaf(12, "0000 2020", address, address),
  "unknown LCAF type 200": lcaf(200, address),
  "encapsulation format without LISP": lcaf(16, "00000004", address),
  "explicit locator path without a hop": path(),
  "explicit locator path with a loop": path("192.0.2.40", "192.0.2.41", "192.0.2.40", address),
  "explicit locator path with a required hop that has no IP address": path([name("a"), S], address),
  "replication list without a unicast address": replication("232.0.0.1"),
  "NAT traversal without a global address or an RTR": nat(NONE),
  "AFI list nested more than 16 deep": nested(17, address),
  "AFI list with more than 128 fields": list(address, ...Array(128).fill(NONE)),
  "AS number with an unknown address family": lcaf(3, "0000fbf0 7777 01"),
  "malformed AFI list": list(address, "0011 766d"),
  "malformed AS number": lcaf(3, "0000fbf0", address, "00"),
  "malformed security key": lcaf(11, "01 00 02 00", "ffff 01", address),
  "malformed explicit locator path": lcaf(10, "0000 0001 c000"),
});

export const addressOf = (text) => /[.:]/.test(text) ? ip(text) : new Opaque(hex(text));

/** Each locator is an IP address, hex, or an object with one of them as its `address`. */
export function wrapped(prefix, locators, ttl = 60) {
  const all = [locators].flat().map((each) => each.address ? each : { address: each });
  return mapping(
    eid(prefix),
    ttl,
    LocatorSet.of(
      all.map((each) => ({ priority: 1, weight: 100, ...each, address: addressOf(each.address) })),
    ),
  );
}
