/** The commands that set a daemon up, run it and look after it. */

import { type Command, Option } from "commander";
import { command, configured, JSON_OPTION, milliseconds, query } from "./shared.ts";

export function addRunningCommands(program: Command): void {
  command(program, "demo", "run a failover on loopback and report it").option(...JSON_OPTION)
    .action(async (options) => (await import("../commands/demo/demo.ts")).demo(options.json));
  addInit(program);
  configured(program, "check", "validate a config").option(...JSON_OPTION)
    .action(async (options) =>
      (await import("../commands/check.ts")).check(options.config, options.json)
    );
  configured(program, "run", "run the daemon; SIGHUP reloads, SIGTERM stops")
    .action(async (options) => (await import("../../daemon/run.ts")).run(options.config));
  configured(
    program,
    "supervise",
    "run the daemon under a supervisor, so that its restarts lose nothing",
  )
    .action(async (options) =>
      (await import("../commands/supervise.ts")).supervise(options.config)
    );
  configured(
    program,
    "fence",
    "keep the overlay off the default route, and tenants apart, until a router starts",
  )
    .option("--remove", "undo that, and what a stopped router has left")
    .action(async (options) =>
      (await import("../commands/fence.ts")).fence(options.config, options.remove)
    );
  query(program, "reload", "apply the daemon's config file, and report what has changed")
    .action(async (options) => (await import("../commands/reload.ts")).reload(options));
  query(
    program,
    "restart",
    "replace a supervised daemon by the installed code and the present config",
  )
    .option("--if-unedited", "refuse if the config file has an edit that is not in force")
    .action(async (options) => (await import("../commands/restart.ts")).restart(options));
  query(program, "drain", "move traffic away for maintenance, and wait until it has left")
    .option("--timeout <seconds>", "how long to wait (default: 15)", milliseconds)
    .addOption(new Option("--undo", "take traffic again").conflicts("timeout"))
    .action(async (options) => (await import("../commands/drain.ts")).drain(options));
  configured(program, "doctor", "check a set-up, running or not, and name the remedies")
    .option("--socket <path>", "the daemon's control socket").option(...JSON_OPTION)
    .action(async (options) => (await import("../commands/doctor/doctor.ts")).doctor(options));
}

function addInit(program: Command): void {
  const roles = ["sidecar", "router", "map-server"];
  const role = new Option("--role <role>", "what to set up (default: by the flags, else sidecar)")
    .choices(roles);
  configured(program, "init [file]", "write a config and its keys (- for standard output)")
    .addOption(role)
    .option("--rloc <address>", "this agent's address (a sidecar's default: 127.0.0.1)", several)
    .option("--xtr <address>", "sidecar: an xTR to protect", several)
    .option("--resolver <address>", "sidecar, router: a Map-Resolver", several)
    .option("--proxy-etr <address>", "sidecar, router: where non-LISP traffic goes", several)
    .option("--peer <address>", "sidecar, router: another agent that stands in for it", several)
    .option("--eid <prefix>", "router: a prefix of its site", several)
    .option(
      "--overlay <prefix>",
      "router: where all sites lie (default: the private ranges)",
      several,
    )
    .option("--map-server <address>", "router: where to register, and by default to ask", several)
    .option("--site <name=prefix>", "map-server: a site, whose key goes in NAME.key", several)
    .option("--sibling <address>", "map-server: another Map-Server of the same sites", several)
    .option("--bulk-allow <prefix>", "map-server: who may fetch all mappings", several)
    .option(
      "--key-file <file>",
      "the site's key, or a sidecar's peer key; made if missing (- for standard input)",
    )
    .option("--state-dir <path>", "where to keep state across a stop")
    .option("--control-socket <path>", "where the daemon takes commands")
    .option("--metrics <address:port>", "where to serve metrics and the status page")
    .option("--force", "replace an existing file")
    .addHelpText("after", "\nA flag that takes an address, a prefix or a site may be repeated.")
    .action(async (file, options, init: Command) => {
      if (
        init.getOptionValueSource("config") === "cli" && (file ?? options.config) !== options.config
      ) {
        init.error(`error: both ${file} and -c ${options.config} name the file to write; keep one`);
      }
      (await import("../commands/init/init.ts")).init(file ?? options.config, options);
    });
}

function several(text: string, before: string[] = []): string[] {
  return [...before, text];
}
