/** Runs inside a namespace of `Sites`: "send COUNT ROUNDS RATE", or "count EXPECTED" until SIGTERM. */

import { openClient } from "../../src/cli/client.ts";
import { Address } from "../../src/wire/address.ts";
import { sleep } from "./lab.js";

const PORT = 9000;
const [mode, ...numbers] = Deno.args;
const [count, rounds, perSecond] = numbers.map(Number);
const client = await openClient([Address.of(4, 0)], undefined, PORT);

if (mode === "send") {
  const start = performance.now();
  for (let sent = 0; sent < count * rounds; sent++) {
    while (sent > (performance.now() - start) * perSecond / 1000) await sleep(1);
    client.host.send(
      new TextEncoder().encode(`${sent}`),
      Address.of(4, 0x0a400001 + (sent % count << 8)),
      PORT,
    );
  }
  await client[Symbol.asyncDispose]();
} else {
  const seen = new Set();
  client.listeners.add((bytes) => seen.add(`${bytes}`));
  Deno.addSignalListener("SIGTERM", async () => {
    for (let waited = 0; seen.size < count && waited < 1500; waited += 10) await sleep(10);
    console.log(`${seen.size}`);
    Deno.exit();
  });
  console.log("listening");
}
