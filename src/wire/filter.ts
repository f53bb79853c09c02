/** The text of Map-Bulk filters (bulk draft, section 3.1). */

import { formatBits } from "./address.ts";
import { Prefix } from "./prefix.ts";
import { parsePrefix, printable, TextError } from "./text.ts";

export const ANY_FILTER = "0";

/** Asks a source to keep the transaction open and stream its changes. */
export const FOLLOW_FILTER = "+follow";

/** Asks a peer for lifetimes in seconds, and so also for entries that are stale or nearly so. */
export const EXACT_FILTER = "+exact";

export type Filter =
  | { readonly kind: "any" | "follow" | "exact" }
  | { readonly kind: "prefix"; readonly prefix: Prefix }
  | { readonly kind: "as"; readonly number: number }
  | { readonly kind: "name"; readonly name: string }
  | { readonly kind: "bad"; readonly why: string };

const strict = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function decodeFilter(bytes: Uint8Array): Filter {
  let text: string;
  try {
    text = strict.decode(bytes);
  } catch {
    return { kind: "bad", why: "a filter must be UTF-8" };
  }
  return parseFilter(text);
}

export function parseFilter(text: string): Filter {
  if (text === ANY_FILTER || text === "" || text === "\0") return { kind: "any" };
  if (text === FOLLOW_FILTER) return { kind: "follow" };
  if (text === EXACT_FILTER) return { kind: "exact" };
  if (new TextEncoder().encode(text).length > 255) {
    return { kind: "bad", why: "a filter has 255 bytes at most" };
  }
  const digits = /^(?:AS)?(\d+)$/i.exec(text)?.[1];
  if (digits !== undefined) {
    return Number(digits) <= 0xffffffff
      ? { kind: "as", number: Number(digits) }
      : { kind: "bad", why: `AS number ${digits} exceeds 32 bits` };
  }
  // Text that looks like an address is parsed as one, so that a typing error is reported.
  if (!/^(\[\d+\])?(\d+\.[\d.]+|[\da-f]*:[\da-f:.]*:[\da-f:.]*)(\/.*)?$/i.test(text)) {
    return { kind: "name", name: text };
  }
  try {
    return { kind: "prefix", prefix: unmapped(parsePrefix(text)) };
  } catch (error) {
    if (error instanceof TextError) return { kind: "bad", why: error.message };
    throw error;
  }
}

/** The bytes for a filter that a person wrote. The draft wants IPv4 prefixes IPv4-mapped. */
export function encodeFilter(text: string): Uint8Array {
  const filter = parseFilter(text);
  if (filter.kind !== "prefix") return new TextEncoder().encode(text);
  const { prefix } = filter;
  const instance = prefix.instance === 0 ? "" : `[${prefix.instance}]`;
  const cidr = prefix.family === 4
    ? `::ffff:${formatBits(prefix)}/${96 + prefix.length}`
    : prefix.cidr;
  return new TextEncoder().encode(instance + cidr);
}

/** A filter from the wire, safe to print. */
export function describeFilter(bytes: Uint8Array): string {
  return printable(new TextDecoder().decode(bytes));
}

function unmapped(prefix: Prefix): Prefix {
  const { instance, family, length, w0, w1, w2, w3 } = prefix;
  const mapped = family === 6 && length >= 96 && (w0 | w1) === 0 && w2 === 0xffff;
  return mapped ? new Prefix(instance, 4, length - 96, w3) : prefix;
}
