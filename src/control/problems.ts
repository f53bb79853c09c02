/**
 * The health of an agent: one list of problems for the log, `status`, `doctor`, the metrics and the
 * status page.
 *
 * `health/catalogue.ts` has an entry for each kind of problem, and alone decides how grave it is.
 * Problems are found in two ways. The files in `health` derive them from the facts of the status,
 * with no state of their own, so a problem ends as soon as its fact does. The daemon's watchers of
 * the host report theirs to `daemon/health.ts`, and they arrive here as `host_problems`.
 *
 * `doctor` prints the daemon's list as it is, and adds only what a daemon cannot see. It fails for
 * an error or a warning, just as `healthy` does, so the two commands cannot disagree.
 */

import { SEVERITIES } from "./health/catalogue.ts";
import { forwardingProblems } from "./health/forwarding.ts";
import { mappingSystemProblems } from "./health/mapping-system.ts";
import { peerProblems } from "./health/peers.ts";
import { isHidden, type Problem } from "./health/problem.ts";
import { processProblems } from "./health/process.ts";
import type { AgentStatus, Facts, Verdict } from "./status-fields.ts";

/** An agent in a simulation has no process around it, and so lacks these facts. */
const WITHOUT_PROCESS = {
  uptime: Infinity,
  roles: [],
  host_problems: [],
  steady_losses: [],
  service_addresses: [],
  snapshot: null,
  reload_problem: null,
  restart_needed: [],
  supervisor: null,
} satisfies Partial<Facts>;

/** Sorts the gravest first, and among equals a cause before what follows from it. */
export function verdictOn(
  status: AgentStatus & Partial<Facts>,
  ofConfig: readonly Problem[] = [],
): Verdict {
  const facts = { ...WITHOUT_PROCESS, ...status } as Facts;
  const found = [
    ...facts.host_problems,
    ...ofConfig,
    ...mappingSystemProblems(facts),
    ...peerProblems(facts),
    ...forwardingProblems(facts),
    ...processProblems(facts),
  ];
  const shown = found.filter((each) => !isHidden(each, found))
    .sort((a, b) => SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity));
  const problems = shown.filter(({ severity }) => severity !== "note");
  return { healthy: problems.length === 0, problems, notes: shown.slice(problems.length) };
}

/** The errors and the warnings. */
export function problemsOf(status: AgentStatus & Partial<Facts>): Problem[] {
  return verdictOn(status).problems;
}
