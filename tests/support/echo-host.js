/**
 * Runs inside a namespace: "serve ADDRESS…" echoes TCP and UDP; "burst ADDRESS COUNT SIZE" prints how
 * many datagrams came back; "stream ADDRESS" keeps a TCP connection busy, and reports on SIGTERM.
 */

import { createSocket } from "node:dgram";
import { connect, createServer } from "node:net";

const PORT = 7000;
const [mode, ...args] = Deno.args;
const udpFor = (address) =>
  createSocket({ type: address.includes(":") ? "udp6" : "udp4", recvBufferSize: 1 << 20 });
const finish = (report) => {
  console.log(JSON.stringify(report));
  Deno.exit();
};

if (mode === "serve") {
  for (const address of args) {
    const udp = udpFor(address);
    udp.on("message", (bytes, from) => udp.send(bytes, from.port, from.address));
    await new Promise((resolve) => udp.bind(PORT, address, resolve));
    const tcp = createServer((socket) => socket.on("error", () => {}).pipe(socket));
    await new Promise((resolve) => tcp.listen(PORT, address, resolve));
  }
  console.log("listening");
} else if (mode === "burst") {
  const [address, count, size] = [args[0], Number(args[1]), Number(args[2])];
  const udp = udpFor(address);
  let echoed = 0;
  udp.on("message", (_, from) => from.address === address && ++echoed === count && finish(echoed));
  for (let i = 0; i < count; i++) udp.send(new Uint8Array(size).fill(i), PORT, address);
  setTimeout(() => finish(echoed), 2000);
} else {
  const socket = connect({ host: args[0], port: PORT, noDelay: true });
  let [sent, echoed, error] = [0, 0, null];
  socket.on("error", ({ code }) => error = code).on("data", ({ length }) => {
    if (echoed === 0) console.log("echoed");
    echoed += length;
  });
  const timer = setInterval(() => socket.write("x", () => sent++), 10);
  Deno.addSignalListener("SIGTERM", () => {
    clearInterval(timer);
    setInterval(() => (error || echoed >= sent) && finish({ missing: sent - echoed, error }), 20);
    setTimeout(() => finish({ missing: sent - echoed, error }), 3000);
  });
}
