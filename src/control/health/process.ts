/** What can be wrong with the process: its config, its state files and its supervisor. */

import { ADVICE_WARNINGS, TRAFFIC_WARNINGS, warningsOf } from "../../config/checks.ts";
import type { Config } from "../../config/schema.ts";
import { forwards } from "../../config/settings.ts";
import type { Address } from "../../wire/address.ts";
import { tunnelMtu } from "../../wire/data-header.ts";
import { LEAST_MTU } from "../../wire/ip.ts";
import type { Facts } from "../status-fields.ts";
import { type Problem, problem, problemFromText } from "./problem.ts";

export function* processProblems(facts: Facts): Generator<Problem> {
  const { snapshot, reload_problem, restart_needed, supervisor } = facts;
  if (snapshot?.code === "state_file_unusable") yield problem(snapshot.code, snapshot.problem!);
  else if (snapshot?.code) yield problemFromText(snapshot.code, snapshot.problem!);
  if (reload_problem) yield problem("reload_failed", reload_problem);
  if (restart_needed.length > 0) {
    const message = `changes to ${restart_needed.join(", ")} are not in force`;
    yield problem("restart_needed", message, supervisor ? {} : { remedy: "restart the daemon" });
  }
  if (facts.drained) yield problem("drained", "the agent is drained");
  if (!supervisor) return;
  if (supervisor.pid === null) yield problem("supervisor_lost", "the supervisor has gone");
  else if (supervisor.problem) {
    yield problem("no_spare", `has no spare daemon: ${supervisor.problem}`);
  }
  if (supervisor.restart_problem) yield problem("restart_failed", supervisor.restart_problem);
}

/** This walks the database, so keep the result for as long as the config. */
export function configProblems(config: Config): Problem[] {
  const texts = (kinds: typeof TRAFFIC_WARNINGS): string[] => [...warningsOf(config, kinds)];
  return [
    ...texts(TRAFFIC_WARNINGS).map((text) => problemFromText("config_warning", text)),
    ...texts(ADVICE_WARNINGS).map((text) => problemFromText("config_advice", text)),
  ];
}

/** `linkMtu` is that of the RLOCs' links. It is undefined with the portable sockets. */
export function mtuProblems(config: Config, linkMtu: number | undefined): Problem[] {
  const mtu = config.mtu ?? linkMtu;
  if (mtu === undefined) return [];
  if (mtu > (linkMtu ?? mtu)) {
    return [problem("mtu_too_large", `mtu is ${mtu}, but the interface takes ${linkMtu}`)];
  }
  const [inner, least] = [innerMtu(mtu, config.rloc), LEAST_MTU[6]];
  if (inner >= least || !mayCarryIpv6(config)) return [];
  const message =
    `an MTU of ${mtu} is too small: it leaves ${inner} bytes in the tunnel, and IPv6 needs ${least}`;
  return [problem("mtu_too_small", message, { mtu: mtu + least - inner })];
}

/** The largest packet that fits in a tunnel from each of `rlocs`. */
export function innerMtu(mtu: number, rlocs: readonly Address[]): number {
  return Math.min(...rlocs.map(({ family }) => tunnelMtu(mtu, family)));
}

/** Only a router without an xTR knows the families of its site. */
function mayCarryIpv6(config: Config): boolean {
  if (!config.tun || config.xtr) return forwards(config);
  return config.database.some(({ eid }) => eid.family === 6);
}
