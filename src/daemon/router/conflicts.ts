/** Finds another router in this network namespace that has our priorities or one of our tables. */

import { type Problem, problem } from "../../control/health/problem.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import { readAllRoutes } from "../../io/linux/netlink/routes.ts";
import { RuleAction } from "../../io/linux/netlink/rules.ts";
import type { KernelView } from "./kernel-view.ts";

export interface Claim {
  readonly priority: number;
  readonly tables: readonly number[];
  /** Our devices, and a predecessor's. */
  readonly devices: readonly string[];
}

/** A router lives while its device has a carrier, so what a crash has left does not count. */
export function conflictingRouter(
  view: KernelView,
  claim: Claim,
): Problem | undefined {
  const alive = view.links.filter(({ name, running }) => running && !claim.devices.includes(name));
  for (const { protocol, iif, action, priority } of view.rules) {
    if (protocol !== Protocol.steering || !alive.some(({ name }) => name === iif)) continue;
    // The rule for a router's device has the second of its three priorities.
    const first = priority - 1;
    if (action !== RuleAction.goto || Math.abs(first - claim.priority) > 2) continue;
    const message = `the router on ${iif} has the rule priorities ${first} to ${first + 2}`;
    return problem("conflicting_router", message);
  }
  for (const table of claim.tables) {
    const routes = readAllRoutes({ table, protocol: Protocol.steering });
    const device = alive.find(({ index }) =>
      routes.some(({ to, hops }) => to.length === 0 && hops[0]?.link === index)
    );
    if (!device) continue;
    const message = `the router on ${device.name} has the routing table ${table}`;
    const remedy = "give each router a tun.table of its own";
    return problem("conflicting_router", message, { remedy });
  }
  return undefined;
}
