/** Looks up the host names of resolvers and Map-Servers, and picks an address among the answers. */

import { codeOf, wordsFor } from "../io/system-error.ts";
import { type Address, compareAddresses, isUnicast } from "../wire/address.ts";
import { parseAddress, quote, TextError } from "../wire/text.ts";

/** The addresses of a host name. */
export type NameLookup = (name: string) => Promise<string[]>;

const LOOKUP_PROBLEMS: Record<string, string> = {
  ENOTFOUND: "there is no such name",
  EAI_NONAME: "there is no such name",
  EAI_NODATA: "it has no address",
  EAI_AGAIN: "the name service does not answer",
  UNKNOWN: "the name service has failed",
};

/** The one address of `host`, in the first family of `rlocs` that it has any in. */
export async function addressOf(
  host: Address | string,
  rlocs: readonly Address[],
  lookup: NameLookup = systemLookup,
): Promise<Address> {
  if (typeof host !== "string") return host;
  const found = await lookup(host).catch((error) => {
    const why = lookupProblem(error);
    throw new TextError(`cannot look up ${quote(host)} (${why}); write its IP address`);
  });
  const usable = usableAmong(found, rlocs);
  if (usable.length === 1) return usable[0];
  if (usable.length > 1) {
    throw new TextError(`${quote(host)} has several addresses (${usable.join(", ")}); write one`);
  }
  throw new TextError(`${quote(host)} has no address in the family of rloc; write an IP address`);
}

/** The usable addresses of `found`, lowest first, in the first family of `rlocs` that has any. */
export function usableAmong(found: readonly string[], rlocs: readonly Address[]): Address[] {
  const addresses = [...new Set(found)].flatMap((text) => {
    try {
      return parseAddress(`${text}`);
    } catch {
      return [];
    }
  }).filter((each) => isUnicast(each) && !isReserved(each)).sort(compareAddresses);
  const first = rlocs.find((rloc) => addresses.some(({ family }) => family === rloc.family));
  return addresses.filter(({ family }) => family === first?.family);
}

/** Whether the address is in 0.0.0.0/16 or ::/16, where no host is. ::1 does not count. */
export function isReserved({ w0 }: Address): boolean {
  return w0 > 0 && w0 < 1 << 16;
}

/** Why getaddrinfo(3) has failed. */
export function lookupProblem(error: unknown): string {
  return LOOKUP_PROBLEMS[codeOf(error)] ?? wordsFor(codeOf(error)) ?? LOOKUP_PROBLEMS.UNKNOWN;
}

export async function systemLookup(name: string): Promise<string[]> {
  const { lookup } = await import("node:dns/promises");
  return (await lookup(name, { all: true })).map(({ address }) => address);
}
