import assert from "node:assert/strict";
import { buildPacket, fragment, Protocol } from "../../src/wire/ip.ts";
import { inverse, isHeadless, translate, tupleOf } from "../../src/wire/tuple.ts";
import { ip } from "../support/messages.js";
import { Random } from "../support/random.js";

const ADDRESSES = {
  4: ["10.1.0.2", "203.0.113.1", "192.0.2.11"],
  6: ["fd00::2", "3fff::1", "2001:db8::b"],
};

/** A packet built from nothing, to compare a translated one with. */
function packetFor({ protocol, source, destination, sourcePort, destinationPort, icmpType }, rest) {
  const payload = rest.slice();
  const view = new DataView(payload.buffer);
  const checksumAt = icmpType ? 2 : protocol === Protocol.tcp ? 16 : 6;
  view.setUint32(0, icmpType ? icmpType << 24 : sourcePort << 16 | destinationPort);
  if (icmpType) view.setUint16(4, sourcePort);
  view.setUint16(checksumAt, 0);
  return buildPacket(source, destination, protocol, payload, checksumAt);
}

Deno.test("a translated packet is the one that its new tuple would have made", () => {
  const random = new Random(1);
  const kinds = [[4, 6], [6, 6], [4, 17], [6, 17], [4, 1, 8], [6, 58, 128]];
  for (let round = 0; round < 600; round++) {
    const [family, protocol, icmpType] = kinds[round % kinds.length];
    const any = () => {
      const [source, destination] = [0, 0].map(() =>
        ip(ADDRESSES[family][(random.int32() >>> 0) % 3])
      );
      const sourcePort = random.int32() >>> 16;
      const destinationPort = icmpType ? sourcePort : random.int32() >>> 16;
      return {
        protocol,
        source,
        destination,
        sourcePort,
        destinationPort,
        ...icmpType && { icmpType },
      };
    };
    const rest = Uint8Array.from({ length: 20 + round % 7 }, () => random.int32());
    const [before, after] = [any(), any()];
    const packet = packetFor(before, rest);
    assert.deepEqual(tupleOf(packet), before);
    translate(packet, after);
    assert.deepEqual(packet, packetFor(after, rest));
    if (icmpType) assert.equal(inverse(after).icmpType, family === 4 ? 0 : 129);
  }
});

Deno.test("fragments are translated as their whole would be, and short packets are left whole", () => {
  const [source, destination, other] = ADDRESSES[4].map(ip);
  const before = { protocol: 17, source, destination, sourcePort: 1, destinationPort: 2 };
  const after = { ...before, source: other, sourcePort: 3 };
  const rest = new Uint8Array(100).fill(7);
  const pieces = fragment(packetFor(before, rest), 80);
  assert.deepEqual(pieces.map(isHeadless), [false, true]);
  for (const piece of pieces) translate(piece, after);
  assert.deepEqual(pieces, fragment(packetFor(after, rest), 80));

  const whole = packetFor({ ...before, protocol: 6 }, rest);
  for (let length = 20; length < 40; length++) {
    const short = whole.slice(0, length);
    translate(short, after);
    assert.equal(`${tupleOf(short).source}`, `${other}`);
  }
});

Deno.test("the ports of an IPv6 packet are found behind its extension headers", () => {
  const [source, destination] = ADDRESSES[6].map(ip);
  const behind = (offset) =>
    buildPacket(
      source,
      destination,
      0,
      Uint8Array.of(
        ...[44, 0, 1, 4, 0, 0, 0, 0],
        ...[17, 0, 0, offset << 3 | 1, 0, 0, 0, 9],
        ...[0, 1, 0, 2, 0, 8, 0, 0],
      ),
      22,
    );
  const ports = (
    { protocol, sourcePort, destinationPort },
  ) => [protocol, sourcePort, destinationPort];
  assert.deepEqual([0, 1].map((offset) => ports(tupleOf(behind(offset)))), [[17, 1, 2], [
    17,
    0,
    0,
  ]]);
});
