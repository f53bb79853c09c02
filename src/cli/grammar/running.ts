/** The commands that set a daemon up, run it and look after it. */

import { type Command, Option } from "commander";
import { command, configured, JSON_OPTION, milliseconds, query } from "./shared.ts";

export function addRunningCommands(program: Command): void {
  command(program, "demo", "run a failover on loopback and report it").option(...JSON_OPTION)
    .action(async (options) => (await import("../commands/demo/demo.ts")).demo(options.json));
  configured(
    program,
    "init [file]",
    "write a starter config with a fresh key (- for standard output)",
  )
    .option("--rloc <address>", "this agent's address", "127.0.0.1")
    .option("--xtr <address>", "the xTR to protect")
    .option("--resolver <address>", "the Map-Resolver")
    .option("--proxy-etr <address>", "where non-LISP traffic goes")
    .option("--force", "replace an existing file")
    .action(async (file, options) =>
      (await import("../commands/init.ts")).init(file ?? options.config, options)
    );
  configured(program, "check", "validate a config").option(...JSON_OPTION)
    .action(async (options) =>
      (await import("../commands/check.ts")).check(options.config, options.json)
    );
  configured(program, "run", "run the daemon; SIGHUP reloads, SIGTERM stops")
    .action(async (options) => (await import("../../daemon/run.ts")).run(options.config));
  configured(
    program,
    "supervise",
    "run the daemon under a holder, so that its restarts lose nothing",
  )
    .action(async (options) =>
      (await import("../commands/supervise.ts")).supervise(options.config)
    );
  query(program, "reload", "apply the daemon's config file, and report what has changed")
    .action(async (options) => (await import("../commands/reload.ts")).reload(options));
  query(
    program,
    "restart",
    "replace a supervised daemon by the installed code and the present config",
  )
    .action(async (options) => (await import("../commands/restart.ts")).restart(options));
  query(program, "drain", "move traffic away for maintenance, and wait until it has left")
    .option("--timeout <seconds>", "how long to wait (default: 15)", milliseconds)
    .addOption(new Option("--undo", "take traffic again").conflicts("timeout"))
    .action(async (options) => (await import("../commands/drain.ts")).drain(options));
  configured(program, "doctor", "check a set-up, running or not, and name the remedies")
    .option("--socket <path>", "the daemon's control socket").option(...JSON_OPTION)
    .action(async (options) => (await import("../commands/doctor/doctor.ts")).doctor(options));
}
