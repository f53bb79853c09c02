/** `fence`: shuts the overlay and the tenants without a daemon, or undoes that. */

import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { settingsInUse } from "../../config/names.ts";
import type { Config } from "../../config/schema.ts";
import { conflictingRouter } from "../../daemon/router/conflicts.ts";
import { prioritiesOf, raiseFence, removeFence } from "../../daemon/router/fence.ts";
import { routersIn } from "../../daemon/router/kernel-rules.ts";
import { KernelView } from "../../daemon/router/kernel-view.ts";
import { layoutOf } from "../../daemon/router/layout.ts";
import { RunningConfig } from "../../daemon/running-config.ts";
import { counted } from "../../host/counts.ts";
import { loadLibc } from "../../io/linux/libc.ts";
import { changeLink } from "../../io/linux/netlink/links.ts";
import { LOOPBACK_INDEX } from "../../io/linux/socket-calls.ts";
import { fileProblem, SystemError } from "../../io/system-error.ts";
import { CACHE_FILE, sitesInSnapshot } from "../../itr/cache/snapshot.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { complain, print } from "../output.ts";

export function fence(file: string, remove = false): void {
  // No name is looked up, since the network may not be up yet.
  const { config } = RunningConfig.read(file, false);
  const { tun } = config;
  if (!tun?.routes && !remove) {
    return print(`${file} has no [tun] with routes, so there is no fence`);
  }
  const obstacle = loadLibc();
  if (obstacle) throw new SystemError(`the fence needs Linux's C library, but ${obstacle}`);
  const view = new KernelView();
  if (!tun?.routes) {
    // The config may have been a router's when the fence was set up.
    const stopped = routersIn(view).filter(({ device }) => !view.link(device)?.running);
    return takeAway(stopped.map(({ priority }) => priority));
  }
  const layout = layoutOf(tun, settingsInUse(file, config));
  if (view.link(tun.name)?.running) {
    if (!remove) return print(`an agent runs on ${tun.name}, and keeps the fence itself`);
    throw new SystemError(`an agent runs on ${tun.name}`, { remedy: "stop it first" });
  }
  const conflict = conflictingRouter(view, tun, []);
  if (conflict) throw new SystemError(conflict.message, { remedy: conflict.remedy });

  if (remove) return takeAway(prioritiesOf(view, tun.name, tun.priority));
  checkPrivilege();
  const { learned, problems: [problem] } = raiseFence(layout, view, savedSites(config));
  if (problem) throw new SystemError(problem.message, { remedy: problem.remedy });
  const fenced = [
    layout.overlay.length > 0 &&
    `the overlay (${counted(layout.overlay.length, "prefix", "prefixes")})`,
    learned > 0 && counted(learned, "learned prefix", "learned prefixes"),
    layout.tenants.length > 0 && counted(layout.tenants.length, "tenant"),
  ].filter(Boolean);
  print(
    fenced.length > 0
      ? `fenced ${fenced.join(" and ")}`
      : "there is nothing to fence: no site has been learned; set tun.overlay to name the overlay",
  );
}

function takeAway(priorities: readonly number[]): void {
  if (priorities.length === 0) return print("there is no fence");
  checkPrivilege();
  removeFence(priorities);
  print("removed the fence; packets for the overlay take the host's other routes");
}

/** A request that changes nothing shows whether the kernel would take the others. */
function checkPrivilege(): void {
  if (!changeLink(LOOPBACK_INDEX, {})) return;
  throw new SystemError("the fence needs CAP_NET_ADMIN", { remedy: "run this as root" });
}

/** A boot empties the kernel's tables, so the sites that were learned come from the state file. */
function savedSites({ state_dir }: Config): Prefix[] {
  const path = state_dir && join(state_dir, CACHE_FILE);
  try {
    return path && existsSync(path) ? [...sitesInSnapshot(readFileSync(path))] : [];
  } catch (error) {
    complain(`warning: the sites in ${path} are not fenced: ${fileProblem(error)}`);
    return [];
  }
}
