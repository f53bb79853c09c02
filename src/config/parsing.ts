/** Checks a config against the schema. */

import { z } from "zod";
import { printable } from "../wire/text.ts";
import type { FileReader, Reading } from "./files.ts";
import { CONFIG, type Config, LONG_LISTS } from "./schema.ts";
import { StaticMappings } from "./mappings.ts";
import { ConfigError, ENOUGH_PROBLEMS } from "./text.ts";
import { readingToml, whole } from "./toml.ts";

/** Entries that have passed the schema. */
interface List {
  push(entry: never): unknown;
}

/** For TOML that has been parsed whole. */
export function parseConfig(file: string, document: unknown): Config {
  return finish(file, document, new Map(), []);
}

/** Takes the long lists aside, so that no step takes long, and no entry is kept as text. */
export function* parsingConfig(file: string, read: FileReader): Reading<Config> {
  const lists = new Map<string, List>();
  const problems: string[] = [];
  const document = yield* readingToml(file, read, function* (path, runs) {
    if (!LONG_LISTS.has(path)) return yield* whole(path, runs);
    const schema = z.compile(LONG_LISTS.get(path)!);
    const mappings = path === "server.mappings" ? new StaticMappings() : undefined;
    const list: List = mappings ?? [];
    let index = 0;
    for (const run of runs) {
      for (const entry of run) {
        const { data, error } = schema.safeParse(entry);
        if (error) problems.push(...describe(error, [...path.split("."), index]));
        else list.push(data as never);
        index++;
      }
      if (Math.max(problems.length, mappings?.problems.length ?? 0) >= ENOUGH_PROBLEMS) break;
      yield 0;
    }
    lists.set(path, list);
    return [];
  });
  return finish(file, document, lists, problems);
}

/** `lists` and their `problems` are of what `document` lacks. */
function finish(
  file: string,
  document: unknown,
  lists: Map<string, List>,
  problems: string[],
): Config {
  const { data, error } = CONFIG.safeParse(document);
  if (error || problems.length > 0) {
    throw new ConfigError(file, [...error ? describe(error) : [], ...problems]);
  }
  const mappings = new StaticMappings();
  for (const entry of data.server?.mappings ?? []) mappings.push(entry);
  const config = { ...data, server: data.server && { ...data.server, mappings } };
  for (const [path, list] of lists) {
    const [outer, inner] = path.split(".");
    Object.assign(inner ? config.server! : config, { [inner ?? outer]: list });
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
