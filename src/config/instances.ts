/** The two ways to name a prefix's instance. */

import { MAX_DATA_INSTANCE } from "../wire/data-header.ts";
import { Prefix } from "../wire/prefix.ts";

/** `prefix` in the instance of its own `[7]`, or else in that of its `instance` key. */
export function inInstance(prefix: Prefix, instance = 0): Prefix {
  return prefix.instance === 0 && instance !== 0
    ? Prefix.of(prefix, instance, prefix.length)
    : prefix;
}

/** What to do, if the two do not fit together. */
export function instanceProblem(
  prefix: Prefix,
  instance: number = prefix.instance,
): string | undefined {
  if (prefix.instance > MAX_DATA_INSTANCE) {
    return `the data header holds instance IDs up to ${MAX_DATA_INSTANCE}; use a smaller one`;
  }
  if (prefix.instance === 0 || instance === prefix.instance) return undefined;
  return `names instance ${prefix.instance}, but instance is ${instance}; keep one`;
}
