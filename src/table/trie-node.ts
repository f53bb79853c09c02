/** The layout of a node of the prefix table, and how a key is compared with one. */

import type { Prefix } from "../wire/prefix.ts";

// A node is the offset of its eight words; 0 is no node. Children are at offsets 0 and 1.
export const PARENT = 2;
/** The mask length in the low byte, and above it the slot plus one (0 in a mere fork). */
export const META = 3;
export const BITS = 4;
export const NODE_SIZE = 8;

export function spaceOf(prefix: Prefix): number {
  return prefix.instance * 2 + (prefix.family === 6 ? 1 : 0);
}

export function bitOf(key: Prefix, index: number): number {
  const word = index < 32 ? key.w0 : index < 64 ? key.w1 : index < 96 ? key.w2 : key.w3;
  return word >>> 31 - (index & 31) & 1;
}

/** How many leading bits a node and `key` have in common, whatever their lengths. */
export function sharedBits(nodes: Int32Array, node: number, key: Prefix): number {
  let difference = nodes[node + BITS] ^ key.w0;
  if (difference !== 0) return Math.clz32(difference);
  if ((difference = nodes[node + BITS + 1] ^ key.w1) !== 0) return 32 + Math.clz32(difference);
  if ((difference = nodes[node + BITS + 2] ^ key.w2) !== 0) return 64 + Math.clz32(difference);
  return 96 + Math.clz32(nodes[node + BITS + 3] ^ key.w3);
}
