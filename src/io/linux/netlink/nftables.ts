/** The framing of nftables messages (linux/netfilter/nf_tables.h). */

import { int32At } from "../../../wire/address.ts";
import { cString } from "../libc.ts";
import { attribute, requestOf, u32 } from "./netlink.ts";

export const NFTABLES = 10;

export const Message = {
  newTable: 0,
  getTable: 1,
  deleteTable: 2,
  newChain: 3,
  getChain: 4,
  newRule: 6,
  getRule: 7,
  deleteRule: 8,
  newSet: 9,
  getSet: 10,
  newElements: 12,
  getElements: 13,
  deleteElements: 14,
  getGeneration: 16,
} as const;

/** NFPROTO_*: what a table is for. */
export const TableFamily = { any: 0, inet: 1, 4: 2, 6: 10 } as const;

export const Hook = { prerouting: 0, input: 1, forward: 2, output: 3, postrouting: 4 } as const;

export const Meta = {
  protocol: 1,
  mark: 3,
  iif: 4,
  oif: 5,
  iifname: 6,
  oifname: 7,
  nfproto: 15,
  l4proto: 16,
  iifkind: 26,
  oifkind: 27,
} as const;

const NAME_SIZE = 16;

/** NLA_F_NESTED */
const NESTED = 0x8000;

export function nftRequest(
  family: number,
  type: number,
  flags: number,
  ...attributes: Uint8Array[]
): Uint8Array {
  return requestOf(NFTABLES << 8 | type, flags, Uint8Array.of(family, 0, 0, 0), ...attributes);
}

export function text(type: number, value: string): Uint8Array {
  return attribute(type, cString(value));
}

/** The numbers of nftables are big-endian. */
export function be(type: number, value: number): Uint8Array {
  return attribute(type, u32(value).reverse());
}

/** An attribute that holds others. */
export function nest(type: number, ...attributes: Uint8Array[]): Uint8Array {
  return attribute(type | NESTED, ...attributes);
}

/** The reverse of `be`, with a sign. A missing attribute counts as 0. */
export function numberIn(bytes: Uint8Array | undefined): number {
  return bytes ? int32At(bytes, 0) : 0;
}

/** A link's name, as a register holds it. */
export function paddedName(link: string): Uint8Array {
  const padded = new Uint8Array(NAME_SIZE);
  padded.set(cString(link));
  return padded;
}
