/** Lets tshark read capture files, and our own messages. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { Writer } from "../../src/wire/bytes.ts";
import { buildPacket, buildUdpPacket, Protocol } from "../../src/wire/ip.ts";
import { CONTROL_PORT } from "../../src/wire/types.ts";
import { hex } from "./messages.js";

const RAW_IP = 101;

/** One object for each frame, with a list of values for each of `fields`. */
export function readFields(file, fields, ...options) {
  const args = ["-r", file, "-T", "json", ...fields.flatMap((field) => ["-e", field]), ...options];
  const frames = JSON.parse(execFileSync("tshark", args, { stdio: "pipe", maxBuffer: 1 << 28 }));
  return frames.map(({ _source: { layers } }) =>
    Object.fromEntries(fields.map((name) => [name, layers[name] ?? []]))
  );
}

/** The same for IP packets. Fails if tshark warns of anything, a wrong checksum included. */
export function dissect(packets, fields, ...options) {
  const file = Deno.makeTempFileSync({ suffix: ".pcap" });
  const writer = new Writer().u32(0xa1b2c3d4).u16(2).u16(4).zeros(8).u32(1 << 18).u32(RAW_IP);
  packets.forEach((packet, index) =>
    writer.u32(0).u32(index).u32(packet.length).u32(packet.length).raw(packet)
  );
  Deno.writeFileSync(file, writer.finish());
  try {
    const checks = ["ip", "udp", "tcp"].flatMap((
      protocol,
    ) => ["-o", `${protocol}.check_checksum:TRUE`]);
    const frames = readFields(file, [...fields, "_ws.expert.message"], ...checks, ...options);
    assert.deepEqual(frames.flatMap((frame) => frame["_ws.expert.message"]), []);
    return frames;
  } finally {
    Deno.removeSync(file);
  }
}

export function udpFrame({ from, fromPort, to, port, bytes }) {
  return buildUdpPacket(from, fromPort, to, port, bytes);
}

/** Collects the TCP traffic of a `World` as packets, in segments of at most `size` bytes. */
export function recordTcp(world, size = 60_000) {
  const packets = [];
  const sent = new Map();
  const ports = new Map();
  world.onStreamBytes = (stream, bytes) => {
    const opener = stream.accepted ? stream.other : stream;
    if (!ports.has(opener)) ports.set(opener, 40_000 + ports.size);
    const [source, destination] = stream.accepted
      ? [CONTROL_PORT, ports.get(opener)]
      : [ports.get(opener), CONTROL_PORT];
    for (let at = 0; at < bytes.length; at += size) {
      const payload = bytes.subarray(at, at + size);
      const segment = new Writer().u16(source).u16(destination).u32(1 + (sent.get(stream) ?? 0))
        .u32(1 + (sent.get(stream.other) ?? 0)).u16(0x5018).u16(0xffff).u32(0).raw(payload)
        .finish();
      sent.set(stream, (sent.get(stream) ?? 0) + payload.length);
      packets.push(buildPacket(stream.local, stream.remote, Protocol.tcp, segment, 16));
    }
  };
  return packets;
}

export const bytesOfField = (text) => hex(text.replaceAll(":", ""));
