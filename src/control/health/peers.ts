/** What can be wrong with the peers, and with the copies from them and from the resolvers. */

import { WRONG_KEY_MEMORY } from "../../itr/peers/wrong-keys.ts";
import type { AgentStatus, Facts } from "../status.ts";
import { some, type Symptom } from "./symptom.ts";

/** Seconds that agents which start together get to find each other. */
const DISCOVERY = 5;

/** A copy fails once or twice when its source restarts. */
const FAILED_COPIES = 4;

const OPEN_DATA_PORT = "open UDP 4341 between the agents, and compare their data_port";
export const SAME_KEY = "give every agent the same peers.key and peers.key_id";

export function* peerSymptoms(facts: Facts): Generator<Symptom> {
  const { roles = [], peers, wrong_keys, failing_peers = [], uptime } = facts;
  if (!roles.includes("peer")) return;
  const common = { check: "peer", severity: "warning" } as const;
  const wrong = wrong_keys.filter(({ last_seen }) => last_seen! * 1000 < WRONG_KEY_MEMORY)
    .map(({ address }) => address).sort();
  if (wrong.length > 0) {
    yield {
      ...common,
      subject: "key",
      summary: "Another agent signs with a wrong key",
      message: `${some(wrong)} ${wrong.length > 1 ? "sign" : "signs"} with another key`,
      remedy: SAME_KEY,
      logged: "coming",
    };
  }
  for (const { address, state, last_seen } of failing_peers) {
    if (state === "unreachable") {
      yield {
        ...common,
        subject: `${address} unreachable`,
        summary: `Peer ${address} takes no packets on its data port`,
        message: `${address} takes no packets on its data port`,
        remedy: OPEN_DATA_PORT,
        logged: "both",
      };
    } else if (!wrong.includes(address) && (last_seen !== null || uptime >= DISCOVERY)) {
      yield {
        ...common,
        subject: address,
        summary: `Peer ${address} does not answer`,
        message: `static peer ${address} does not answer`,
        remedy: "start its agent, open the control port to it, and compare peers.key",
        logged: last_seen === null ? undefined : "both",
      };
    }
  }
  // An older daemon does not say which.
  if (peers.unreachable > 0 && failing_peers.length === 0) {
    const message = 'a peer takes no packets on its data port; "itr-agent peers" shows which';
    yield { ...common, summary: "A peer takes no packets", message, remedy: OPEN_DATA_PORT };
  }
  const explained = wrong.length + failing_peers.length > 0 || peers.unreachable > 0;
  if (explained || peers.ready + peers.recovering > 0) return;
  if (peers.down === 0 && uptime < DISCOVERY) return;
  yield {
    ...common,
    summary: "No peer answers",
    message: "no peer answers, so none would carry the traffic during a restart",
    remedy: "start another agent with the same key, and let multicast or peers.static lead to it",
  };
}

/** Many resolvers have no bulk service, so one that has never given a copy is not broken. */
export function* copySymptoms(status: AgentStatus): Generator<Symptom> {
  for (const source of status.recovery.sources) {
    const { kind, address, state, problem, failures = 0, ever_copied } = source;
    const isDown = kind === "resolver" &&
      status.resolvers.some((each) => each.address === address && each.state === "down");
    // A peer with bulk.serve = false refuses by choice.
    const fails = failures >= FAILED_COPIES || state === "refused" && kind === "resolver";
    if (!fails || !problem || isDown || kind === "resolver" && !ever_copied) continue;
    yield {
      check: "copy",
      subject: `${kind} ${address}`,
      severity: "warning",
      summary: `Copies from ${kind} ${address} fail`,
      message: `cannot copy from ${kind} ${address}: ${problem}`,
      remedy: kind === "peer"
        ? "open TCP on the control port between the agents, and compare [[tcp_auth]] and bulk.type"
        : "check that it runs, its TCP port and its server.bulk_allow, or set bulk = false",
      logged: "both",
    };
  }
}
