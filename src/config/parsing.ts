/** Checks a config against the schema. */

import { z } from "zod";
import { printable } from "../wire/text.ts";
import type { FileReader, Reading } from "./files.ts";
import { CONFIG, type Config, LONG_LISTS } from "./schema.ts";
import { StaticMappings } from "./mappings.ts";
import { ConfigError, ENOUGH_PROBLEMS } from "./errors.ts";
import type { Batch } from "./toml-parser.js";
import { readingToml } from "./toml.ts";

/** A long list, while its entries are checked. */
interface LongList {
  readonly schema: z.ZodType;
  /** The entries that have passed the schema. */
  readonly entries: unknown[] | StaticMappings;
  /** The place of the next entry in the list. */
  index: number;
}

/** For TOML that has been parsed whole. */
export function parseConfig(file: string, document: unknown): Config {
  return finish(file, document, new Map(), []);
}

/** Checks the long lists a batch at a time, so that no slice takes long. */
export function* parsingConfig(file: string, read: FileReader): Reading<Config> {
  const { document, batches } = yield* readingToml(file, read, [...LONG_LISTS.keys()]);
  const mappings = new StaticMappings();
  const lists = new Map<string, LongList>();
  const problems: string[] = [];
  for (const packed of batches) {
    const [path, batch]: Batch = typeof packed === "string" ? JSON.parse(packed) : packed;
    const list = lists.get(path) ?? {
      schema: z.compile(LONG_LISTS.get(path)!),
      entries: path === "server.mappings" ? mappings : [],
      index: 0,
    };
    lists.set(path, list);
    for (const entry of batch) {
      const { data, error } = list.schema.safeParse(entry);
      if (error) problems.push(...describe(error, [...path.split("."), list.index]));
      else list.entries.push(data as never);
      list.index++;
    }
    if (Math.max(problems.length, mappings.problems.length) >= ENOUGH_PROBLEMS) break;
    yield;
  }
  return finish(file, document, lists, problems);
}

/** Checks `document`, and puts back the long `lists`. Their entries have drawn `problems`. */
function finish(
  file: string,
  document: unknown,
  lists: Map<string, LongList>,
  problems: string[],
): Config {
  const { data, error } = CONFIG.safeParse(document);
  if (error || problems.length > 0) {
    throw new ConfigError(file, [...error ? describe(error) : [], ...problems]);
  }
  const mappings = new StaticMappings();
  for (const entry of data.server?.mappings ?? []) mappings.push(entry);
  const config = { ...data, server: data.server && { ...data.server, mappings } };
  for (const [path, { entries }] of lists) {
    const [outer, inner] = path.split(".");
    Object.assign(inner ? config.server! : config, { [inner ?? outer]: entries });
  }
  return config;
}

function describe({ issues }: z.ZodError, above: readonly PropertyKey[] = []): string[] {
  const nameOf = (path: readonly PropertyKey[]): string =>
    printable(
      [...above, ...path].map((step) => typeof step === "number" ? `[${step}]` : `.${String(step)}`)
        .join(""),
    )
      .slice(1).replace(/^(rloc|service_address|peers\.group)\[0\]$/, "$1");
  return issues.flatMap((issue) => {
    if (issue.code !== "unrecognized_keys") return `${nameOf(issue.path)}: ${issue.message}`;
    const remedies = issue.message.split("\n");
    return issue.keys.map((key, index) => `${nameOf([...issue.path, key])}: ${remedies[index]}`);
  });
}
