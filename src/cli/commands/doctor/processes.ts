/** Finds the processes of a config whose control socket does not answer. */

import { readdirSync, readlinkSync } from "node:fs";
import { resolve } from "node:path";
import { type Problem, problem } from "../../../control/health/problem.ts";
import { attempt } from "../../../io/attempt.ts";
import { textOf } from "./starter.ts";

/** From a checkout, an npm install or the package. */
const COMMAND =
  /(?:main\.ts|installed\.js|itr-agent(?:\.js)?)\0(run|supervise)\0(?:(?:-c\0?|--config[\0=])([^\0]+)\0)?$/;

/** Undefined if there is none, as before a start. */
export function checkProcesses(file: string, socket: string): Problem | undefined {
  const pids = (attempt(() => readdirSync("/proc")) ?? []).filter((name) => /^\d+$/.test(name));
  const found = pids.flatMap((pid) => {
    const [, command, config = "agent.toml"] = COMMAND.exec(textOf(`/proc/${pid}/cmdline`)) ?? [];
    const folder = command && (attempt(() => readlinkSync(`/proc/${pid}/cwd`)) ?? "/");
    return folder && resolve(folder, config) === resolve(file) ? { pid, command } : [];
  });
  const supervisor = found.find(({ command }) => command === "supervise");
  if (supervisor) {
    return problem(
      "daemon_keeps_failing",
      `runs as pid ${supervisor.pid}, but no daemon of it answers at ${socket}`,
    );
  }
  return found[0] && problem(
    "daemon_unresponsive",
    `runs as pid ${found[0].pid}, but does not answer at ${socket}`,
  );
}
