/** What can be wrong with the process: its host, its files, its config and its supervisor. */

import type { Facts, HostProblem } from "../status.ts";
import { parted, type Symptom } from "./symptom.ts";

const HOST_SUMMARIES: Record<string, string> = {
  rloc: "An RLOC is out of use",
  link: "A link flaps",
  multicast: "The peers' multicast group cannot be joined",
  locator: "A locator of this machine is not served",
  routes: "A route is missing or wrong",
  rules: "The routing rules do not lead the site's packets here",
  tun: "The TUN device does not work",
  forwarding: "The kernel does not forward the site's packets",
  database: "The site's locators do not lead to this router",
  site: "The site cannot be reached from this router",
  firewall: "The host's firewall drops the agent's traffic",
  table: "Another program has a route in the agent's table",
  nat: "NAT does not work for non-LISP traffic",
  dns: "A host name gives no usable address",
  descriptors: "File descriptors are short",
  memory: "A table is full for lack of memory",
  log: "The log is not being read",
  snapshot: "The state cannot be saved",
};

/** Whether it is only worth knowing: a sound set-up may have it, and it needs no action. */
export function isAdvice(problem: HostProblem, isRouter: boolean): boolean {
  const { check, message, fails_readiness } = problem;
  if (fails_readiness) return false;
  if (check === "locator") return !isRouter;
  if (check === "dns") return !message.includes("cannot look up");
  return ![
    "rloc",
    "database",
    "link",
    "nat",
    "site",
    "firewall",
    "table",
    "multicast",
    "descriptors",
    "memory",
    "log",
    "snapshot",
  ]
    .includes(check);
}

/** Whether traffic does not flow as it should, even if no other machine would do better. */
export function isError({ check, fails_readiness }: HostProblem): boolean {
  return fails_readiness || check === "site" || check === "firewall";
}

export function hostSymptoms(problems: readonly HostProblem[], isRouter: boolean): Symptom[] {
  return problems.filter((each) => !isAdvice(each, isRouter))
    .map((each) => ({
      check: each.check,
      subject: each.message,
      severity: isError(each) ? "error" : "warning",
      summary: HOST_SUMMARIES[each.check] ?? `The host fails the check of ${each.check}`,
      message: each.message,
      remedy: each.remedy,
      logged: "both",
    }));
}

/** An old file that was of no use is no fault of the present. */
export function cannotSave({ snapshot }: Facts): boolean {
  return /^cannot (save|read) |no snapshot is saved$/.test(snapshot?.problem ?? "");
}

export function* processSymptoms(facts: Facts): Generator<Symptom> {
  const { snapshot, reload_problem, restart_needed, supervisor, host_problems = [] } = facts;
  const common = { severity: "warning", logged: "both" } as const;
  const saidOfFolder = host_problems.some(({ message }) => message.startsWith("cannot write to"));
  if (cannotSave(facts) && !saidOfFolder) {
    yield {
      ...common,
      check: "snapshot",
      summary: HOST_SUMMARIES.snapshot,
      ...parted(snapshot!.problem!, "check the space and the owner of state_dir"),
      logged: "coming",
    };
  }
  if (reload_problem) {
    yield {
      ...common,
      check: "reload",
      summary: "The last reload failed",
      message: reload_problem,
      remedy: "mend the file, and reload again",
    };
  }
  if (restart_needed.length > 0) {
    yield {
      ...common,
      check: "reload",
      subject: "restart",
      summary: "Changes to the config wait for a restart",
      message: `changes to ${restart_needed.join(", ")} are not in force`,
      remedy: supervisor ? 'run "itr-agent restart"' : "restart the daemon",
      logged: "coming",
    };
  }
  if (facts.drained) {
    yield {
      ...common,
      check: "drain",
      summary: "The agent is drained",
      message: "the agent is drained",
      remedy: 'after the maintenance, run "itr-agent drain --undo"',
    };
  }
  if (supervisor?.pid === null) {
    const summary = "The supervisor has gone";
    yield { ...common, check: "supervisor", summary, ...parted(supervisor.problem!) };
  } else if (supervisor?.problem) {
    yield {
      ...common,
      check: "supervisor",
      subject: "spare",
      summary: "The supervisor has no spare daemon",
      message: `has no spare daemon: ${supervisor.problem}`,
      remedy: "mend the installation; it keeps trying",
      logged: "coming",
    };
  }
  if (supervisor?.restart_problem) {
    yield {
      ...common,
      check: "restart",
      summary: "The last restart failed",
      message: supervisor.restart_problem,
      remedy: 'mend that, and run "itr-agent restart" again',
    };
  }
}
