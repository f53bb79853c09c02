/** Runs inside a namespace of `Sites`. "FROM FIRST STEP COUNT RATE" sends a datagram to each address. */

import { openClient } from "../../src/cli/client.ts";
import { Address } from "../../src/wire/address.ts";
import { sleep } from "./lab.js";
import { ip } from "./messages.js";

const [from, first] = Deno.args.slice(0, 2).map((each) => ip(each));
const [step, count, perSecond] = Deno.args.slice(2).map(Number);
await using client = await openClient([from]);
const start = performance.now();
for (let sent = 0; sent < count; sent++) {
  while (sent > (performance.now() - start) * perSecond / 1000) await sleep(1);
  client.host.send(Uint8Array.of(1), Address.of(4, first.w0 + sent * step | 0), 9);
}
