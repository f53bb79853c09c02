/**
 * Runs inside a namespace of `Sites`, with its options as JSON. It counts numbered datagrams, and
 * with `to` it sends them from SIGHUP to SIGINT. SIGTERM has it report.
 */

import { openClient } from "../../src/cli/client.ts";
import { monotonicEpoch } from "../../src/io/linux/processes.ts";
import { Address } from "../../src/wire/address.ts";
import { Reader, Writer } from "../../src/wire/bytes.ts";
import { buildUdpPacket } from "../../src/wire/ip.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { encapsulated, ip } from "./messages.js";

const PORT = 9000;
/** `prefixes` /24s from `to` on take turns. With `via` it plays an xTR, whose Proxy-ETR that is. */
const { to, via, prefixes = 1, rate = 1000 } = JSON.parse(Deno.args[0]);
const { host, listeners } = await openClient([Address.of(4, 0)], undefined, PORT);
const epoch = monotonicEpoch();
const now = () => epoch + performance.now();
const seen = new Uint8Array(1 << 22);
const tally = { sent: 0, arrived: 0, twice: 0, longest: 0 };

listeners.add((bytes) => {
  const reader = new Reader(bytes);
  if (seen[reader.u32()]++ > 0) return void tally.twice++;
  tally.arrived++;
  tally.longest = Math.max(tally.longest, now() - reader.f64());
});

let timer;
Deno.addSignalListener("SIGHUP", () => {
  if (!to) return;
  const [first, source, proxyEtr] = [ip(to).w0, ip("10.1.0.2"), via && ip(via)];
  let due = now();
  timer = setInterval(() => {
    // After a stall of its own it does not catch up, so that a count of packets is a span of time.
    for (due = Math.max(due, now() - 10); due < now(); due += 1000 / rate) {
      const destination = Address.of(4, first + (tally.sent % prefixes << 8));
      const payload = new Writer().u32(tally.sent++).f64(now()).finish();
      if (!via) host.send(payload, destination, PORT);
      else {
        const packet = buildUdpPacket(source, PORT, destination, PORT, payload);
        host.send(encapsulated(packet), proxyEtr, DATA_PORT);
      }
    }
  }, 1);
});
Deno.addSignalListener("SIGINT", () => clearInterval(timer));
Deno.addSignalListener("SIGTERM", () => {
  console.log(JSON.stringify(tally));
  Deno.exit();
});
console.log("listening");
