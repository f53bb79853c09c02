/** Seeded property tests, and the values that they draw. */

import * as fc from "fast-check";
import { Prefix } from "../../src/wire/prefix.ts";

export { fc };

export async function holds(arbitraries, predicate, numRuns = 200) {
  await fc.assert(fc.property(fc.tuple(...arbitraries), (values) => void predicate(...values)), {
    seed: 4342,
    numRuns,
  });
}

/** Few bits vary, at the edges of words, so that prefixes often nest, touch and repeat. */
const word = fc.constantFrom(0, 1, 0x0a000000, 0x0a000001, 0x0a010000, 0x0a018000, -0x80000000, -1);

export const prefixes = fc.tuple(
  fc.constantFrom(0, 0, 0, 7),
  fc.constantFrom(4, 4, 6),
  fc.constantFrom(0, 1, 7, 8, 15, 16, 17, 24, 31, 32, 33, 64, 65, 96, 127, 128),
  word,
  word,
  word,
  word,
).map(([instance, family, length, ...words]) =>
  new Prefix(instance, family, 0, ...words).masked(family === 4 ? Math.min(length, 32) : length)
);

export const hosts = prefixes.map((prefix) => prefix.firstHost());

/** The naive longest-prefix match. */
export function longest(all, key, prefixOf = (each) => each) {
  return all.filter((each) => prefixOf(each).covers(key)).sort((a, b) =>
    prefixOf(b).length - prefixOf(a).length
  )[0];
}
