/** The two rules of the promise: packets arrive as they would without agents, and idle is silent. */

import { HEALTH_EID } from "../../../src/itr/resolving/resolver.ts";
import { decodeEcm } from "../../../src/wire/ecm.ts";
import { decodeMapNotify } from "../../../src/wire/map-register.ts";
import { decodeMapRequest } from "../../../src/wire/map-request.ts";
import { isCanary } from "../../../src/wire/pubsub.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { DATA_PORT, DEFAULT_BULK_TYPE, MessageType } from "../../../src/wire/types.ts";
import { range, typeOf } from "../../support/messages.js";
import { Violation } from "../rules.js";
import { withCheapMacs } from "../scenario.js";
import { planOf } from "./plan.js";
import { Fate, Play, STEP } from "./play.js";

const ALLOWANCE = 2000;

/** After the last packet, all re-asking has ended within this time. */
const SETTLING = 6 * MINUTE;
const LISTENING = MINUTE;

/**
 * It is luck whether a TTL ends just before a change or just after it, and which of two locators a
 * flow is on when one dies. A flow that does worse with agents is therefore also compared with plain
 * xTRs that ask again somewhat earlier, that choose the other locator, or that
 * are elsewhere in the pause after ten retries. The last variant cannot ask
 * while its agent would be down, which is excused, but may have consequences afterwards.
 */
const VARIANTS = [
  ...range(20, (index) => ({ ttlShare: 1 - index * 0.025, shift: (index + 1) % 2 })),
  ...range(15, (index) => ({ firstPause: 2000 * index })),
  { muteWithAgent: true },
];

export const compare = (seed, kind) => comparePlan(planOf(seed, kind));

/**
 * Throws a `Violation`, or returns the seconds of traffic, and those without delivery. `sabotage` gets
 * the run with agents before it starts, for the tests of this checker.
 */
export function comparePlan(plan, sabotage = () => {}) {
  return withCheapMacs(() => {
    const [plain, ours] = [false, true].map((withAgents) => new Play(plan, withAgents));
    sabotage(ours);
    for (const play of [plain, ours]) play.run();
    const times = ours.flows.map((_, flow) => timesOf(ours, plain, flow));
    const isWorse = ({ lost, lostPlain }) => lost > lostPlain + ALLOWANCE;
    let worse = range(times.length).filter((flow) => isWorse(times[flow]));
    const byLuck = Number(worse.length > 0);
    for (const variant of VARIANTS) {
      const other = worse.length > 0 && new Play({ ...plan, variant }, false).run();
      worse = worse.filter((flow) => isWorse(timesOf(ours, other, flow)));
    }
    for (const flow of worse) {
      const [{ sender, host }, { lost, lostPlain }] = [plan.flows[flow], times[flow]];
      const name = `flow ${flow}, from ${plan.senders[sender].role} ${sender} to ${host}`;
      const cut = `${lost / 1000} s with agents and ${lostPlain / 1000} s without`;
      throw new Violation("delivery", `${name}, is cut for ${cut}`);
    }
    expectSilence(ours);
    const seconds = (name) => times.reduce((sum, each) => sum + each[name] / 1000, 0);
    return {
      secondsCompared: seconds("compared"),
      secondsExcused: seconds("excused"),
      secondsCutPlain: seconds("lostPlain"),
      secondsCutWithAgents: seconds("lost"),
      byLuck,
    };
  });
}

/** The milliseconds of one flow. */
export function timesOf(ours, plain, flow) {
  const times = { compared: 0, excused: 0, lost: 0, lostPlain: 0 };
  ours.flows[flow].fates.forEach((fate, step) => {
    if (fate === Fate.excused) times.excused += STEP;
    if (fate === Fate.unsent || fate === Fate.excused) return;
    times.compared += STEP;
    if (fate === Fate.lost) times.lost += STEP;
    if (plain.flows[flow].fates[step] === Fate.lost) times.lostPlain += STEP;
  });
  return times;
}

/** Registrations, peers' probes, canaries and a follower's heartbeats are keep-alives. Nothing else is. */
function expectSilence({ world, cast }) {
  // The peers' probes would take most of the run's time.
  for (const { agent } of cast.senders) {
    agent.reload({ peers: { ...agent.config.peers, probe_interval: "20s", dead_after: "1m" } });
  }
  // What was refilled is polled until it expires in the xTR, which may take a day.
  for (const { agent } of cast.senders) {
    for (const { usage } of agent.agent.itr.sidecar.refiller.xtrs) usage.table.clear();
  }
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
    const subscriber = cast.senders.some(({ agent }) => agent.address.equals(to));
    if (subscriber && typeOf(datagram) === MessageType.mapNotify && isPublication(bytes)) {
      fail(from, "a publication");
    }
  });
  world.onStreamBytes = ({ local }, bytes) => {
    if (typeOf({ bytes }) === DEFAULT_BULK_TYPE && bytes[1] > 0) fail(local, "records");
  };
  world.run(LISTENING);
}

/** Before an expired entry goes, an agent asks for 0.0.0.0 to see whether the resolver lives. */
function isHealthCheck(bytes) {
  const [eid] = decodeEcm(bytes).request.eids;
  return eid.equals(HEALTH_EID) || isCanary(eid);
}

/** The Map-Notifies that confirm a registration echo its A bit. */
function isPublication(bytes) {
  const [first] = decodeMapNotify(bytes).records;
  return first && !first.authoritative && !isCanary(first.eid);
}
