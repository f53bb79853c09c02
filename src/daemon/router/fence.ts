/**
 * The fence: what keeps the overlay off the default route, and the tenants apart, while no daemon runs.
 * A stop leaves it, and `itr-agent fence` sets it up before the first start.
 */

import type { Problem } from "../../control/health/problem.ts";
import { attempt } from "../../io/attempt.ts";
import { libc } from "../../io/linux/libc.ts";
import { deleteTable, openNftables } from "../../io/linux/netfilter/table.ts";
import { RealClock } from "../../io/real-clock.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { routersIn } from "./kernel-rules.ts";
import { KernelView } from "./kernel-view.ts";
import type { Layout } from "./layout.ts";
import { guardTableOf, Netfilter } from "./netfilter.ts";
import { Plan } from "./plan.ts";
import { adoptLoosened } from "./reverse-path.ts";
import { templatesFor } from "./site-plan.ts";
import { Site } from "./site.ts";
import { Steering } from "./steering.ts";
import { SysctlOverrides } from "./sysctl-overrides.ts";

export interface Fence {
  /** The number of prefixes that are fenced because the router has learned them. */
  readonly learned: number;
  /** What the kernel has refused. */
  readonly problems: readonly Problem[];
}

/** The first priorities of a router's rules: the present one, and any that its device has had before. */
export function prioritiesOf(
  view: KernelView,
  device: string | undefined,
  ...known: (number | undefined)[]
): number[] {
  const former = routersIn(view).filter((each) => each.device === device).map(({ priority }) =>
    priority
  );
  return [...new Set([...known, ...former])].filter((each) => each !== undefined);
}

/** Fences the `sites` too, beside those that the kernel's fence has already. Throws a `SystemError`. */
export function raiseFence(
  layout: Layout,
  view: KernelView,
  sites: Iterable<Prefix>,
  sysctls = quietSysctls(),
  hasNat = false,
): Fence {
  const { tun, overlay, tenants, fenceTable } = layout;
  const [steering, plan] = [newSteering(), new Plan()];
  const priorities = prioritiesOf(view, tun.name, tun.priority);
  const site = new Site(view, layout, steering.main, false, true);
  const { learned } = steering;
  Array.from(learned.adopt(fenceTable));
  learned.configure(site, templatesFor(site));
  for (const prefix of sites) learned.set({ prefix, action: "encapsulate" });
  const count = Iterator.from(learned.fence.routes()).reduce((sum) => sum + 1, 0);
  if (count + overlay.length + tenants.length === 0) {
    return { learned: 0, problems: removeFence(priorities, sysctls) };
  }
  withNftables((fd) => {
    const netfilter = new Netfilter(fd, tun.priority);
    netfilter.hasNat = hasNat;
    netfilter.lookForNat();
    netfilter.configure(site);
    steering.plan(plan, site, netfilter, { site: undefined, tenants: 0 });
  });
  steering.install(plan, view, priorities, true, site);
  removeGuards(priorities.filter((each) => each !== tun.priority));
  restoreSysctls(view, priorities, sysctls);
  // The network may not be up yet, so a link that is missing is no fault.
  const problems = plan.problems.filter(({ code, message }) =>
    code !== "tenant_not_isolated" || message.startsWith("cannot")
  );
  return { learned: count, problems };
}

/** Removes all that the routers with these first priorities have left. Throws a `SystemError`. */
export function removeFence(priorities: readonly number[], sysctls = quietSysctls()): Problem[] {
  const [view, plan] = [new KernelView(), new Plan()];
  newSteering().install(plan, view, priorities, true);
  removeGuards(priorities);
  restoreSysctls(view, priorities, sysctls);
  return plan.problems;
}

/** Deletes the tables that guard the tenants of the routers with these first priorities. */
export function removeGuards(priorities: readonly number[]): void {
  if (priorities.length === 0) return;
  withNftables((fd) =>
    priorities.forEach((each) => fd === undefined || deleteTable(fd, guardTableOf(each)))
  );
}

export function quietSysctls(): SysctlOverrides {
  return new SysctlOverrides({ overridden: () => {}, changed: () => {} });
}

function restoreSysctls(
  view: KernelView,
  priorities: readonly number[],
  sysctls: SysctlOverrides,
): void {
  for (const priority of priorities) adoptLoosened(view, priority, sysctls);
  sysctls.keep(new Plan(), view.links);
}

function newSteering(): Steering {
  return new Steering({ clock: new RealClock(reportError), isActive: () => true, poke: () => {} });
}

function withNftables(use: (fd: number | undefined) => void): void {
  const fd = attempt(openNftables);
  try {
    use(fd);
  } finally {
    if (fd !== undefined) libc.close(fd);
  }
}
