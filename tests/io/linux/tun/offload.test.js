/** Segmentation and coalescing, against packets that are built one by one. */

import assert from "node:assert/strict";
import { Arena } from "../../../../src/io/linux/arena.ts";
import { Coalescer } from "../../../../src/io/linux/tun/coalescer.ts";
import { segment } from "../../../../src/io/linux/tun/segmenter.ts";
import { putUint16 } from "../../../../src/wire/address.ts";
import { concat, Writer } from "../../../../src/wire/bytes.ts";
import { sumBytes, sumView } from "../../../../src/wire/checksum.ts";
import { buildPacket, buildUdpPacket, setPacketLength } from "../../../../src/wire/ip.ts";
import { ip, range } from "../../../support/messages.js";
import { fc, holds } from "../../../support/property.js";
import { Random } from "../../../support/random.js";

const arena = new Arena();
const [input, scratch] = [arena.claim(70_000), arena.claim(70_000)];
const [ACK, PSH, FIN, CWR] = [0x10, 0x08, 0x01, 0x80];

function packetOf({ family, tcp, port = 1 }, { id, sequence, flags, payload }) {
  const [source, destination] = family === 4
    ? [ip("10.0.0.1"), ip("10.0.0.2")]
    : [ip("2001:db8::1"), ip("2001:db8::2")];
  const header = new Writer().u16(port).u16(2).u32(sequence).u32(7).u8(0x80).u8(flags).u16(500).u32(
    0,
  ).u32(0x0101080a).zeros(8);
  const packet = tcp
    ? buildPacket(source, destination, 6, header.raw(payload).finish(), 16)
    : buildUdpPacket(source, port, destination, 2, payload);
  if (family === 4) putUint16(packet, 4, id);
  setPacketLength(packet, 0, packet.length);
  return packet;
}

function segmentsOf(frame) {
  const packets = [];
  arena.bytes.set(frame, scratch);
  assert.ok(
    segment(
      arena,
      scratch,
      scratch + frame.length,
      (bytes, start, end) => packets.push(bytes.slice(start, end)),
    ),
  );
  return packets;
}

const flows = fc.record({
  family: fc.constantFrom(4, 6),
  tcp: fc.boolean(),
  port: fc.constantFrom(1, 3),
});
const nearWrap = (limit) => fc.constantFrom(0, limit - 3, limit - 5000);

Deno.test("the fast checksum equals the plain one", async () => {
  await holds([fc.nat(), fc.nat(65_535), fc.nat(7), fc.boolean()], (seed, length, start, ones) => {
    const bytes = ones
      ? new Uint8Array(start + length).fill(255)
      : new Random(seed).bytes(start + length);
    assert.equal(
      sumView(new DataView(bytes.buffer), start, bytes.length),
      sumBytes(bytes, start, bytes.length),
    );
  }, 60);
});

Deno.test("a large frame is cut into the packets that a sender would have built", async () => {
  await holds([
    flows,
    fc.integer({ min: 1, max: 1400 }),
    fc.integer({ min: 1, max: 40 }),
    fc.nat(),
    nearWrap(2 ** 16),
    nearWrap(2 ** 32),
  ], (flow, size, count, seed, id, sequence) => {
    const payload = new Random(seed).bytes(size * count - seed % size);
    const ipHeader = flow.family === 4 ? 20 : 40;
    const type = !flow.tcp ? 5 : flow.family === 4 ? 1 : 4;
    const virtio = Uint8Array.of(
      1,
      type,
      0,
      0,
      size,
      size >>> 8,
      ipHeader,
      0,
      flow.tcp ? 16 : 6,
      0,
    );
    const frame = concat(
      virtio,
      packetOf(flow, { id, sequence, flags: ACK | PSH | FIN | CWR, payload }),
    );
    const expected = range(count, (i) =>
      packetOf(flow, {
        id: id + i,
        sequence: sequence + i * size,
        flags: ACK | (i === 0 ? CWR : 0) | (i === count - 1 ? PSH | FIN : 0),
        payload: payload.subarray(i * size, (i + 1) * size),
      }));
    assert.deepEqual(segmentsOf(frame), expected);
  });
});

Deno.test("a source that is put back in the first packet of a frame holds for the rest", () => {
  const flow = { family: 4, tcp: true };
  const part = (i, size) =>
    packetOf(flow, { id: i, sequence: 100 * i, flags: ACK, payload: new Uint8Array(size) });
  // NAT has made 10.0.0.9 of 10.0.0.1.
  const frame = concat(Uint8Array.of(1, 1, 0, 0, 100, 0, 20, 0, 16, 0), part(0, 300).with(15, 9));
  arena.bytes.set(frame, scratch);
  const rest = [];
  segment(arena, scratch, scratch + frame.length, (bytes, start, end, follows) => {
    if (follows) rest.push(bytes.slice(start, end));
    else bytes[start + 15] = 1;
  });
  assert.deepEqual(rest, [part(1, 100), part(2, 100)]);
});

Deno.test("coalescing joins runs, and cutting them up again gives every packet back, damaged ones too", async () => {
  let frames = [];
  let joined = 0;
  const coalescer = new Coalescer(
    arena,
    (length) => frames.push(arena.bytes.slice(coalescer.frame, coalescer.frame + length)),
  );
  coalescer.joinsTcp = coalescer.joinsUdp = true;
  const run = fc.tuple(flows, fc.constantFrom(0, 1, 99, 1400), fc.integer({ min: 1, max: 70 }));
  await holds([fc.array(run, { maxLength: 4 }), fc.nat()], (runs, seed) => {
    const random = new Random(seed);
    let [id, sequence] = [65_500, 2 ** 32 - 3000];
    const packets = runs.flatMap(([flow, size, count]) =>
      range(count, () => {
        const payload = random.bytes(random.chance(0.05) ? random.below(1400) : size);
        const flags = random.chance(0.1) ? random.pick([ACK | PSH, ACK | FIN, ACK | CWR]) : ACK;
        const packet = packetOf(flow, { id: id++, sequence, flags, payload });
        sequence += payload.length + Number(random.chance(0.03));
        if (random.chance(0.05)) packet[8 + random.below(packet.length - 8)] ^= 4;
        return packet;
      })
    );
    frames = [];
    for (const packet of packets) {
      arena.bytes.set(packet, input);
      coalescer.add(arena.bytes, input, packet.length);
    }
    coalescer.flush();
    joined += packets.length - frames.length;
    assert.deepEqual(frames.flatMap(segmentsOf), packets);
  }, 100);
  assert.ok(joined > 2000, `only ${joined} packets were joined`);
});
