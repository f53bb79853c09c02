/** Keys that anybody can read in the examples. */

import { keySources } from "../load.ts";
import type { Config } from "../schema.ts";

/** A test collects them from config/ and the docs. */
const EXAMPLE_KEYS = new Set([
  "replace this key",
  "replace this site key",
  "replace this subscriber key",
  "the same on both",
  "the site's key",
  "try it",
  "new",
]);

export function* exampleKeyWarnings(config: Config): Generator<string, void> {
  for (const [where, { key, key_file }] of keySources(config)) {
    if (key === undefined || !EXAMPLE_KEYS.has(key.toLowerCase())) continue;
    const subject = key_file ? `${where}.key_file: has a key` : `${where}.key: is a key`;
    yield `${subject} from the examples, which anybody can read; replace it on all machines that share it, as by one from "openssl rand -hex 32"`;
  }
}
