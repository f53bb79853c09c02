/** All that is wrong with an agent, as one list for `status`, `doctor`, the metrics and the page. */

import type { Problem } from "./problem.ts";
import type { Facts, Status } from "./status.ts";

export function problemsOf({ host_problems = [] }: Facts): Problem[] {
  return host_problems.map(({ check, message, remedy, fails_readiness }) => ({
    check,
    severity: fails_readiness ? "error" : "warning",
    summary: `The host fails the check of ${check}`,
    message,
    remedy,
  }));
}

export function withHealth(facts: Facts): Status {
  const problems = problemsOf(facts);
  return { healthy: problems.length === 0, problems, ...facts };
}
