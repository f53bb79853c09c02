/** `doctor`: checks a set-up and names the remedies. */

import { settingsInUse } from "../../../config/names.ts";
import type { Config } from "../../../config/schema.ts";
import type { Settings } from "../../../config/settings.ts";
import { queryAll, QueryError } from "../../../control/client.ts";
import type { PeerRow } from "../../../control/rows.ts";
import type { Status } from "../../../control/status.ts";
import { inspect } from "../../../daemon/process/names.ts";
import { SystemError } from "../../../io/system-error.ts";
import { openClient } from "../../client.ts";
import { type Colour, Exit, paint, print, printJson } from "../../output.ts";
import { type QueryOptions, socketOf } from "../../query-options.ts";
import { fetchStatus } from "../status.ts";
import { type Finding, ok, problemFrom } from "./finding.ts";
import {
  checkDaemon,
  checkForwarding,
  checkMtu,
  checkPorts,
  checkRlocs,
  checkUplinks,
} from "./local-checks.ts";
import { checkMapServers, checkPeers, checkResolvers } from "./remote-checks.ts";

const COLOURS: Record<Finding["result"], Colour> = { ok: "green", note: "yellow", problem: "red" };

export async function doctor(options: QueryOptions & { config: string }): Promise<void> {
  const { config, problems } = await inspect(options.config);
  const settings = settingsInUse(options.config, config);
  const names = problems.map(({ check, message, remedy }): Finding => (
    { check, result: message.includes("cannot look up") ? "problem" : "note", message, remedy }
  ));
  // A running daemon says the same of the names, as a rule.
  const others = (await examine(config, settings, socketOf(options)))
    .filter(({ message }) => !names.some((each) => each.message === message));
  const findings = [...names, ...others];
  if (findings.some(({ result }) => result === "problem")) Deno.exitCode = Exit.failure;
  if (options.json) return printJson(findings);
  for (const { check, result, message, remedy } of findings) {
    print(`${paint(COLOURS[result], result.padEnd(8))} ${check.padEnd(11)} ${message}`);
    if (remedy) print(`${"".padEnd(21)}remedy: ${remedy}`);
  }
}

async function examine(config: Config, settings: Settings, socket: string): Promise<Finding[]> {
  const status = await runningStatus(config, socket);
  const findings = checkRlocs(config, status);
  const local = findings.some(({ result }) => result === "ok");
  findings.push(...checkForwarding(config));
  if (!local) return status ? [...findings, ...checkDaemon(status)] : findings;
  if (status) findings.push(ok("daemon", `runs as pid ${status.pid}`), ...checkDaemon(status));
  else {
    const message = `is not running at ${socket}, so its use by an xTR is not checked`;
    findings.push(
      { check: "daemon", result: "note", message },
      ...checkPorts(config, settings.network),
    );
  }
  try {
    // Only the daemon knows of an uplink that has died beyond its carrier.
    const silent = status?.rlocs?.filter(({ state }) => state === "silent").map(({ address }) =>
      address
    );
    const heard = config.rloc.filter((rloc) => !silent?.includes(`${rloc}`));
    await using client = await openClient(heard.length > 0 ? heard : config.rloc, config);
    const known = status ? await queryAll<PeerRow>(socket, "peers") : [];
    const remote = await Promise.all([
      checkResolvers(client, settings.itr?.resolvers ?? []),
      checkPeers(client, config, settings.itr?.peers, known, status),
    ]);
    findings.push(checkMtu(config, client.host.mtu, status), ...remote.flat());
    findings.push(...status ? checkMapServers(status) : checkUplinks(config, client.network));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    findings.push(problemFrom("sockets", error.message));
  }
  return findings;
}

/** Undefined unless the daemon on `socket` is the one of this config. */
async function runningStatus(config: Config, socket: string): Promise<Status | undefined> {
  try {
    const status = await fetchStatus(socket);
    return `${status.rloc}` === `${config.rloc}` ? status : undefined;
  } catch (error) {
    if (error instanceof QueryError) return undefined;
    throw error;
  }
}
