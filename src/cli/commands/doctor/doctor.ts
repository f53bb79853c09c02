/** `doctor`: checks a set-up and names the remedies. */

import { settingsInUse } from "../../../config/names.ts";
import type { Config } from "../../../config/schema.ts";
import type { Settings } from "../../../config/settings.ts";
import { queryAll, QueryError } from "../../../control/client.ts";
import type { PeerRow } from "../../../control/rows.ts";
import type { Status } from "../../../control/status.ts";
import { firewallProblems } from "../../../daemon/host/firewall.ts";
import { inspect } from "../../../daemon/process/names.ts";
import { loadLibc } from "../../../io/linux/libc.ts";
import { sleep } from "../../../io/real-clock.ts";
import { SystemError } from "../../../io/system-error.ts";
import { isAmong } from "../../../wire/address.ts";
import { printable } from "../../../wire/text.ts";
import { openClient } from "../../client.ts";
import { fetchStatus } from "../../health.ts";
import { type Colour, Exit, paint, print, printJson } from "../../output.ts";
import { type QueryOptions, socketOf } from "../../query-options.ts";
import { outputSize, wrapped } from "../../screen.ts";
import { checkDaemon } from "./daemon-checks.ts";
import { type Finding, hostFindings, note, ok, problem, problemFrom } from "./finding.ts";
import { checkConfig, checkMtu, checkPorts, checkRlocs, checkUplinks } from "./local-checks.ts";
import { checkProcesses } from "./processes.ts";
import { checkPeers, checkResolvers } from "./remote-checks.ts";
import { checkMapServers } from "./server-checks.ts";
import { checkReading, checkStart } from "./start-checks.ts";
import { starterOf } from "./starter.ts";

const COLOURS: Record<Finding["result"], Colour> = { ok: "green", note: "yellow", problem: "red" };
const RESULT_WIDTH = 9;

/** By then a registration is confirmed, or overdue. */
const SETTLING = 5000;
const POLL = 200;

interface Patient {
  readonly file: string;
  readonly config: Config;
  readonly settings: Settings;
  readonly socket: string;
}

export async function doctor(options: QueryOptions & { config: string }): Promise<void> {
  const file = options.config;
  const { config, problems } = await inspect(file);
  const settings = settingsInUse(file, config);
  const names = hostFindings(problems, false);
  // A running daemon says the same of the names, as a rule.
  const others = (await examine({ file, config, settings, socket: socketOf(options) }))
    .filter(({ message }) => !names.some((each) => each.message === message));
  const findings = [...names, ...others];
  if (findings.some(({ result }) => result === "problem")) Deno.exitCode = Exit.failure;
  if (options.json) return printJson(findings);
  const width = Math.max(...findings.map(({ check }) => check.length)) + 2;
  const indent = RESULT_WIDTH + width;
  for (const { check, result, message, remedy } of findings) {
    const lines = [message, ...remedy ? [`remedy: ${remedy}`] : []]
      .flatMap((text) => wrapped(printable(text), outputSize().columns - indent));
    const label = paint(COLOURS[result], result.padEnd(RESULT_WIDTH)) + check.padEnd(width);
    print(label + lines.join(`\n${" ".repeat(indent)}`));
  }
}

async function examine(patient: Patient): Promise<Finding[]> {
  const { file, config, settings, socket } = patient;
  const [status, trouble] = await reach(patient);
  const findings = checkRlocs(config, status);
  const local = findings.some(({ result }) => result === "ok");
  findings.push(...status ? checkDaemon(status) : [], ...checkConfig(config));
  if (status) {
    // A reload and the next start will have to read the files.
    findings.push(
      ok("daemon", `runs as pid ${status.pid}`),
      ...checkReading(file, starterOf(file)),
    );
  } else if (trouble) findings.push(trouble);
  else {
    findings.push(
      note("daemon", `is not running at ${socket}, so what a start needs is checked`),
      ...checkStart(file, config, socket),
      ...local ? checkPorts(config, settings.network) : [],
    );
  }
  if (!local) return findings;
  try {
    const own = await probe(patient, status, !status && !trouble);
    return [...findings, ...own.filter((each) => !findings.some((known) => repeats(each, known)))];
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return [...findings, problemFrom("sockets", error.message)];
  }
}

/** What `doctor` finds with sockets of its own. `idle`: no process of this config runs. */
async function probe(
  { config, settings, socket }: Patient,
  status: Status | undefined,
  idle: boolean,
): Promise<Finding[]> {
  // Only the daemon knows of an uplink that has died beyond its carrier.
  const silent = status?.rlocs?.filter(({ state }) => state === "silent").map(({ address }) =>
    address
  );
  const heard = config.rloc.filter((rloc) => !silent?.includes(`${rloc}`));
  await using client = await openClient(heard.length > 0 ? heard : config.rloc, config);
  const known = status ? await queryAll<PeerRow>(socket, "peers") : [];
  // The agent's own Map-Server comes with its start.
  const resolvers = (settings.itr?.resolvers ?? [])
    .filter(({ address }) => status || !config.server || !isAmong(config.rloc, address));
  const remote = await Promise.all([
    checkResolvers(client, resolvers),
    checkPeers(client, config, settings.itr?.peers, known, status),
    idle ? checkMapServers(client, settings.etr) : [],
  ]);
  return [
    checkMtu(config, client.host.mtu, status),
    // Only a router's daemon has the privilege to read the rules.
    ...loadLibc() ? [] : hostFindings(firewallProblems(config, settings), false),
    ...remote.flat(),
    ...status ? [] : checkUplinks(config, client.network),
  ];
}

/** Whether `own` is about what the daemon has named as a problem: in its words, or by an address. */
function repeats(own: Finding, { check, result, message }: Finding): boolean {
  if (own.message === message) return true;
  if (result !== "problem" || !["resolver", "peer"].includes(check)) return false;
  if (message.startsWith("no peer answers")) return own.message.startsWith("no peer answers");
  return own.check === check && message.split(/,? /).includes(own.message.split(" ")[0]);
}

/** The status of this config's daemon; or why there is none, unless it just does not run. */
async function reach({ file, config, socket }: Patient): Promise<[Status?, Finding?]> {
  try {
    const status = await settledStatus(socket);
    if (`${status.rloc}` === `${config.rloc}`) return [status];
    // Beside the default socket there is room for another.
    if (!config.control_socket) return [];
    const message = `the one at ${socket} runs on ${status.rloc.join(" and ")}, not on this rloc`;
    return [undefined, problem("daemon", message, "restart it, or change control_socket")];
  } catch (error) {
    if (!(error instanceof QueryError)) throw error;
    if (error.message.includes("is not running")) return [undefined, checkProcesses(file, socket)];
    const { message, remedy = "see its log, and restart it" } = problemFrom(
      "daemon",
      error.message,
    );
    // Under a file, or in a folder that is closed to us, there may be no socket at all.
    const runs = !message.startsWith("cannot open") || checkProcesses(file, socket);
    return runs ? [undefined, { check: "daemon", result: "problem", message, remedy }] : [];
  }
}

/** Just after a start or a reload, a wrong key looks like a right one. */
async function settledStatus(socket: string): Promise<Status> {
  for (const deadline = performance.now() + SETTLING;; await sleep(POLL)) {
    const status = await fetchStatus(socket);
    const open = status.map_servers.some(({ pending, problem }) => pending && !problem);
    if (!open || performance.now() > deadline) return status;
  }
}
