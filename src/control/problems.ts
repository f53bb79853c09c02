/** All that is wrong with an agent: one list for the log, `status`, `doctor`, metrics and the page. */

import { registrationSymptoms, resolverSymptoms, serverSymptoms } from "./health/mapping-system.ts";
import { copySymptoms, peerSymptoms } from "./health/peers.ts";
import { hostSymptoms, processSymptoms } from "./health/process.ts";
import type { Symptom } from "./health/symptom.ts";
import { locatorSymptoms, lossSymptoms, tunnelSymptoms } from "./health/traffic.ts";
import { type Problem, SEVERITIES } from "./problem.ts";
import type { Facts, Status } from "./status.ts";

/** The gravest first, and among those a cause before what follows from it. */
export function symptomsOf(facts: Facts): Symptom[] {
  const { host_problems = [], roles = [] } = facts;
  return [
    ...hostSymptoms(host_problems, roles.includes("router")),
    ...registrationSymptoms(facts),
    ...resolverSymptoms(facts),
    ...serverSymptoms(facts),
    ...peerSymptoms(facts),
    ...copySymptoms(facts),
    ...locatorSymptoms(facts),
    ...tunnelSymptoms(facts),
    ...lossSymptoms(facts),
    ...processSymptoms(facts),
  ].sort((a, b) => SEVERITIES.indexOf(a.severity) - SEVERITIES.indexOf(b.severity));
}

export function problemsOf(facts: Facts): Problem[] {
  return symptomsOf(facts).map(({ check, severity, summary, message, remedy }) => (
    { check, severity, summary, message, remedy }
  ));
}

export function withHealth(facts: Facts): Status {
  const problems = problemsOf(facts);
  return { healthy: problems.length === 0, problems, ...facts };
}
