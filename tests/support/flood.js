/**
 * Runs inside a namespace of `Sites`, and sends or counts as many datagrams as one core can.
 *
 *     scatter SECONDS COUNT   64 bytes to each of the first COUNT `farHost`s in turn
 *     tunnel SECONDS RLOC     bursts of LISP data packets for the first of them
 *     count PORT              prints how many have come, and how many of those joined, at SIGTERM
 */

import { Arena } from "../../src/io/linux/arena.ts";
import { Batching } from "../../src/io/linux/batching.ts";
import { libc, loadLibc } from "../../src/io/linux/libc.ts";
import { bind, newUdpSocket, Option, setOption } from "../../src/io/linux/socket-calls.ts";
import { sleep } from "../../src/io/real-clock.ts";
import { ReceiveBatch } from "../../src/io/sockets/batched/receive-batch.ts";
import { SendBatch } from "../../src/io/sockets/batched/send-batch.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { dataPacket, ip } from "./messages.js";
import { farHost, FLOOD_PORT } from "./sites.js";

/** Packets a second. More would only take the processor from what is measured. */
const MAX_RATE = 1_500_000;
const BURST = 64;

loadLibc();
const [mode, number, argument] = Deno.args;
const fd = newUdpSocket(4);
const arena = new Arena();

function send(bytes, destination, port, joins) {
  let flush;
  const batch = new SendBatch(arena, { defer: (task) => flush = task }, () => {});
  const start = performance.now();
  for (let sent = 0, time = 0; time < number * 1000; time = performance.now() - start) {
    for (const end = sent + BURST; sent < end; sent++) {
      arena.bytes.set(
        bytes,
        batch.add(fd, destination(sent), port, bytes.length, undefined, 0, joins),
      );
    }
    flush();
    if (sent > time * MAX_RATE / 1000) libc.usleep(100);
  }
}

async function count() {
  bind(fd, "UDP", ip("0.0.0.0"), Number(number));
  setOption(fd, Option.gro, 1);
  const batch = new ReceiveBatch(arena, { batching: new Batching() });
  const counts = { all: 0, joined: 0 };
  const take = () => {
    counts.all++;
    if (batch.joined) counts.joined++;
  };
  Deno.addSignalListener("SIGTERM", () => {
    console.log(JSON.stringify(counts));
    Deno.exit();
  });
  console.log("listening");
  for (;; await sleep(1)) {
    let before;
    do {
      before = counts.all;
      batch.read(fd, take);
    } while (counts.all > before);
  }
}

if (mode === "count") await count();
else if (mode === "scatter") {
  const hosts = Number(argument);
  send(new Uint8Array(64), (index) => farHost(index % hosts).address, FLOOD_PORT, false);
} else {
  const to = ip(argument);
  send(dataPacket(`${farHost(0).address}`, { id: 0 }), () => to, DATA_PORT, true);
}
