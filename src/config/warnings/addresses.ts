/** Addresses that are valid, but lead nowhere. */

import { type Address, isAmong, isLinkLocal, isLoopback } from "../../wire/address.ts";
import { UNUSABLE_PRIORITY } from "../../wire/locators.ts";
import { isReserved } from "../name-lookup.ts";
import type { Config } from "../schema.ts";

type Warnings = Generator<string, void>;

export function* addressWarnings(config: Config): Warnings {
  yield* ownAddresses(config);
  yield* narrowScopes(config);
}

/** Addresses that do no harm, or that NAT may explain. */
export function* addressAdvice(config: Config): Warnings {
  const { resolvers, rloc } = config;
  const seen = new Set<string>();
  for (const [index, { address, port = config.control_port, filters }] of resolvers.entries()) {
    const key = `${address} ${port} ${filters}`;
    if (seen.has(key)) {
      yield `resolvers[${index}].address: ${address} is listed twice; remove one entry`;
    }
    seen.add(key);
  }
  if (isNoLocator(config)) {
    yield `database: no locator is this router's rloc with a priority below 255, so other sites do not send to it; add { address = "${
      rloc[0]
    }" }, unless NAT gives it another address`;
  }
}

/** Whether the agent is a router, and yet none of its site's usable locators. */
export function isNoLocator({ database, tun, rloc, service_address }: Config): boolean {
  const own = [...rloc, ...service_address];
  return tun !== undefined && database.length > 0 &&
    !database.some(({ locators }) =>
      locators.some(({ address, priority }) =>
        priority < UNUSABLE_PRIORITY && isAmong(own, address)
      )
    );
}

/**
 * Warns of the agent's own addresses where another machine's belong. `checks.ts` has the fatal
 * cases.
 */
function* ownAddresses(config: Config): Warnings {
  const { rloc, service_address, control_port, server, peers } = config;
  const nameOf = (address: Address | string): string | undefined => {
    if (typeof address === "string") return undefined;
    if (isAmong(rloc, address)) return "rloc";
    return isAmong(service_address, address) ? "service_address" : undefined;
  };
  const lists = [
    ["resolvers", "no request is answered", "Map-Resolver"],
    ["map_servers", "nothing is registered", "Map-Server"],
  ] as const;
  for (const [list, outcome, what] of server ? [] : lists) {
    for (const [index, { address, port = control_port }] of config[list].entries()) {
      // On another port, the same address may be another program.
      const own = port === control_port && nameOf(address);
      if (!own) continue;
      yield `${list}[${index}].address: ${address} is this agent's own ${own}, and there is no [server], so ${outcome} there; name the ${what}'s address, or add [server]`;
    }
  }
  // The own RLOC among others does no harm, so that one list can serve every agent of a domain.
  const onlyOwn = (all: Address[] = []): boolean =>
    all.length > 0 && all.every((each) => isAmong(rloc, each));
  if (onlyOwn(peers?.static)) {
    yield "peers.static: lists only this agent's own rloc; list the other agents";
  }
  if (onlyOwn(server?.siblings)) {
    yield "server.siblings: lists only this agent's own rloc; list the other Map-Servers";
  }
  for (const [index, address] of server?.siblings.entries() ?? []) {
    if (!isAmong(service_address, address)) continue;
    yield `server.siblings[${index}]: ${address} is this agent's own service_address; name the other Map-Server's rloc`;
  }
}

function* narrowScopes(config: Config): Warnings {
  const { rloc, service_address, database, server } = config;
  const linkLocal = (where: string, address: Address): string =>
    `${where}: ${address} is link-local, so no router passes packets to it; use an address that the other sites can reach`;
  for (const address of rloc.filter(isLinkLocal)) yield linkLocal("rloc", address);
  for (const address of service_address.filter(isLinkLocal)) {
    yield linkLocal("service_address", address);
  }
  const lists = {
    "database": database.map(({ locators }) => locators.map(({ address }) => address)).entries(),
    "server.mappings": server?.mappings.linkLocal ?? [],
  };
  for (const [name, entries] of Object.entries(lists)) {
    for (const [index, addresses] of entries) {
      const found = addresses.find((each) => isLinkLocal(each) && !isAmong(rloc, each));
      if (found) yield linkLocal(`${name}[${index}].locators`, found);
    }
  }
  if (!rloc.every(isLoopback)) return;
  const remote = [
    ...[...config.resolvers, ...config.map_servers].map(({ address }) => address),
    ...config.xtr?.addresses ?? [],
    ...config.peers?.static ?? [],
    ...server?.siblings ?? [],
  ].find((each) => typeof each !== "string" && !isLoopback(each) && !isReserved(each));
  if (remote) {
    yield `rloc: ${
      rloc[0]
    } is a loopback address, from which ${remote} cannot be reached; use an address of the link that leads there`;
  }
}
