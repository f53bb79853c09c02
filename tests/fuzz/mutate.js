/** Changes that go for the fields of a message: counts, lengths, flags, AFIs and whole records. */

import { putUint16, uint16At } from "../../src/wire/address.ts";
import { concat } from "../../src/wire/bytes.ts";
import { range } from "../support/messages.js";

const BYTES = [0, 1, 2, 7, 8, 12, 31, 32, 33, 64, 127, 128, 129, 255];
const AFIS = [0, 1, 2, 6, 17, 18, 16387, 16389, 65535];

const MUTATIONS = [
  (random, bytes) => bytes[random.below(bytes.length)] ^= 1 << random.below(8),
  (random, bytes) => bytes[random.below(bytes.length)] = random.pick(BYTES),
  (random, bytes) => bytes[random.below(bytes.length)] += random.pick([-1, 1]),
  // The first word holds the flags and the counts.
  (random, bytes) => bytes[random.below(4)] ^= 1 << random.below(random.pick([4, 8])),
  (random, bytes) => {
    const afis = range(bytes.length - 1).filter((at) =>
      [1, 2, 16387].includes(uint16At(bytes, at))
    );
    putUint16(bytes, random.pick(afis) ?? 0, random.pick(AFIS));
  },
  (random, bytes) => {
    const at = random.below(bytes.length);
    bytes.fill(random.pick([0, 255]), at, at + random.pick([2, 4, 16]));
  },
  (random, bytes) => bytes.slice(0, random.below(bytes.length)),
  (random, bytes) => concat(bytes, random.bytes(random.below(40))),
  (random, bytes) =>
    concat(
      bytes.subarray(0, random.below(bytes.length)),
      bytes.subarray(random.below(bytes.length)),
    ),
  (random, bytes, other) =>
    concat(
      bytes.subarray(0, random.below(bytes.length)),
      other.subarray(random.below(other.length)),
    ),
];

export function mutate(random, samples) {
  let bytes = Uint8Array.from(random.pick(samples));
  for (let left = 1 + random.below(3); left > 0 && bytes.length > 1; left--) {
    const result = random.pick(MUTATIONS)(random, bytes, random.pick(samples));
    if (result instanceof Uint8Array) bytes = result;
  }
  return bytes;
}
