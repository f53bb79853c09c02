/**
 * The parts of the nftables rules that the router writes (linux/netfilter/nf_tables.h). A rule is a
 * list of them. Each comment gives the part as `nft list ruleset` shows it. Every load is into
 * register 1, where the next part finds it.
 */

import { addressWidth, type Family } from "../../../wire/address.ts";
import { concatAll, NO_BYTES } from "../../../wire/bytes.ts";
import { MARK_MASK } from "../netlink/marks.ts";
import { attribute, u32 } from "../netlink/netlink.ts";
import { be, Meta, nest, paddedName, TableFamily, text } from "../netlink/nftables.ts";

export type Part = Uint8Array;
export type End = "source" | "destination";

const Compare = { "==": 0, "!=": 1, "<": 2, ">=": 5 } as const;
type Comparison = keyof typeof Compare;

const Header = { network: 1, transport: 2 } as const;
const SOURCE_OFFSET = { 4: 12, 6: 8 } as const;

/** IPS_SEEN_REPLY, IPS_SRC_NAT and IPS_DST_NAT */
export const Status = { replied: 0x2, sourceNat: 0x10, destinationNat: 0x20 } as const;

export const Direction = { original: 0, reply: 1 } as const;

/** NFT_CT_SRC_IP and NFT_CT_SRC_IP6. The key of the destination follows each. */
const TRACKED_SOURCE = { 4: 19, 6: 21 } as const;

export const DROP: Part = verdict(0);
export const ACCEPT: Part = verdict(1);
export const COUNTER: Part = expression("counter", NO_BYTES);

/** `jump CHAIN` */
export function jump(chain: string): Part {
  return verdict(-3, text(2, chain));
}

/** Compares what was loaded last. */
function compare(comparison: Comparison, value: Uint8Array): Part {
  return expression("cmp", be(1, 1), be(2, Compare[comparison]), nest(3, attribute(1, value)));
}

/** `@SET`, or `!= @SET` */
export function inSet(name: string, wanted = true): Part {
  return expression("lookup", text(1, name), be(2, 1), be(5, wanted ? 0 : 1));
}

/** `add @SET`, or `update @SET`, which also renews the timeout. The rule ends if the set is full. */
export function remember(operation: "add" | "update", name: string): Part {
  return expression("dynset", text(1, name), be(3, operation === "add" ? 0 : 1), be(4, 1));
}

/** `iifname` or `oifname`, or the name of the link's kind, such as "vlan" */
export function linkName(key: "iifname" | "oifname" | "iifkind" | "oifkind"): Part {
  return meta(Meta[key]);
}

/** `iifname "lan"` or `oifname "lan"` */
export function isLink(key: "iifname" | "oifname", name: string): Part {
  return concatAll([linkName(key), compare("==", paddedName(name))]);
}

/** `meta nfproto ipv4` */
export function isFamily(family: Family): Part {
  return concatAll([meta(Meta.nfproto), compare("==", Uint8Array.of(TableFamily[family]))]);
}

/** `meta l4proto udp` */
export function isProtocol(protocol: number): Part {
  return concatAll([meta(Meta.l4proto), compare("==", Uint8Array.of(protocol))]);
}

/** `ip saddr`, `ip daddr`, or for the pair `ip saddr . ip daddr`. It needs `isFamily` before it. */
export function address(family: Family, end: End | "pair"): Part {
  const size = addressWidth(family) / 8;
  const offset = SOURCE_OFFSET[family] + (end === "destination" ? size : 0);
  if (end !== "pair") return payload(Header.network, offset, size);
  // NFT_REG32_00 is the first word of register 1. Two loads let `nft` show a concatenation.
  const second = payload(Header.network, offset + size, size, 8 + size / 4);
  return concatAll([payload(Header.network, offset, size), second]);
}

/** `th sport` or `th dport`, compared with `value`. */
export function port(end: End, comparison: Comparison, value: number): Part {
  const load = payload(Header.transport, end === "source" ? 0 : 2, 2);
  return concatAll([load, compare(comparison, Uint8Array.of(value >>> 8, value))]);
}

/** The bits `mask` of a byte of the transport header, compared with `value`. */
export function transportByte(
  at: number,
  mask: number,
  comparison: Comparison,
  value: number,
): Part {
  return concatAll([
    payload(Header.transport, at, 1),
    bitwise(Uint8Array.of(mask), Uint8Array.of(0)),
    compare(comparison, Uint8Array.of(value)),
  ]);
}

/** `meta mark & MASK == VALUE` */
export function hasMark(comparison: Comparison, value: number, mask: number = MARK_MASK): Part {
  return concatAll([meta(Meta.mark), bitwise(u32(mask), u32(0)), compare(comparison, u32(value))]);
}

/** `meta mark set meta mark & 0x00ffffff | VALUE` */
export function setMark(value: number): Part {
  const store = expression("meta", be(2, Meta.mark), be(3, 1));
  return concatAll([meta(Meta.mark), bitwise(u32(~MARK_MASK), u32(value)), store]);
}

/** `fib daddr . mark oifname "lisp0"`: the link that the packet would be routed to. */
export function isRoutedTo(name: string): Part {
  const lookup = expression("fib", be(1, 1), be(2, 2), be(3, 0x6));
  return concatAll([lookup, compare("==", paddedName(name))]);
}

/** `fib saddr type local` or `fib daddr type local` */
export function isLocal(end: End): Part {
  const lookup = expression("fib", be(1, 1), be(2, 3), be(3, end === "source" ? 0x1 : 0x2));
  return concatAll([lookup, compare("==", u32(2))]);
}

/** `ct status & MASK == VALUE` */
export function hasStatus(mask: number, comparison: Comparison, value: number): Part {
  const load = expression("ct", be(1, 1), be(2, 2));
  return concatAll([load, bitwise(u32(mask), u32(0)), compare(comparison, u32(value))]);
}

/** `ct direction original` */
export function isDirection(direction: number): Part {
  return concatAll([expression("ct", be(1, 1), be(2, 1)), compare("==", Uint8Array.of(direction))]);
}

/** `ct reply ip daddr`, for a packet in `direction`: the source that NAT gives the packet. */
export function sourceAfterNat(family: Family, direction: number): Part {
  const key = be(2, TRACKED_SOURCE[family] + 1);
  return expression("ct", be(1, 1), key, attribute(3, Uint8Array.of(1 - direction)));
}

/** Loads a constant. */
export function constant(value: Uint8Array): Part {
  return expression("immediate", be(1, 1), nest(2, attribute(1, value)));
}

/** `snat to` the address that was loaded last. */
export function translateSource(family: Family): Part {
  return expression("nat", be(1, 0), be(2, TableFamily[family]), be(3, 1));
}

/** `limit rate RATE/second` */
export function limit(perSecond: number): Part {
  const wide = (type: number, value: number): Uint8Array =>
    attribute(type, u32(0), u32(value).reverse());
  return expression("limit", wide(1, perSecond), wide(2, 1), be(3, perSecond / 10), be(4, 0));
}

/** `log group GROUP` */
export function log(group: number): Part {
  return expression("log", attribute(1, Uint8Array.of(group >>> 8, group)));
}

/**
 * `queue num NUMBER bypass`. It is the NFQUEUE target of iptables-nft, which more kernels have than
 * the expression of nftables. With `bypass`, packets go on if no program has the queue.
 */
export function queue(number: number): Part {
  const info = Uint8Array.of(number, number >>> 8, 1, 0, 1, 0, 0, 0);
  return expression("target", text(1, "NFQUEUE"), be(2, 3), attribute(3, info));
}

function meta(key: number): Part {
  return expression("meta", be(1, 1), be(2, key));
}

function payload(header: number, offset: number, length: number, register = 1): Part {
  return expression("payload", be(1, register), be(2, header), be(3, offset), be(4, length));
}

function bitwise(mask: Uint8Array, xor: Uint8Array): Part {
  const values = [nest(4, attribute(1, mask)), nest(5, attribute(1, xor))];
  return expression("bitwise", be(1, 1), be(2, 1), be(3, mask.length), ...values);
}

function verdict(code: number, ...chain: Uint8Array[]): Part {
  return expression("immediate", be(1, 0), nest(2, nest(2, be(1, code), ...chain)));
}

function expression(name: string, ...attributes: Uint8Array[]): Part {
  return nest(1, text(1, name), nest(2, ...attributes));
}
