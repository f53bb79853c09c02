import { putInt32 } from "../../src/wire/address.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { eventually } from "./lab.js";
import { dataPacket } from "./messages.js";

const BURST = 250;

/** Sends to a million unmapped destinations. Yields the count and the status after each burst. */
export async function* missMillion(xtr, agent) {
  const packet = dataPacket("12.0.0.0");
  let status = await agent.status();
  const before = status.counters.misses;
  for (let sent = 0; sent < 1_000_000;) {
    for (const end = sent + BURST; sent < end; sent++) {
      putInt32(packet, 24, 12 << 24 | sent);
      xtr.send(agent, packet, DATA_PORT);
    }
    // The sender waits for the agent, so that the kernel's buffer is not what drops.
    await eventually(
      async () => (status = await agent.status()).counters.misses >= before + sent,
      30_000,
      0,
    );
    yield [sent, status];
  }
}
