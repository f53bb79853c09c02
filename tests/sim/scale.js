/** How the control traffic of a settled domain grows with its size, with the default timers. */

import { udpOverhead } from "../../src/wire/types.ts";
import { dataPacket, entry, nth, range } from "../support/messages.js";
import { World } from "../support/world.js";
import { withCheapMacs } from "./scenario.js";

const SETTLE = 6000;
const SECONDS = 4;
const TCP_OVERHEAD = 52;

export function measure(size) {
  const world = new World();
  const xtr = world.station("192.0.2.10");
  world.agent({
    rloc: "192.0.2.1",
    server: { mappings: range(2, (i) => entry(`${nth(i)}/24`, "192.0.2.20")) },
  });
  const agents = range(size, (i) =>
    world.agent({
      rloc: `198.18.0.${1 + i}`,
      peers: { key: "peer", ready_after: "1s" },
      xtr: { addresses: ["192.0.2.10"] },
      resolvers: [{ address: "192.0.2.1", bulk: false }],
      cache: { max_entries: 16 },
    }));
  xtr.tunnel(agents[0], dataPacket(nth(0, 1)));
  world.run(SETTLE);
  const sent = { messages: 0, bytes: 0 };
  const note = (length) => {
    sent.messages++;
    sent.bytes += length;
  };
  world.taps.push(({ bytes }) => note(bytes.length + udpOverhead(4)));
  world.onStreamBytes = (_, bytes) => note(bytes.length + TCP_OVERHEAD);
  world.run(SECONDS * 1000);
  const row = {
    "agents": size,
    "messages/s sent by each": Math.round(sent.messages / SECONDS / size),
    "kbit/s sent by each": Math.round(sent.bytes * 8 / 1000 / SECONDS / size),
    "messages/s in the domain": Math.round(sent.messages / SECONDS),
    "all ready": agents.every(({ status }) => status.peers.ready === size - 1),
  };
  xtr.tunnel(agents[0], dataPacket(nth(1, 1)));
  return {
    ...row,
    "ms until all hold a new mapping": world.until(
      () => agents.every(({ cached }) => cached.length === 2),
      10_000,
      1,
    ),
  };
}

export function reportScale() {
  console.table(withCheapMacs(() => [2, 4, 8, 16, 32, 50, 100, 250].map(measure)));
}
