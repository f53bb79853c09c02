/** The two rules of the promise: packets arrive as they would without agents, and idle is silent. */

import { decodeMapRequest } from "../../../src/wire/map-request.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { DATA_PORT, DEFAULT_BULK_TYPE, MessageType } from "../../../src/wire/types.ts";
import { typeOf } from "../../support/messages.js";
import { Violation } from "../rules.js";
import { withCheapMacs } from "../scenario.js";
import { planOf } from "./plan.js";
import { Fate, Play, STEP } from "./play.js";

const ALLOWANCE = 2000;

/** After the last packet, all re-asking has ended within this time. */
const SETTLING = 6 * MINUTE;
const LISTENING = MINUTE;

/** Throws a `Violation`, or returns the seconds of traffic, and those without delivery. */
export function compare(seed) {
  return withCheapMacs(() => {
    const plan = planOf(seed);
    const [plain, ours] = [false, true].map((withAgents) => new Play(plan, withAgents).run());
    const tally = { flowSeconds: 0, lostPlain: 0, lostWithAgents: 0 };
    ours.flows.forEach(({ fates, host, sender }, index) => {
      const time = (accepts) => STEP * fates.reduce((sum, ...each) => sum + accepts(...each), 0);
      const lost = time((fate) => fate === Fate.lost);
      const lostPlain = time((fate, step) =>
        fate !== Fate.excused && plain.flows[index].fates[step] === Fate.lost
      );
      if (lost > lostPlain + ALLOWANCE) {
        const flow = `flow ${index}, from ${plan.senders[sender].role} ${sender} to ${host}`;
        const times = `${lost / 1000} s with agents and ${lostPlain / 1000} s without`;
        throw new Violation("delivery", `${flow}, is cut for ${times}`);
      }
      tally.flowSeconds += time((fate) => fate !== Fate.unsent) / 1000;
      tally.lostPlain += lostPlain / 1000;
      tally.lostWithAgents += lost / 1000;
    });
    expectSilence(ours);
    return tally;
  });
}

/** Registrations, peers' probes and a follower's heartbeats are keep-alives. Nothing else is. */
function expectSilence({ world }) {
  world.run(SETTLING);
  const fail = (from, what) => {
    throw new Violation("silence", `${from} sends ${what} at ${world.now / 1000} s`);
  };
  world.taps.push((datagram) => {
    const { from, to, port, bytes } = datagram;
    if (port === DATA_PORT) fail(from, "a packet");
    if (typeOf(datagram) === MessageType.mapRequest) {
      fail(from, `${decodeMapRequest(bytes).smr ? "an SMR" : "a probe"} to ${to}`);
    }
    if (typeOf(datagram) === MessageType.ecm && !isHealthCheck(bytes)) fail(from, "a Map-Request");
  });
  world.onStreamBytes = ({ local }, bytes) => {
    if (typeOf({ bytes }) === DEFAULT_BULK_TYPE && bytes[1] > 0) fail(local, "records");
  };
  world.run(LISTENING);
}

/** Before an expired entry goes, an agent asks for 0.0.0.0 to see whether the resolver lives. */
function isHealthCheck(bytes) {
  return bytes.subarray(-4).every((byte) => byte === 0) && bytes.at(-5) === 1;
}
