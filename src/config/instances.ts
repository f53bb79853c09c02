/** The two ways to name a prefix's instance. */

import { Prefix } from "../wire/prefix.ts";

/** `prefix` in the instance of its own `[7]`, or else in that of its `instance` key. */
export function inInstance(prefix: Prefix, instance = 0): Prefix {
  return prefix.instance === 0 && instance !== 0
    ? Prefix.of(prefix, instance, prefix.length)
    : prefix;
}
