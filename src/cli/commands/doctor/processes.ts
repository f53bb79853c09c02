/** Finds the processes of a config whose control socket does not answer. */

import { readdirSync, readlinkSync } from "node:fs";
import { resolve } from "node:path";
import { attempt } from "../../../io/attempt.ts";
import { type Finding, problem } from "./finding.ts";
import { textOf } from "./starter.ts";

/** From a checkout, an npm install or the package. */
const COMMAND =
  /(?:main\.ts|installed\.js|itr-agent(?:\.js)?)\0(run|supervise)\0(?:(?:-c\0?|--config[\0=])([^\0]+)\0)?$/;

/** Undefined if there is none, as before a start. */
export function checkProcesses(file: string, socket: string): Finding | undefined {
  const pids = (attempt(() => readdirSync("/proc")) ?? []).filter((name) => /^\d+$/.test(name));
  const found = pids.flatMap((pid) => {
    const [, command, config = "agent.toml"] = COMMAND.exec(textOf(`/proc/${pid}/cmdline`)) ?? [];
    const folder = command && (attempt(() => readlinkSync(`/proc/${pid}/cwd`)) ?? "/");
    return folder && resolve(folder, config) === resolve(file) ? { pid, command } : [];
  });
  const supervisor = found.find(({ command }) => command === "supervise");
  if (supervisor) {
    return problem(
      "supervisor",
      `runs as pid ${supervisor.pid}, but no daemon of it answers at ${socket}`,
      "if that lasts, its log says why the daemons fail",
    );
  }
  return found[0] && problem(
    "daemon",
    `runs as pid ${found[0].pid}, but does not answer at ${socket}`,
    "see its log, and restart it if its control socket has been deleted or changed",
  );
}
