/** The EIDs that a command line names, with `[ID]` or `--instance`. */

import { Prefix } from "../wire/prefix.ts";
import { parsePrefix, quote, TextError } from "../wire/text.ts";

/** `instance` applies to the texts without an ID of their own. Throws if it applies to none. */
export function prefixesIn(texts: readonly string[], instance: number | undefined): Prefix[] {
  const prefixes = texts.map((text) => parsePrefix(text, instance));
  if (instance === undefined || prefixes.some((each) => each.instance === instance)) {
    return prefixes;
  }
  throw new TextError(
    `${quote(texts[0])} is in instance ${prefixes[0].instance}, but --instance is ${instance}; ` +
      "leave one of the two out",
  );
}

/** A prefix, or both families of an instance. Undefined stands for everything. */
export function scopeOf(
  text: string | undefined,
  instance: number | undefined,
): Prefix[] | undefined {
  if (text !== undefined) return prefixesIn([text], instance);
  return instance === undefined
    ? undefined
    : [new Prefix(instance, 4, 0), new Prefix(instance, 6, 0)];
}

export function scopeText(scope: readonly Prefix[]): string {
  return scope.length > 1 ? `instance ${scope[0].instance}` : `${scope[0]}`;
}
