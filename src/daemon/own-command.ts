/** How to start this program again. */

import { resolve } from "node:path";

/**
 * The words before the command's name. The launcher is run anew, so that an upgrade is found.
 * Without a launcher, Deno gets the arguments that this process was started with.
 */
export function ownCommand(): string[] {
  const launcher = Deno.env.get("ITR_AGENT_LAUNCHER");
  if (launcher) return [resolve(launcher)];
  const words = Deno.build.os === "linux"
    ? Deno.readTextFileSync("/proc/self/cmdline").split("\0").slice(1, -1 - Deno.args.length)
    : ["run", "-A", Deno.mainModule];
  return [Deno.execPath(), ...words];
}
