/** What can be wrong with the peers, and with the copies of their map-caches. */

import { counted } from "../../host/counts.ts";
import { WRONG_KEY_MEMORY } from "../../itr/peers/wrong-keys.ts";
import type { AgentStatus, Facts } from "../status-fields.ts";
import { firstFew, type Problem, problem } from "./problem.ts";

/** Seconds that agents which start together get to find each other. */
const DISCOVERY_TIME = 5;

/** So many failures in a row are a problem. A copy fails once or twice when its source restarts. */
export const FAILED_COPIES = 4;

export function* peerProblems(facts: Facts): Generator<Problem> {
  if (facts.roles.includes("peer")) yield* livenessProblems(facts);
  for (const { kind, address, problem: why, failures } of facts.recovery.sources) {
    if (kind !== "peer" || !why || failures < FAILED_COPIES) continue;
    yield problem("peer_copy_failed", `cannot copy from peer ${address}: ${why}`, { address });
  }
}

/** The agents that have recently signed with another key. */
export function wrongKeySenders({ wrong_keys }: AgentStatus): string[] {
  return wrong_keys.filter(({ last_seen }) => last_seen! * 1000 < WRONG_KEY_MEMORY)
    .map(({ address }) => address).sort();
}

function* livenessProblems(facts: Facts): Generator<Problem> {
  const { peers, failing_peers, uptime } = facts;
  const wrong = wrongKeySenders(facts);
  if (wrong.length > 0) {
    const signs = wrong.length > 1 ? "sign" : "signs";
    yield problem("peer_wrong_key", `${firstFew(wrong)} ${signs} with another key`);
  }
  for (const { address, state, last_seen } of failing_peers) {
    if (state === "unreachable") {
      const message = `${address} takes no packets on its data port`;
      yield problem("peer_unreachable", message, { address });
    } else if (!wrong.includes(address) && (last_seen !== null || uptime >= DISCOVERY_TIME)) {
      const code = last_seen === null ? "peer_never_answered" : "peer_down";
      yield problem(code, `static peer ${address} does not answer`, { address });
    }
  }
  if (wrong.length + failing_peers.length > 0) return;
  if (peers.ready + peers.recovering > 0) {
    const gone = counted(peers.down, "discovered peer does", "discovered peers do");
    if (peers.down > 0) yield problem("peer_lost", `${gone} not answer any more`);
  } else if (peers.down > 0 || uptime >= DISCOVERY_TIME) {
    yield problem("no_peer", "no peer answers, so none would carry the traffic during a restart");
  }
}
