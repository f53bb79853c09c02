/** The commands and their options. Each command's code loads only when it runs. */

import { Argument, Command, InvalidArgumentError, Option } from "commander";
import { VERSION } from "../daemon/version.ts";
import { completionScript, SHELLS } from "./commands/completion.ts";
import { complain, write } from "./output.ts";

const DEFAULT_CONFIG = "agent.toml";

function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Use a whole number from ${min} to ${max}.`);
  };
}

function milliseconds(text: string): number {
  const seconds = Number(text.replace(/s$/, ""));
  if (seconds > 0 && seconds <= 86_400) return seconds * 1000;
  throw new InvalidArgumentError("Use a number of seconds, such as 2 or 0.5.");
}

export function buildProgram(): Command {
  const program = new Command("itr-agent")
    .description("Keeps a LISP router's traffic flowing while it restarts.")
    .version(VERSION)
    .exitOverride()
    .configureOutput({ writeOut: write, writeErr: (text) => complain(text, "") })
    .addHelpText(
      "after",
      '\nStart with "itr-agent demo". Exit codes: 0 success, 1 failure, 2 bad usage or config.',
    );
  const command = (usage: string, description: string): Command =>
    program.command(usage).description(description);
  const configured = (usage: string, description: string): Command =>
    command(usage, description).option("-c, --config <file>", "the config file", DEFAULT_CONFIG);
  const json = ["--json", "print JSON"] as const;
  const watch = ["-w, --watch", "keep showing changes"] as const;
  const instance = [
    "--instance <id>",
    "the instance ID of an EID without [ID]",
    wholeNumber(0, 0xffffffff),
  ] as const;
  const query = (usage: string, description: string): Command =>
    command(usage, description)
      .option("--socket <path>", "the daemon's control socket")
      .option("-c, --config <file>", "take the control socket from this config")
      .option(...json);
  const client = (usage: string, description: string): Command =>
    command(usage, description)
      .option("--source <address>", "the local address to ask from")
      .option("--port <port>", "the server's port (default: 4342)", wholeNumber(1, 65_535))
      .option(
        "--timeout <seconds>",
        "how long the server may stay silent (default: 3)",
        milliseconds,
      )
      .option("-c, --config <file>", "take the source address, port and TCP keys from this config")
      .option(...json)
      .hook("preAction", (each) => void (each.opts().timeout ??= 3000));

  command("demo", "run a failover on loopback and report it").option(...json)
    .action(async (options) => (await import("./commands/demo/demo.ts")).demo(options.json));
  configured("init [file]", "write a starter config with a fresh key (- for standard output)")
    .option("--rloc <address>", "this agent's address", "127.0.0.1")
    .option("--xtr <address>", "the xTR to protect")
    .option("--resolver <address>", "the Map-Resolver")
    .option("--proxy-etr <address>", "where non-LISP traffic goes")
    .option("--force", "replace an existing file")
    .action(async (file, options) =>
      (await import("./commands/init.ts")).init(file ?? options.config, options)
    );
  configured("check", "validate a config").option(...json)
    .action(async (options) =>
      (await import("./commands/check.ts")).check(options.config, options.json)
    );
  configured("run", "run the daemon; SIGHUP reloads, SIGTERM stops")
    .action(async (options) => (await import("../daemon/run.ts")).run(options.config));
  configured("supervise", "run the daemon under a holder, so that its restarts lose nothing")
    .action(async (options) => (await import("./commands/supervise.ts")).supervise(options.config));
  query("restart", "replace a supervised daemon by the installed code and the present config")
    .action(async (options) => (await import("./commands/restart.ts")).restart(options));
  query("drain", "move traffic away for maintenance, and wait until it has left")
    .option("--timeout <seconds>", "how long to wait (default: 15)", milliseconds)
    .addOption(new Option("--undo", "take traffic again").conflicts("timeout"))
    .action(async (options) => (await import("./commands/drain.ts")).drain(options));
  configured("doctor", "check a set-up, running or not, and name the remedies")
    .option("--socket <path>", "the daemon's control socket").option(...json)
    .action(async (options) => (await import("./commands/doctor/doctor.ts")).doctor(options));
  query("status", "show readiness, recovery, counters and drops").option(...watch)
    .action(async (options) => (await import("./commands/status.ts")).status(options));
  query("peers [address]", "show the ITR-PEER-LIST, or one peer").option(...watch)
    .action(async (address, options) =>
      (await import("./commands/peers.ts")).peers(address, options)
    );
  query("cache [eid]", 'show the map-cache or one EID; "cache clear" empties it').option(
    ...instance,
  )
    .action(async (eid, options) => (await import("./commands/listings.ts")).cache(eid, options));
  query("registrations", "show each prefix's registration, and why any was refused")
    .action(async (options) => (await import("./commands/listings.ts")).registrations(options));
  query("members", "show the RLOC membership")
    .action(async (options) => (await import("./commands/listings.ts")).members(options));
  query("subscriptions", "show the subscriptions that this agent has made, or serves")
    .action(async (options) => (await import("./commands/listings.ts")).subscriptions(options));
  client("lookup <eid...>", "ask a Map-Resolver for mappings")
    .requiredOption("--resolver <address>", "the Map-Resolver to ask").option(...instance)
    .action(async (eids, options) => (await import("./commands/lookup.ts")).lookup(eids, options));
  client("bulk <address> [filter...]", "fetch mappings over TCP, by prefix, AS number or site name")
    .action(async (address, filters, options) =>
      (await import("./commands/bulk.ts")).bulk(address, filters, options)
    );
  command("completion", "print a shell completion script")
    .addArgument(new Argument("<shell>", "the shell").choices(SHELLS))
    .action((shell) => write(completionScript(program, shell)));
  return program;
}
