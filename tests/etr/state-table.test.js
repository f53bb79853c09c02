/** Every cell of the two ETR state tables of the reliable transport draft, driven over the wire. */

import assert from "node:assert/strict";
import { decodeMapRegister } from "../../src/wire/map-register.ts";
import { wrapped } from "../../src/wire/reliable.ts";
import { ETR } from "../support/domain.js";
import { eid, entry } from "../support/messages.js";
import { MappingSystem, ScriptedServer } from "../support/registration.js";

const PREFIX = "10.1.0.0/16";
/** It keeps the session alive while the prefix under test does not exist. */
const OTHER = "10.2.0.0/16";
const refresh = (rejectedOnly) => ({ kind: "refresh", scope: 0, rejectedOnly });
const ack = (prefix) => ({ kind: "ack", eid: wrapped(eid(prefix)) });

const EVENTS = {
  "DB creation": ({ etr }) =>
    etr.reload({ database: [OTHER, PREFIX].map((each) => entry(each, ETR)) }),
  "DB deletion": ({ etr }) => etr.reload({ database: [entry(OTHER, ETR)] }),
  "DB change": ({ etr }) =>
    etr.reload({ database: [entry(OTHER, ETR), entry(PREFIX, ETR, { ttl: "5m" })] }),
  "Session up": ({ say }) => [say(refresh(false)), say(ack(OTHER))],
  "Session down": ({ server }) => server.session.stream.abort(),
  "Timer": ({ world }) => world.run(60_000),
  "Refresh": ({ say }) => say(refresh(false)),
  "Refresh [rejected]": ({ say }) => say(refresh(true)),
  "ACK": ({ say }) => say(ack(PREFIX)),
  "Rejection": ({ say }) => say({ kind: "rejection", reason: 1, eid: wrapped(eid(PREFIX)) }),
};

const PATHS = {
  "NoState, session down": [],
  "NoState, session up": ["Session up"],
  "Periodic": ["DB creation"],
  "AckWait": ["Session up", "DB creation"],
  "Stable": ["Session up", "DB creation", "ACK"],
  "Reject": ["Session up", "DB creation", "Rejection"],
};

/** By event and state: the next state, and what is sent for the prefix. */
const CELLS = {
  "DB creation": { "NoState, session down": "Periodic udp", "NoState, session up": "AckWait tcp" },
  "DB deletion": {
    Periodic: "NoState udp-withdrawal",
    Stable: "NoState tcp-withdrawal",
    AckWait: "NoState tcp-withdrawal",
    Reject: "NoState",
  },
  "DB change": {
    Periodic: "Periodic udp",
    Stable: "AckWait tcp",
    AckWait: "AckWait tcp",
    Reject: "AckWait tcp",
  },
  // A session is up with its first Refresh, which takes the prefix on from Stable at once.
  "Session up": { "NoState, session down": "NoState", "Periodic": "AckWait tcp" },
  "Session down": {
    "NoState, session up": "NoState",
    "Stable": "Periodic",
    "AckWait": "Periodic",
    "Reject": "Periodic",
  },
  "Timer": { Periodic: "Periodic udp", Stable: "Stable", Reject: "Reject" },
  "Refresh": { Stable: "AckWait tcp", AckWait: "AckWait tcp", Reject: "AckWait tcp" },
  "Refresh [rejected]": { Stable: "Stable", AckWait: "AckWait tcp", Reject: "AckWait tcp" },
  "ACK": { Stable: "Stable", AckWait: "Stable", Reject: "AckWait tcp" },
  "Rejection": { Stable: "Reject", AckWait: "Reject", Reject: "Reject" },
};

for (const [event, row] of Object.entries(CELLS)) {
  for (const [state, expected] of Object.entries(row)) {
    Deno.test(`state table: ${event} in ${state} gives ${expected}`, () => {
      const system = new MappingSystem();
      const { world } = system;
      system.server.kill();
      const server = new ScriptedServer(world);
      const etr = system.realEtr([OTHER]);
      let heard = [];
      const cast = {
        world,
        etr,
        server,
        say: (message) => heard.push(...server.session.say(message)),
      };
      for (const step of [...PATHS[state], event]) {
        world.run(20);
        server.session.say();
        [heard, server.registers] = [[], []];
        EVENTS[step](cast);
      }
      cast.say(new Uint8Array());
      const sent = (transport, messages) =>
        messages.flatMap(({ records }) => records).filter((each) => `${each.eid}` === PREFIX)
          .map(({ ttl }) => ttl > 0 ? transport : `${transport}-withdrawal`);
      const actions = new Set([
        ...sent("udp", server.registers),
        ...sent("tcp", heard.map(({ mapRegister }) => decodeMapRegister(mapRegister))),
      ]);
      assert.equal(
        [etr.agent.etr.links[0].entries.get(PREFIX)?.state ?? "NoState", ...actions].join(" "),
        expected,
      );
    });
  }
}
