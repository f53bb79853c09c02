/**
 * From a config file to the settings of each role.
 *
 * A config passes through four stages. `toml.ts` parses the text. `parsing.ts` checks each key
 * against `schema.ts`, and fills in the defaults. This file makes the paths absolute and reads the
 * key files; the result is a `Config`, in the file's own terms. `settings.ts` then checks that the
 * keys fit together (`checks.ts`), and gives each role its settings. A mistake at any stage is a
 * `ConfigError` that names the file, the key and the remedy. `warnings/` finds what is valid, but
 * probably not meant.
 *
 * Host names stay in a `Config`. `names.ts` puts addresses in their place, and does so again when a
 * name moves.
 *
 * A reload runs the same stages in slices (`files.ts`). `restart-keys.ts` keeps the running value
 * of each key that needs a restart, and `changes.ts` lists what has changed.
 */

import { dirname, resolve } from "node:path";
import { fileProblemAndRemedy } from "../io/system-error.ts";
import { quote, TextError } from "../wire/text.ts";
import { checkSecret } from "./fields.ts";
import {
  type FileReader,
  fileReader,
  MAX_KEY_FILE,
  MAX_KEY_FILES,
  now,
  type Reading,
  sizeText,
  UnsuitableFile,
} from "./files.ts";
import { parsingConfig } from "./parsing.ts";
import type { Config } from "./schema.ts";
import { ConfigError, UNKNOWN_ENCODING } from "./errors.ts";
import { decodeText } from "./toml-parser.js";

/** After this many bad key files, the rest are not read. */
const MAX_BAD_KEY_FILES = 20;

/** The config's file name. A symbol is kept in copies, and left out of comparisons and JSON. */
const FILE = Symbol("file");

interface KeySource {
  key?: string;
  key_file?: string;
}

function problemAt(where: string, error: unknown): string {
  if (!(error instanceof TextError)) throw error;
  return `${where}: ${error.message}`;
}

export function readConfig(file: string): Config {
  return now(readingConfig(file, fileReader()));
}

/** In the result, paths are absolute and every `key` is filled in. Host names stay. */
export function* readingConfig(file: string, read: FileReader): Reading<Config> {
  const config = yield* parsingConfig(file, read);
  Object.assign(config, { [FILE]: file });
  const inFolder = (path: string): string => resolve(dirname(file), path);
  config.control_socket &&= inFolder(config.control_socket);
  config.state_dir &&= inFolder(config.state_dir);

  const problems: string[] = [];
  // A pipe gives its key only once.
  const keys = new Map<string, string | TextError>();
  let total = 0;
  for (const [where, source] of keySources(config)) {
    if (source.key_file === undefined) continue;
    try {
      if (source.key !== undefined) throw new TextError("key is set too; keep one of the two");
      const path = source.key_file = inFolder(source.key_file);
      const key = keys.get(path) ?? (yield* readingKey(path, read));
      keys.set(path, key);
      if (key instanceof TextError) throw key;
      total += (source.key = key).length;
    } catch (error) {
      problems.push(problemAt(`${where}.key_file`, error));
    }
    if (total > MAX_KEY_FILES) {
      const limit = sizeText(MAX_KEY_FILES);
      problems.push(`${where}.key_file: the key files exceed ${limit} in all; use shorter keys`);
    }
    if (total > MAX_KEY_FILES || problems.length >= MAX_BAD_KEY_FILES) break;
  }
  if (problems.length > 0) throw new ConfigError(file, problems);
  return config;
}

/** The file that `config` was read from, if any. */
export function fileOf(config: Config): string | undefined {
  return (config as { [FILE]?: string })[FILE];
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

/** The key in a key file, or an error that says what is wrong with the file. */
export function* readingKey(path: string, read: FileReader): Reading<string | TextError> {
  try {
    const text = decodeText(yield* read(path, MAX_KEY_FILE));
    if (text.includes("\0")) return new TextError(`the key ${UNKNOWN_ENCODING}`);
    return checkSecret(text.replace(/(?<!\n)\n+$/, ""));
  } catch (error) {
    if (error instanceof TextError) return error;
    const why = error instanceof UnsuitableFile
      ? `${error.message}; name a file that has the key on one line`
      : fileProblemAndRemedy(error, "check the path, and that the agent's user may read it");
    return new TextError(`cannot read ${quote(path)}: ${why}`);
  }
}
