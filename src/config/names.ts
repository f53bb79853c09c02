/** The host names of resolvers and Map-Servers, which may be without an address for a while. */

import { Address, isAmong } from "../wire/address.ts";
import { isReserved, usableAmong } from "./name-lookup.ts";
import type { Config } from "./schema.ts";
import { type Settings, settingsOf } from "./settings.ts";

export const NAMED_LISTS = ["resolvers", "map_servers"] as const;
export type NamedList = (typeof NAMED_LISTS)[number];

/** The address that each name stands for. */
export type Addresses = ReadonlyMap<string, Address>;

/** `Addresses` as JSON, for the state file and for the next daemon. */
export type Known = Readonly<Record<string, string[]>>;

export function isInUse({ address }: { address: Address | string }): boolean {
  return typeof address !== "string" && !isReserved(address);
}

export function namesIn(written: Config): string[] {
  const all = NAMED_LISTS.flatMap((list) => written[list].map(({ address }) => address));
  return [...new Set(all.filter((each) => typeof each === "string"))];
}

/**
 * The addresses in `known` that suit `written`. `known` may come from a file, and so hold anything.
 */
export function addressesFrom(written: Config, known: Known): Map<string, Address> {
  return new Map(
    namesIn(written).flatMap((name) => {
      const [address] = usableAmong(Array.isArray(known[name]) ? known[name] : [], written.rloc);
      return address ? [[name, address] as const] : [];
    }),
  );
}

/**
 * `written` with addresses in place of its host names. An entry whose name has no address, or is a
 * Map-Server that is listed already, gets a reserved address as a stand-in. So the roles, the
 * checks and the warnings depend only on the file, whatever the name service says.
 */
export function withAddresses(written: Config, addresses: Addresses): Config {
  const { family } = written.rloc[0];
  const fill = <E extends { address: Address | string }>(entries: E[], distinct: boolean): E[] => {
    const taken = entries.map(({ address }) => address).filter((each) => typeof each !== "string");
    return entries.map((entry, index) => {
      if (typeof entry.address !== "string") return entry;
      let address = addresses.get(entry.address);
      if (!address || distinct && isAmong(taken, address)) address = Address.of(family, index + 1);
      taken.push(address);
      return { ...entry, address };
    });
  };
  return {
    ...written,
    resolvers: fill(written.resolvers, false),
    map_servers: fill(written.map_servers, true),
  };
}

/** As `settingsOf`, for a config from `withAddresses`. No role sees a stand-in. */
export function settingsInUse(file: string, config: Config): Settings {
  const { itr, etr, ...rest } = settingsOf(file, config);
  return {
    ...rest,
    itr: itr && { ...itr, resolvers: itr.resolvers.filter(isInUse) },
    etr: { ...etr, mapServers: etr.mapServers.filter(isInUse) },
  };
}

/** Whether `list` has entries, and none of them can be used. */
export function lacksAll(config: Config, list: NamedList): boolean {
  return config[list].length > 0 && !config[list].some(isInUse);
}
