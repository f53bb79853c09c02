/** Loads a config file: its syntax, its schema, and the key files and host names that it names. */

import { dirname, resolve } from "node:path";
import type { z } from "zod";
import { fileProblemAndRemedy } from "../io/system-error.ts";
import { type Address, isUnicast } from "../wire/address.ts";
import { parseAddress, printable, quote, TextError } from "../wire/text.ts";
import { checkSecret } from "./fields.ts";
import { CONFIG, type Config } from "./schema.ts";
import { ConfigError, decodeText, type FileReader, readToml } from "./text.ts";

/** The addresses of a host name. */
export type NameLookup = (name: string) => Promise<string[]>;

interface KeySource {
  key?: string;
  key_file?: string;
}

/** In the result, paths are absolute, every `key` is filled in and host names are addresses. */
export async function loadConfig(
  file: string,
  lookup: NameLookup = systemLookup,
  read: FileReader = Deno.readFileSync,
): Promise<Config> {
  const config = parseConfig(file, readToml(file, read));
  const inFolder = (path: string): string => resolve(dirname(file), path);
  config.control_socket &&= inFolder(config.control_socket);
  config.state_dir &&= inFolder(config.state_dir);

  const problems: string[] = [];
  const note = (where: string, error: unknown): void => {
    if (!(error instanceof TextError)) throw error;
    problems.push(`${where}: ${error.message}`);
  };
  for (const [where, source] of keySources(config)) {
    if (source.key_file === undefined) continue;
    try {
      if (source.key !== undefined) throw new TextError("key is set too; keep one of the two");
      source.key = readKeyFile(source.key_file = inFolder(source.key_file), read);
    } catch (error) {
      note(`${where}.key_file`, error);
    }
  }
  for (const name of ["resolvers", "map_servers"] as const) {
    for (const [index, entry] of config[name].entries()) {
      try {
        entry.address = await addressOf(entry.address, config.rloc, lookup);
      } catch (error) {
        note(`${name}[${index}].address`, error);
      }
    }
  }
  if (problems.length > 0) throw new ConfigError(file, problems);
  return config;
}

/** Checks parsed TOML against the schema. */
export function parseConfig(file: string, document: unknown): Config {
  const result = CONFIG.safeParse(document);
  if (result.success) return result.data;
  throw new ConfigError(file, result.error.issues.flatMap(describeIssue));
}

/** Every place that takes a key, with its name in messages. */
export function keySources(config: Config): [string, KeySource][] {
  const each = (name: string, entries: readonly KeySource[] = []): [string, KeySource][] =>
    entries.map((entry, index) => [`${name}[${index}]`, entry]);
  const { peers, server } = config;
  return [
    ...peers ? [["peers", peers] as [string, KeySource]] : [],
    ...each("peers.accept_keys", peers?.accept_keys),
    ...each("resolvers", config.resolvers),
    ...each("map_servers", config.map_servers),
    ...each("server.sites", server?.sites),
    ...server?.sites.flatMap((site, i) =>
      each(`server.sites[${i}].accept_keys`, site.accept_keys)
    ) ?? [],
    ...each("server.members", server?.members),
    ...each("server.subscribers", server?.subscribers),
    ...each("tcp_auth", config.tcp_auth),
  ];
}

/** The one address of `host`, in the first family of `rlocs` that it has any in. */
export async function addressOf(
  host: Address | string,
  rlocs: readonly Address[],
  lookup: NameLookup = systemLookup,
): Promise<Address> {
  if (typeof host !== "string") return host;
  const found = await lookup(host).catch((error: NodeJS.ErrnoException) => {
    const why = error.code ?? error.message;
    throw new TextError(`cannot look up ${quote(host)} (${why}); write its IP address`);
  });
  const addresses = [...new Set(found)].map(parseAddress).filter(isUnicast);
  for (const { family } of rlocs) {
    const usable = addresses.filter((address) => address.family === family);
    if (usable.length === 1) return usable[0];
    if (usable.length > 1) {
      throw new TextError(`${quote(host)} has several addresses (${usable.join(", ")}); write one`);
    }
  }
  throw new TextError(`${quote(host)} has no address in the family of rloc; write an IP address`);
}

export async function systemLookup(name: string): Promise<string[]> {
  const { lookup } = await import("node:dns/promises");
  return (await lookup(name, { all: true })).map(({ address }) => address);
}

function readKeyFile(path: string, read: FileReader): string {
  let bytes: Uint8Array;
  try {
    bytes = read(path);
  } catch (error) {
    const why = fileProblemAndRemedy(
      error,
      "check the path, and that the agent's user may read it",
    );
    throw new TextError(`cannot read ${quote(path)}: ${why}`);
  }
  return checkSecret(decodeText(bytes).replace(/\n+$/, ""));
}

function describeIssue(issue: z.core.$ZodIssue): string[] {
  const nameOf = (path: readonly PropertyKey[]): string =>
    printable(
      path.map((step) => typeof step === "number" ? `[${step}]` : `.${String(step)}`).join(""),
    )
      .slice(1).replace(/^(rloc|service_address|peers\.group)\[0\]$/, "$1");
  if (issue.code !== "unrecognized_keys") return [`${nameOf(issue.path)}: ${issue.message}`];
  const remedies = issue.message.split("\n");
  return issue.keys.map((key, index) => `${nameOf([...issue.path, key])}: ${remedies[index]}`);
}
