/** The kinds of values in a config file, each with an error that says what is expected. */

import { z } from "zod";
import { type Address, isMulticast, isUnicast } from "../wire/address.ts";
import { MAX_DATA_INSTANCE } from "../wire/data-header.ts";
import { parseFilter } from "../wire/filter.ts";
import type { Prefix } from "../wire/prefix.ts";
import { parseAddress, parsePrefix, quote, TextError } from "../wire/text.ts";
import { UNDECODABLE } from "./errors.ts";

const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

const NOT_UTF8 = "has characters that are not UTF-8; save the file as UTF-8";

/** The message does not show the value, since a misplaced value may be a key. */
function expecting(what: string): { error: (issue: { input?: unknown }) => string } {
  return {
    error: ({ input }) => `${input === undefined ? "is missing; expected" : "expected"} ${what}`,
  };
}

/** A string that `parse` turns into a value, or refuses with a `TextError`. */
function parsed<T>(what: string, parse: (text: string) => T): z.ZodType<T, string> {
  return z.string(expecting(what)).transform((text, context) => {
    try {
      if (text.includes(UNDECODABLE)) throw new TextError(NOT_UTF8);
      return parse(text);
    } catch (error) {
      if (!(error instanceof TextError)) throw error;
      context.issues.push({ code: "custom", message: error.message, input: text });
      return z.NEVER;
    }
  });
}

/** A table in which an unknown key is an error. */
export function section<S extends z.ZodRawShape>(shape: S): z.ZodObject<S, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? issue.keys.map((key) => remedyForUnknown(key, Object.keys(shape))).join("\n")
        : "expected a table, with its name in single brackets or its keys in braces",
  });
}

export function list<T extends z.ZodType>(item: T): z.ZodPrefault<z.ZodArray<T>> {
  return z.array(item, expecting("a list in square brackets")).prefault([]);
}

/** An array of tables. */
export function sections<T extends z.ZodType>(item: T): z.ZodPrefault<z.ZodArray<T>> {
  return z.array(item, expecting("a list of tables, each with its name in [[double brackets]]"))
    .prefault([]);
}

const MAX_ADDRESSES = 64;
const MAX_RLOCS = 8;

/** One address, or a list of them. */
export function oneOrMore(item: z.ZodType<Address, string>): z.ZodPrefault<z.ZodType<Address[]>> {
  const schema: z.ZodType<Address[]> = z.preprocess(
    (value) => typeof value === "string" ? [value] : value,
    z.array(item, expecting('an IP address in quotes, such as "192.0.2.100", or a list of them'))
      .max(MAX_ADDRESSES, `expected ${MAX_ADDRESSES} addresses at most`),
  );
  return schema.prefault([]);
}

/** One address, or a list of different ones. */
export function distinctAddresses(item: z.ZodType<Address, string>): z.ZodType<Address[]> {
  return z.preprocess(
    (value) => typeof value === "string" ? [value] : value,
    z.array(item, expecting('an IP address in quotes, such as "192.0.2.11"'))
      .min(1, "expected one address, or a list of them")
      .max(MAX_RLOCS, `expected ${MAX_RLOCS} addresses at most`)
      .refine(
        (all) => new Set(all.map(({ key }) => key)).size === all.length,
        "an address is listed twice; remove one",
      ),
  );
}

/** One value, or a list with one for each address family. */
export function perFamily(item: z.ZodType<Address, string>): z.ZodType<Address[]> {
  const distinct = (all: Address[]): boolean =>
    all.length > 0 && new Set(all.map(({ family }) => family)).size === all.length;
  return z.preprocess(
    (value) => typeof value === "string" ? [value] : value,
    z.array(item, expecting('an IP address in quotes, such as "192.0.2.11"'))
      .refine(distinct, "expected one address, or one IPv4 and one IPv6 address"),
  );
}

export const bool: z.ZodBoolean = z.boolean(expecting("true or false, without quotes"));

export function integer(min: number, max: number): z.ZodNumber {
  const expected = expecting(`a whole number from ${min} to ${max}, without quotes`);
  return z.number(expected).refine((n) => Number.isInteger(n) && n >= min && n <= max, expected);
}

export const byte: z.ZodNumber = integer(0, 255);
export const port: z.ZodNumber = integer(1, 65_535);
export const instance: z.ZodNumber = integer(0, MAX_DATA_INSTANCE);

export const wideInteger: z.ZodType<bigint> = z.custom<number | bigint>(
  (value) => (typeof value === "bigint" || Number.isInteger(value)) && (value as number) >= 0,
  expecting("a whole number, 0 or more, without quotes"),
).transform(BigInt);

export function choice<const T extends string>(...values: T[]): z.ZodType<T, string> {
  const what = `one of ${values.map(quote).join(", ")}`;
  return parsed(what, (text) => {
    const value = values.find((each) => each === text.trim().toLowerCase());
    if (value === undefined) throw new TextError(`${quote(text)} is not ${what}`);
    return value;
  });
}

/** Milliseconds, from text such as "1h" or "1m30s". */
export function parseDuration(text: string): number {
  const compact = text.replace(/\s+/g, "").toLowerCase();
  if (compact === "0") return 0;
  if (!/^(\d+(\.\d+)?(ms|s|m|h|d))+$/.test(compact)) {
    throw new TextError(`${quote(text)} is not a duration such as "200ms", "30s", "5m" or "1h"`);
  }
  return [...compact.matchAll(/([\d.]+)(ms|.)/g)]
    .reduce((sum, [, number, unit]) => sum + Number(number) * UNITS[unit], 0);
}

export function duration(least: string, most = "365d"): z.ZodType<number, string> {
  const [min, max] = [least, most].map(parseDuration);
  // The entries of a long list mostly have the same duration, so the last one is remembered.
  let last = { text: least, value: min };
  return parsed('a duration with its unit, in quotes, such as "30s"', (text) => {
    const { value } = text === last.text ? last : last = { text, value: parseDuration(text) };
    if (value >= min && value <= max) return value;
    throw new TextError(`${quote(text)} is out of range; use ${least} to ${most}`);
  });
}

export function parseUnicast(text: string): Address {
  const address = parseAddress(text);
  if (isUnicast(address)) return address;
  throw new TextError(`${quote(text)} is not a unicast address; name one interface's address`);
}

export const address: z.ZodType<Address, string> = parsed("an IP address in quotes", parseUnicast);

export const group: z.ZodType<Address, string> = parsed("a multicast group in quotes", (text) => {
  const address = parseAddress(text);
  if (isMulticast(address)) return address;
  throw new TextError(`${quote(text)} is not a multicast group such as 239.255.43.42`);
});

/** An address, or a host name that is still to be looked up. */
export function parseHost(text: string): Address | string {
  const isName = /^([a-z\d_-]+\.)*[a-z][a-z\d-]*\.?$/i.test(text.trim());
  return isName ? text.trim() : parseUnicast(text);
}

export const host: z.ZodType<Address | string, string> = parsed(
  "an IP address or a host name in quotes",
  parseHost,
);

export const prefix: z.ZodType<Prefix, string> = parsed(
  'a prefix in quotes, such as "198.51.100.0/24"',
  parsePrefix,
);

export const filter: z.ZodType<string, string> = parsed(
  'a filter in quotes, such as "0"',
  (text) => {
    const filter = parseFilter(text.trim());
    if (filter.kind === "bad") throw new TextError(filter.why);
    if (filter.kind === "follow" || filter.kind === "exact") {
      throw new TextError(
        "the agent adds this filter by itself where it applies; remove it",
      );
    }
    return text.trim();
  },
);

export function text(pattern: RegExp, what: string): z.ZodType<string, string> {
  return parsed(`${what} in quotes`, (text) => {
    if (pattern.test(text.trim())) return text.trim();
    throw new TextError(`${quote(text)} is not ${what}`);
  });
}

/** Refuses a key that another router would not read as the same bytes. */
export function checkSecret(secret: string): string {
  if (secret.includes(UNDECODABLE)) throw new TextError(`the key ${NOT_UTF8}`);
  if (secret === "") throw new TextError("the key is empty; write a shared secret");
  if (/\n/.test(secret)) throw new TextError("the key has several lines; keep one");
  if (secret !== secret.trim()) {
    throw new TextError("the key starts or ends with a space, which would count; remove it");
  }
  return secret;
}

export const secret: z.ZodType<string, string> = parsed("a key in quotes", checkSecret);

export const listenAddress: z.ZodType<{ address: Address; port: number }, string> = parsed(
  'an address and a port in quotes, such as "127.0.0.1:9342"',
  (text) => {
    const [, ipv6, ipv4, port] = /^(?:\[(.+)\]|([^:]+)):\s*(\d+)$/.exec(text.trim()) ?? [];
    if (!(Number(port) >= 1 && Number(port) <= 65_535)) {
      throw new TextError(`${quote(text)} is not like "127.0.0.1:9342" or "[::1]:9342"`);
    }
    const host = ipv6 ?? ipv4.replace(/^localhost$/i, "127.0.0.1");
    return { address: parseAddress(host), port: Number(port) };
  },
);

function remedyForUnknown(key: string, known: readonly string[]): string {
  const distanceTo = (name: string): number => editDistance(key.trim().toLowerCase(), name);
  const [nearest] = known.toSorted((a, b) => distanceTo(a) - distanceTo(b));
  return distanceTo(nearest) <= Math.max(2, nearest.length / 3)
    ? `unknown key; did you mean ${nearest}?`
    : `unknown key; remove it, or use one of ${known.join(", ")}`;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + Number(a[i] !== b[j])));
    }
    row = next;
  }
  return row[b.length];
}
