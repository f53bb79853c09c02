/** Finds another program's route in our table, which takes the site's packets past the device. */

import { problem } from "../../control/health/problem.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { readAllRoutes } from "../../io/linux/netlink/routes.ts";
import type { Plan } from "./plan.ts";

/** The bypass may have thousands there, and each round reads them. */
const MAX_ROUTES = 128;

export function checkTable(plan: Plan, table: number): void {
  const [widest] = readAllRoutes({ table, limit: MAX_ROUTES })
    .filter(({ protocol }) => protocol !== Protocol.steering && protocol !== Protocol.bypass)
    .sort((a, b) => a.to.length - b.to.length);
  if (!widest) return;
  plan.problems.push(problem(
    "foreign_route",
    `table ${table} has another program's route to ${widest.to.cidr}, which may take the site's packets`,
  ));
}
