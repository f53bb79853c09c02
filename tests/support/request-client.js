/** Keeps Map-Requests in flight for "SOURCE SERVER PREFIXES SECONDS", and prints replies a second. */

import { Arena } from "../../src/io/linux/arena.ts";
import { Batching } from "../../src/io/linux/batching.ts";
import { libc, loadLibc } from "../../src/io/linux/libc.ts";
import {
  bind,
  newUdpSocket,
  Option,
  setOption,
  sockaddr,
  SOCKADDR_SIZE,
} from "../../src/io/linux/socket-calls.ts";
import { ReceiveBatch } from "../../src/io/sockets/batched/receive-batch.ts";
import { concat } from "../../src/wire/bytes.ts";
import { ecm, ip, range } from "./messages.js";
import { farMappings } from "./sites.js";

/** One send carries a burst, which the kernel cuts up. The window fits a default socket buffer. */
const [BURST, WINDOW] = [40, 200];
const [source, server, prefixes, seconds] = Deno.args;

loadLibc();
const fd = newUdpSocket(4);
bind(fd, "UDP", ip(source), 4342);
const requests = farMappings(Number(prefixes)).map(({ eid }, index) =>
  ecm(source, eid.replace(".0/24", ".1"), { nonce: BigInt(index + 1) })
);
const bursts = range(
  requests.length / BURST,
  (index) => requests.slice(index * BURST, (index + 1) * BURST).reduce(concat),
);
setOption(fd, Option.segment, requests[0].length);
const to = sockaddr(ip(server), 4342);
const arena = new Arena();
const batch = new ReceiveBatch(arena, { batching: new Batching() });

let [open, got, answered, next, heardAt] = [0, 0, 0, 0, 0];
// Only a Map-Reply whose first record has a locator counts.
const count = (at) => {
  got++;
  answered += Number(arena.bytes[at] >>> 4 === 2 && arena.bytes[at + 16] === 1);
};
const end = performance.now() + seconds * 1000;
for (let now = performance.now(); now < end; now = performance.now()) {
  for (; open + BURST <= WINDOW; open += BURST) {
    const burst = bursts[next++ % bursts.length];
    libc.sendto(fd, burst, burst.length, 0, to, SOCKADDR_SIZE);
  }
  got = 0;
  batch.read(fd, count);
  if (got > 0) [open, heardAt] = [open - got, now];
  else if (now - heardAt > 50) [open, heardAt] = [0, now];
  if (got < BURST) libc.usleep(50);
}
const { user, system } = (await import("node:process")).cpuUsage();
console.log(
  JSON.stringify({ rate: answered / seconds, load: (user + system) / 1000 / performance.now() }),
);
