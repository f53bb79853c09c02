/** What `init` has been asked for: its flags, checked against each other and against the role. */

import { resolve } from "node:path";
import { listenAddress, parseHost, parseUnicast } from "../../../config/fields.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { endpoint, parsePrefix, quote, TextError } from "../../../wire/text.ts";

export type Role = "sidecar" | "router" | "map-server";

export interface InitOptions {
  readonly role?: Role;
  readonly rloc?: string[];
  readonly xtr?: string[];
  readonly resolver?: string[];
  readonly proxyEtr?: string[];
  readonly peer?: string[];
  readonly eid?: string[];
  readonly overlay?: string[];
  readonly mapServer?: string[];
  readonly site?: string[];
  readonly sibling?: string[];
  readonly bulkAllow?: string[];
  readonly keyFile?: string;
  readonly stateDir?: string;
  readonly controlSocket?: string;
  readonly metrics?: string;
  readonly force?: boolean;
}

/** Each value is spelled as the config has it, and no list has one twice. */
export interface Setup {
  readonly role: Role;
  readonly rlocs: string[];
  readonly xtrs: string[];
  readonly resolvers: string[];
  readonly proxyEtrs: string[];
  readonly peers: string[];
  readonly eids: string[];
  readonly overlay: string[];
  readonly mapServers: string[];
  /** The prefixes of each site, by the site's name. */
  readonly sites: Map<string, string[]>;
  readonly siblings: string[];
  readonly bulkAllow: string[];
  readonly stateDir?: string;
  readonly controlSocket?: string;
  readonly metrics?: string;
}

type Flag = keyof InitOptions;

interface RoleFlags {
  readonly title: string;
  /** The role's own flags, besides those that every role takes. */
  readonly takes: Flag[];
  readonly requires: Flag[];
  readonly example?: string;
}

/** Without --role, the role is that of the first flag that only one role takes, or else sidecar. */
export const ROLES: Record<Role, RoleFlags> = {
  "sidecar": { title: "sidecar", takes: ["xtr", "resolver", "proxyEtr", "peer"], requires: [] },
  "router": {
    title: "router",
    takes: ["eid", "overlay", "mapServer", "resolver", "proxyEtr", "peer"],
    requires: ["rloc", "eid", "mapServer"],
    example: "--rloc 192.0.2.11 --eid 198.51.100.0/24 --map-server 192.0.2.1",
  },
  "map-server": {
    title: "Map-Server",
    takes: ["site", "sibling", "bulkAllow"],
    requires: ["rloc", "site"],
    example: "--rloc 192.0.2.1 --site paris=198.51.100.0/24",
  },
};

/** NAME=PREFIXES. The name must be fit for a file, as it names the site's key file too. */
const SITE = /^(\w[\w.-]{0,63})=(.+)$/;

/** RFC 1918 and RFC 4193. */
const PRIVATE_RANGES = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"];

/** Throws a `TextError`. */
export function setupOf(options: InitOptions): Setup {
  const all = (flag: Flag, parse: (text: string) => unknown = parseUnicast): string[] =>
    valuesOf(flag, options[flag] as string[] | undefined, parse);
  const role = roleOf(options);
  const [xtrs, proxyEtrs, peers] = [all("xtr"), all("proxyEtr"), all("peer")];
  const [resolvers, mapServers] = [all("resolver", parseHost), all("mapServer", parseHost)];
  const eids = all("eid", parsePrefix);
  const ipv6 = [...xtrs, ...resolvers, ...proxyEtrs, ...peers].some((each) => each.includes(":"));
  return {
    role,
    rlocs: options.rloc ? all("rloc") : ["127.0.0.1", ...ipv6 ? ["::1"] : []],
    xtrs,
    resolvers: options.resolver ? resolvers : mapServers,
    proxyEtrs,
    peers,
    eids,
    // A Proxy-ETR gets the traffic for the Internet only while no overlay is declared.
    overlay: options.overlay || options.proxyEtr
      ? all("overlay", parsePrefix)
      : privateOverlayFor(eids) ?? [],
    mapServers,
    sites: sitesOf(options.site),
    siblings: all("sibling"),
    bulkAllow: all("bulkAllow", parsePrefix),
    stateDir: options.stateDir && resolve(options.stateDir),
    controlSocket: options.controlSocket && resolve(options.controlSocket),
    metrics: options.metrics && valuesOf("metrics", [options.metrics], parseListener)[0],
  };
}

/**
 * The private ranges of the families of `eids`, if all of those lie in them. The Internet has no
 * such address, so fencing the ranges costs nothing.
 */
export function privateOverlayFor(eids: readonly string[]): string[] | undefined {
  const prefixes = eids.map((each) => parsePrefix(each));
  const ranges = PRIVATE_RANGES.map((each) => parsePrefix(each))
    .filter((range) => prefixes.some(({ family }) => family === range.family));
  const isPrivate = (eid: Prefix): boolean =>
    ranges.some((range) => range.length <= eid.length && range.holds(eid));
  return prefixes.every(isPrivate) ? ranges.map(String) : undefined;
}

function roleOf(options: InitOptions): Role {
  const roles = Object.keys(ROLES) as Role[];
  const takers = (flag: Flag): Role[] => roles.filter((each) => ROLES[each].takes.includes(flag));
  const given = (Object.keys(options) as Flag[]).filter((flag) => takers(flag).length > 0);
  const telling = given.find((flag) => takers(flag).length === 1);
  const role = options.role ?? (telling ? takers(telling)[0] : "sidecar");
  const { title, takes, requires, example } = ROLES[role];
  const stray = given.find((flag) => !takes.includes(flag));
  if (stray) {
    const owners = takers(stray).map((each) => ROLES[each].title).join(" or a ");
    const reason = options.role ? `--role ${role}` : flagName(telling!);
    throw new TextError(
      `${
        flagName(stray)
      } is for a ${owners}, but ${reason} asks for a ${title}; remove one of the two`,
    );
  }
  const missing = requires.filter((flag) => options[flag] === undefined).map(flagName);
  if (missing.length === 0) return role;
  throw new TextError(
    `a ${title} needs ${missing.join(" and ")}, as in: itr-agent init --role ${role} ${example}`,
  );
}

function flagName(flag: Flag): string {
  return `--${flag.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

function valuesOf(flag: Flag, given: string[] = [], parse: (text: string) => unknown): string[] {
  try {
    return [...new Set(given.flatMap((each) => each.split(",")).map((each) => `${parse(each)}`))];
  } catch (error) {
    throw error instanceof TextError ? new TextError(`${flagName(flag)}: ${error.message}`) : error;
  }
}

function sitesOf(given: string[] = []): Map<string, string[]> {
  const sites = new Map<string, string[]>();
  for (const text of given) {
    const [, name, prefixes] = SITE.exec(text.trim()) ?? [];
    if (!name) {
      throw new TextError(
        `--site: ${
          quote(text)
        } is not like paris=198.51.100.0/24, with a name of letters and digits`,
      );
    }
    sites.set(name, valuesOf("site", [...sites.get(name) ?? [], prefixes], parsePrefix));
  }
  return sites;
}

function parseListener(text: string): string {
  const { data, error } = listenAddress.safeParse(text);
  if (error) throw new TextError(error.issues[0].message);
  return endpoint(data.address, data.port);
}
