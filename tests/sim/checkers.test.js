/** Each rule of the simulations must fail on a run in which an agent breaks it. */

import assert from "node:assert/strict";
import { Origin } from "../../src/itr/cache/states.ts";
import { encodeMapReply } from "../../src/wire/map-reply.ts";
import { encodeMapRequest } from "../../src/wire/map-request.ts";
import { CONTROL_PORT, DATA_PORT } from "../../src/wire/types.ts";
import { give } from "../support/cache.js";
import { dataPacket, ecm, eid, record } from "../support/messages.js";
import { comparePlan } from "./delivery/compare.js";
import { planOf } from "./delivery/plan.js";
import { simulate } from "./scenario.js";

const send = (world, from, to, port, bytes) =>
  world.send(from.address, port, to.address ?? to, port, bytes);
const reply = (...records) => encodeMapReply({ nonce: 1n, records });

/** The locator of 10.1.0.0/16, which has more-specifics such as 10.1.1.0/24. */
const coveringLocator = ({ entries: [{ locator }] }) => locator;

const BAD_STEPS = [
  [
    "redirect",
    "redirects a packet that it has not got from the xTR",
    ({ world, agents: [a, b] }) =>
      send(world, a, b, DATA_PORT, dataPacket("10.3.0.1", { id: 1e6 })),
  ],
  [
    "overlap",
    "sends a packet to the locator of a covering prefix",
    ({ world, truth, agents: [a] }) =>
      send(world, a, coveringLocator(truth), DATA_PORT, dataPacket("10.1.1.1")),
  ],
  [
    "overlap",
    "answers with a covering prefix alone",
    ({ world, truth, agents: [a], xtr }) =>
      send(world, a, xtr, CONTROL_PORT, reply(record("10.1.0.0/16", `${coveringLocator(truth)}`))),
  ],
  ["lifetime", "keeps a mapping for longer than its TTL", ({ truth, agents: [a] }) => {
    const { prefix, locator } = truth.entries.at(-1);
    give(a.agent.cacheOwner, [record(`${prefix}`, `${locator}`, 60)], {
      origin: Origin["map-reply"],
    });
  }],
  [
    "trust",
    "tells a stranger a mapping",
    ({ world, agents: [a], intruder }) =>
      send(world, a, intruder, CONTROL_PORT, reply(record("10.3.0.0/24", []))),
  ],
  [
    "trust",
    "sends a stranger a packet",
    ({ world, agents: [a], intruder }) =>
      send(world, a, intruder, DATA_PORT, dataPacket("10.3.0.1")),
  ],
  [
    "convergence",
    "stays cut off from its peers",
    ({ world, agents: [a, b] }) =>
      void world.taps.push(({ from, to }) => !(from.equals(a.address) && to.equals(b.address))),
  ],
];

for (const [rule, what, step] of BAD_STEPS) {
  Deno.test(`the ${rule} rule fails when an agent ${what}`, () => {
    const sabotage = (domain) => domain.world.clock.after(500, () => step(domain));
    assert.throws(() => simulate(4, sabotage), { rule });
  });
}

/** Nothing happens in it, so a plain xTR loses nothing after its first second. */
const CALM = { ...planOf(1), events: [], successions: [], end: 30_000 };

/** Drops the packets of the run with agents for `duration`. */
const cutFor = (duration) => ({ world }) =>
  world.taps.push(({ port }) =>
    port !== DATA_PORT || world.now < 20_000 || world.now >= 20_000 + duration
  );

Deno.test("the delivery rule allows a cut of 1.5 s, and fails for one of 3 s", () => {
  assert.equal(comparePlan(CALM, cutFor(1500)).byLuck, 0);
  assert.throws(() => comparePlan(CALM, cutFor(3000)), { rule: "delivery" });
});

for (
  const [what, port, bytesOf] of [
    ["a Map-Request", CONTROL_PORT, (agent) => ecm(agent, "10.1.1.1")],
    [
      "a probe",
      CONTROL_PORT,
      ({ rlocs }) =>
        encodeMapRequest({ nonce: 1n, itrRlocs: rlocs, eids: [eid("10.1.1.1")], probe: true }),
    ],
    ["a packet", DATA_PORT, () => dataPacket("10.1.1.1")],
  ]
) {
  Deno.test(`the silence rule fails when an idle agent keeps sending ${what}`, () => {
    const sabotage = ({ world, cast: { senders: [{ agent }], servers: [server] } }) =>
      world.every(50_000, () => void send(world, agent, server, port, bytesOf(agent)));
    assert.throws(() => comparePlan(CALM, sabotage), { rule: "silence" });
  });
}
