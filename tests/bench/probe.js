/**
 * With "XTR FAR_END AGENT...", sends each agent a packet a millisecond until SIGTERM. It then prints
 * for each agent when each packet left and how long it took, or null if it never came. Arrivals have
 * the kernel's time, so it does not matter how long this process waits for a core.
 */

import { libc, loadLibc } from "../../src/io/linux/libc.ts";
import { bind, newUdpSocket, sockaddr, SOCKADDR_SIZE } from "../../src/io/linux/socket-calls.ts";
import { sleep } from "../../src/io/real-clock.ts";
import { putInt32 } from "../../src/wire/address.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { dataPacket, idOf, ip } from "../support/messages.js";
import { KNOWN } from "./tables.js";

const SIOCGSTAMPNS = 0x8907;
const CLOCK_REALTIME = 0;

loadLibc();
const [xtr, farEnd, ...agents] = Deno.args.map(ip);
const [out, back] = [newUdpSocket(4), newUdpSocket(4)];
bind(out, "UDP", xtr, 0);
bind(back, "UDP", farEnd, DATA_PORT);
const targets = agents.map((agent) => sockaddr(agent, DATA_PORT));
const packet = dataPacket(KNOWN, { id: 0 });
const arrived = { bytes: new Uint8Array(packet.length) };
const time = new BigInt64Array(2);
const milliseconds = () => Number(time[0]) * 1000 + Number(time[1]) / 1e6;
const packets = [];

function collect() {
  while (libc.read(back, arrived.bytes, packet.length) > 0) {
    libc.ioctl(back, SIOCGSTAMPNS, time);
    const each = packets[idOf(arrived)];
    each[1] ??= milliseconds() - each[0];
  }
}

// The first call turns the kernel's stamps on.
libc.ioctl(back, SIOCGSTAMPNS, time);
const timer = setInterval(() => {
  collect();
  for (const target of targets) {
    putInt32(packet, packet.length - 4, packets.length);
    libc.clock_gettime(CLOCK_REALTIME, time);
    libc.sendto(out, packet, packet.length, 0, target, SOCKADDR_SIZE);
    packets.push([milliseconds(), null]);
  }
}, 1);
console.log("sending");
await new Promise((resolve) => Deno.addSignalListener("SIGTERM", resolve));
clearInterval(timer);
await sleep(300);
collect();
console.log(
  JSON.stringify(agents.map((_, agent) => packets.filter((_, id) => id % agents.length === agent))),
);
Deno.exit();
