/** What is wrong, or probably unintended, across the keys of a config. */

import { counted } from "../host/counts.ts";
import { PrefixMap } from "../table/prefix-map.ts";
import { PrefixTable } from "../table/prefix-table.ts";
import { type Address, isAmong, ofFamily } from "../wire/address.ts";
import { quote } from "../wire/text.ts";
import { keySources } from "./load.ts";
import { inInstance, instanceProblem, mappingProblems } from "./mappings.ts";
import type { Config, ServerConfig } from "./schema.ts";
import { tunProblems } from "./tun.ts";
import { addressAdvice, addressWarnings } from "./warnings/addresses.ts";
import { exampleKeyWarnings, exposureWarnings } from "./warnings/keys.ts";
import { roleAdvice, roleWarnings } from "./warnings/roles.ts";

type Problems = Generator<string, void>;

/** The kernel's limit for a TCP-MD5 or TCP-AO key. */
const MAX_TCP_KEY = 80;

/**
 * The limit for each kind of warning, since a generated config may have one flaw in every entry.
 */
const MAX_WARNINGS = 20;

/** Mistakes, each as "key: what to do". */
export function* problemsOf(config: Config): Problems {
  yield* addressProblems(config);
  yield* keyProblems(config);
  const seen = new PrefixTable();
  for (const [index, entry] of config.database.entries()) {
    yield* mappingProblems("database", index, entry, seen);
  }
  const { peers, server, tun } = config;
  if (server) yield* serverProblems(server);
  if (config.control_port === config.data_port) yield "data_port: must differ from control_port";
  if (peers && peers.dead_after < 2 * peers.probe_interval) {
    yield "peers.dead_after: must be at least twice peers.probe_interval";
  }
  if (tun) yield* tunProblems(tun, config.database);
  for (const [index, entry] of config.map_servers.entries()) {
    const where = `map_servers[${index}]`;
    if (entry.member_of.length > 0 && !entry.membership) {
      yield `${where}.member_of: needs membership = true`;
    }
  }
  if (config.etr.decapsulation_filter && !config.map_servers.some((each) => each.membership)) {
    yield "etr.decapsulation_filter: needs a [[map_servers]] entry with membership = true";
  }
}

type Warner = (config: Config) => Problems;

/** Traffic cannot flow as meant. */
export const TRAFFIC_WARNINGS: readonly Warner[] = [roleWarnings, addressWarnings];
/** Settings that are probably unintended, though a sound set-up may have them. */
export const ADVICE_WARNINGS: readonly Warner[] = [roleAdvice, addressAdvice];
/** Traffic flows, but a key is no secret. */
export const KEY_WARNINGS: readonly Warner[] = [exampleKeyWarnings, exposureWarnings];

/** Settings that work, but probably not as meant, each as "key: what is wrong; what to do". */
export function* warningsOf(
  config: Config,
  kinds: readonly Warner[] = [...TRAFFIC_WARNINGS, ...ADVICE_WARNINGS, ...KEY_WARNINGS],
): Problems {
  for (const kind of kinds) {
    let seen = 0;
    for (const warning of kind(config)) if (seen++ < MAX_WARNINGS) yield warning;
    if (seen > MAX_WARNINGS) {
      yield `and ${
        counted(seen - MAX_WARNINGS, "more warning")
      } of that kind; mend those above, and check again`;
    }
  }
}

function* addressProblems(config: Config): Problems {
  const named = (key: string, all: readonly Address[] = []): [string, Address][] =>
    all.map((address, index) => [key.replace("#", `${index}`), address]);
  const addresses = (all: readonly { address: unknown }[]): Address[] =>
    all.map(({ address }) => address as Address);
  const others = [
    ...named("proxy_etrs[#]", config.proxy_etrs),
    ...named("xtr.addresses[#]", config.xtr?.addresses),
  ];
  const mapServers = named("map_servers[#].address", addresses(config.map_servers));
  const targets = [
    ...others,
    ...mapServers,
    ...named("resolvers[#].address", addresses(config.resolvers)),
    ...named("peers.static[#]", config.peers?.static),
    ...named("server.siblings[#]", config.server?.siblings),
  ];
  for (const [where, address] of targets) {
    if (ofFamily(config.rloc, address.family)) continue;
    yield `${where}: ${address} cannot be reached; add an IPv${address.family} address to rloc`;
  }
  for (const [where, address] of others) {
    if (isAmong(config.rloc, address)) {
      yield `${where}: ${address} is this agent's rloc; the agent needs an address of its own`;
    }
  }
  yield* serviceProblems(config, [...others, ...named("peers.static[#]", config.peers?.static)]);
  for (const [index, [where, address]] of mapServers.entries()) {
    if (mapServers.findIndex(([, other]) => other.equals(address)) < index) {
      yield `${where}: ${address} is listed twice; remove one entry`;
    }
  }
}

/** `others` are addresses that must be another machine's, with their keys. */
function* serviceProblems(
  { service_address, rloc }: Config,
  others: [string, Address][],
): Problems {
  for (const [index, address] of service_address.entries()) {
    const clash = others.find(([, other]) => other.equals(address));
    if (isAmong(rloc, address)) {
      yield `service_address: ${address} is the rloc too; each agent keeps an rloc of its own`;
    } else if (isAmong(service_address.slice(0, index), address)) {
      yield `service_address: ${address} is listed twice; remove one`;
    } else if (!ofFamily(rloc, address.family)) {
      yield `service_address: ${address} needs an IPv${address.family} address in rloc`;
    } else if (clash) {
      yield `${clash[0]}: ${address} is this agent's service_address; name another machine's own`;
    }
  }
}

function* keyProblems(config: Config): Problems {
  for (const [index, { subscribe, key }] of config.resolvers.entries()) {
    if (subscribe && key === undefined) {
      yield `resolvers[${index}].key: is missing, and subscribe needs it; set key or key_file`;
    }
  }
  for (const [where, { key }] of keySources(config)) {
    if (key === undefined && !/^(server\.members|resolvers)/.test(where)) {
      yield `${where}.key: is missing; set key or key_file`;
    } else if (where.startsWith("tcp_auth") && new TextEncoder().encode(key).length > MAX_TCP_KEY) {
      yield `${where}.key: is too long; the kernel takes ${MAX_TCP_KEY} bytes`;
    }
  }
}

function* serverProblems(
  { sites, mappings, max_registrations, subscribers }: ServerConfig,
): Problems {
  yield* mappings.problems;
  if (mappings.length > max_registrations) {
    yield `server.max_registrations: raise it to hold the ${
      counted(mappings.length, "static mapping")
    }`;
  }
  const networks = new PrefixTable();
  for (const [index, { addresses }] of subscribers.entries()) {
    const where = `server.subscribers[${index}].addresses`;
    if (addresses.length === 0) yield `${where}: list the addresses or networks that may subscribe`;
    for (const network of addresses) {
      if (network.instance !== 0) {
        yield `${where}: ${network} names an instance, but these are RLOCs; remove it`;
      } else if (networks.find(network) >= 0) {
        yield `${where}: ${network} is listed twice; remove one`;
      }
      networks.insert(network);
    }
  }
  const names = new Set<string>();
  const owners = new PrefixMap<string>();
  for (const [index, { name, prefixes, instance }] of sites.entries()) {
    const where = `server.sites[${index}]`;
    if (names.has(name)) yield `${where}.name: ${quote(name)} is used twice; rename one site`;
    names.add(name);
    if (prefixes.length === 0) yield `${where}.prefixes: list what the site may register`;
    for (const [at, listed] of prefixes.entries()) {
      const mismatch = instanceProblem(listed, instance);
      if (mismatch) yield `${where}.prefixes[${at}]: ${mismatch}`;
      const prefix = inInstance(listed, instance);
      const owner = owners.get(prefix);
      if (owner) {
        yield `${where}.prefixes[${at}]: ${prefix} already belongs to ${quote(owner)}; remove one`;
      }
      owners.set(prefix, name);
    }
  }
}
