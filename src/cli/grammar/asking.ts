/** The commands that ask a daemon, or a server of the mapping system. */

import type { Command } from "commander";
import { command, JSON_OPTION, milliseconds, query, wholeNumber } from "./shared.ts";

export function addAskingCommands(program: Command): void {
  const watch = ["-w, --watch", "keep showing changes"] as const;
  const instance = (description: string) =>
    ["--instance <id>", description, wholeNumber(0, 0xffffffff)] as const;
  const client = (usage: string, description: string): Command =>
    command(program, usage, description)
      .option("--source <address>", "the local address to ask from")
      .option("--port <port>", "the server's port (default: 4342)", wholeNumber(1, 65_535))
      .option(
        "--timeout <seconds>",
        "how long the server may stay silent (default: 3)",
        milliseconds,
      )
      .option("-c, --config <file>", "take the source address, port and TCP keys from this config")
      .option(...JSON_OPTION)
      .hook("preAction", (each) => void (each.opts().timeout ??= 3000));

  query(program, "status", "show health, readiness, recovery, counters and drops").option(...watch)
    .action(async (options) => (await import("../commands/status.ts")).status(options));
  query(program, "peers [address]", "show the ITR-PEER-LIST, or one peer").option(...watch)
    .action(async (address, options) =>
      (await import("../commands/peers.ts")).peers(address, options)
    );
  query(program, "cache", 'show the map-cache or one EID; "cache clear" empties it, or a part')
    .argument("[eid]", 'the EID to show, or "clear"')
    .argument("[prefix]", 'after "clear": a prefix, or an address for the entry that matches it')
    .usage("[options] [eid | clear [prefix]]")
    .option(...instance("only this instance ID"))
    .action(async (eid, prefix, options) =>
      (await import("../commands/cache.ts")).cache(eid, prefix, options)
    );
  query(program, "trace [prefix]", "follow the packets, cache changes and messages for a prefix")
    .option(...instance("only this instance ID"))
    .option("--count <events>", "end after so many events", wholeNumber(1, 1_000_000_000))
    .action(async (prefix, options) =>
      (await import("../commands/trace/trace.ts")).trace(prefix, options)
    );
  query(program, "traffic", "show packets and bytes by peer and locator, and the busiest prefixes")
    .option(
      "--top <rows>",
      "the busiest of each table (default: all, but 20 prefixes)",
      wholeNumber(1, 1_000_000),
    )
    .option("--interval <seconds>", "measure for this long, and show rates", milliseconds)
    .action(async (options) => (await import("../commands/traffic.ts")).traffic(options));
  query(program, "registrations", "show each prefix's registration, and why any was refused")
    .action(async (options) => (await import("../commands/listings.ts")).registrations(options));
  query(program, "members", "show the RLOC membership")
    .action(async (options) => (await import("../commands/listings.ts")).members(options));
  query(program, "subscriptions", "show the subscriptions that this agent has made, or serves")
    .action(async (options) => (await import("../commands/listings.ts")).subscriptions(options));
  client("lookup <eid...>", "ask a Map-Resolver for mappings")
    .requiredOption("--resolver <address>", "the Map-Resolver to ask").option(
      ...instance("the instance ID of an EID without [ID]"),
    )
    .action(async (eids, options) => (await import("../commands/lookup.ts")).lookup(eids, options));
  client("bulk <address> [filter...]", "fetch mappings over TCP, by prefix, AS number or site name")
    .action(async (address, filters, options) =>
      (await import("../commands/bulk.ts")).bulk(address, filters, options)
    );
}
