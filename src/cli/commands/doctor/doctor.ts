/**
 * `doctor`: checks a set-up and names the remedies.
 *
 * If a daemon runs, its problems are shown as they are. To those `doctor` adds what the daemon cannot
 * see: faults in the config file as it is now, the service user's access to it, and the answers to test messages
 * from a socket of its own. If none runs, it checks what a start will need, with the daemon's own
 * checks wherever there are some. Every problem comes from the catalogue in `control/health`.
 */

import { settingsInUse } from "../../../config/names.ts";
import type { Config } from "../../../config/schema.ts";
import type { Settings } from "../../../config/settings.ts";
import { CannotOpen, NotRunning, queryAll, QueryError } from "../../../control/client.ts";
import { type Problem, problem, problemFromText } from "../../../control/health/problem.ts";
import type { PeerRow } from "../../../control/rows.ts";
import type { Status } from "../../../control/status-fields.ts";
import { firewallProblems } from "../../../daemon/host/firewall.ts";
import { inspect } from "../../../daemon/process/names.ts";
import { loadLibc } from "../../../io/linux/libc.ts";
import { sleep } from "../../../io/real-clock.ts";
import { SystemError } from "../../../io/system-error.ts";
import { isAmong } from "../../../wire/address.ts";
import { printable } from "../../../wire/text.ts";
import { openClient } from "../../client.ts";
import { processesOf } from "../../daemon-processes.ts";
import {
  fetchAnyStatus,
  isOfThisRelease,
  otherRelease,
  type OtherStatus,
} from "../../daemon-status.ts";
import { type Colour, Exit, paint, print, printJson } from "../../output.ts";
import { type QueryOptions, socketOf } from "../../query-options.ts";
import { outputSize, wrapped } from "../../screen.ts";
import { daemonOutcomes } from "./daemon-checks.ts";
import { checkConfig, checkMtu, checkPorts, checkRlocs, checkUplinks } from "./local-checks.ts";
import { isProblem, merged, ok, type Outcome, type Row, rowOf } from "./outcome.ts";
import { checkPeers, checkResolvers } from "./remote-checks.ts";
import { checkMapServers } from "./server-checks.ts";
import { serviceAccountOf } from "./service-account.ts";
import { checkReading, checkStart } from "./start-checks.ts";

const COLOURS: Record<Row["result"], Colour> = { ok: "green", note: "yellow", problem: "red" };
const RESULT_WIDTH = 9;

/** Within this time a registration is either confirmed or overdue. */
const SETTLING = 5000;
const POLL = 200;

interface Setup {
  readonly file: string;
  readonly config: Config;
  readonly settings: Settings;
  readonly socket: string;
}

export async function doctor(options: QueryOptions & { config: string }): Promise<void> {
  const file = options.config;
  const { config, problems: ofNames } = await inspect(file);
  const settings = settingsInUse(file, config);
  const outcomes = await examine({ file, config, settings, socket: socketOf(options) });
  const rows = merged(outcomes, ofNames).map(rowOf);
  if (rows.some(({ result }) => result === "problem")) Deno.exitCode = Exit.failure;
  if (options.json) return printJson(rows);
  const width = Math.max(...rows.map(({ check }) => check.length)) + 2;
  const indent = RESULT_WIDTH + width;
  for (const { check, result, message, remedy } of rows) {
    const lines = [message, ...remedy ? [`remedy: ${remedy}`] : []]
      .flatMap((text) => wrapped(printable(text), outputSize().columns - indent));
    const label = paint(COLOURS[result], result.padEnd(RESULT_WIDTH)) + check.padEnd(width);
    print(label + lines.join(`\n${" ".repeat(indent)}`));
  }
}

async function examine(setup: Setup): Promise<Outcome[]> {
  const { file, config, settings, socket } = setup;
  const { status, obstacle } = await reach(setup);
  if (status && !isOfThisRelease(status)) {
    return merged([...status.problems, otherRelease(status)], checkConfig(config));
  }
  const rlocs = checkRlocs(config, status);
  const isLocal = !rlocs.every(isProblem);
  const outcomes = merged([...rlocs, ...status ? daemonOutcomes(status) : []], checkConfig(config));
  if (status) {
    // A reload and the next start will have to read the files.
    outcomes.push(
      ok("daemon", `runs as pid ${status.pid}`),
      ...checkReading(file, serviceAccountOf(file)),
    );
  } else if (obstacle) outcomes.push(obstacle);
  else {
    const message = `is not running at ${socket}, so what a start needs is checked`;
    outcomes.push(
      problem("daemon_not_running", message),
      ...checkStart(file, config, socket),
      ...isLocal ? checkPorts(config, settings.network) : [],
    );
  }
  if (!isLocal) return outcomes;
  try {
    return merged(outcomes, await probe(setup, status, !status && !obstacle));
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return [...outcomes, problem("probe_failed", error.problem, { remedy: error.remedy })];
  }
}

/** What `doctor` finds with sockets of its own. `idle`: no process of this config runs. */
async function probe(
  { config, settings, socket }: Setup,
  status: Status | undefined,
  idle: boolean,
): Promise<Outcome[]> {
  // Only the daemon knows of an uplink that has died beyond its carrier.
  const silent = status?.rlocs.filter(({ state }) => state === "silent").map(({ address }) =>
    address
  );
  const heard = config.rloc.filter((rloc) => !silent?.includes(`${rloc}`));
  await using client = await openClient(heard.length > 0 ? heard : config.rloc, config);
  const known = status ? await queryAll<PeerRow>(socket, "peers") : [];
  // The agent's own Map-Server comes with its start.
  const resolvers = (settings.itr?.resolvers ?? [])
    .filter(({ address }) => status || !config.server || !isAmong(config.rloc, address));
  const remote = await Promise.all([
    checkResolvers(client, resolvers, status),
    checkPeers(client, config, settings.itr?.peers, known, status),
    idle ? checkMapServers(client, settings.etr) : [],
  ]);
  return [
    ...checkMtu(config, client.network),
    // Only a router's daemon has the privilege to read the rules.
    ...loadLibc() ? [] : firewallProblems(config, settings),
    ...remote.flat(),
    ...status ? [] : checkUplinks(config, client.network),
  ];
}

/** The status of this config's daemon, or why there is none. Neither, if no daemon runs. */
async function reach(
  { file, config, socket }: Setup,
): Promise<{ status?: Status | OtherStatus; obstacle?: Problem }> {
  try {
    const status = await settledStatus(socket);
    if (`${status.rloc}` === `${config.rloc}`) return { status };
    // Beside the default socket there is room for another.
    if (!config.control_socket) return {};
    const message = `the one at ${socket} runs on ${status.rloc.join(" and ")}, not on this rloc`;
    return { obstacle: problem("daemon_of_other_config", message) };
  } catch (error) {
    if (!(error instanceof QueryError)) throw error;
    if (error instanceof NotRunning) return { obstacle: checkProcesses(file, socket) };
    // Under a file, or in a folder that is closed to this user, there may be no socket at all.
    if (error instanceof CannotOpen && !checkProcesses(file, socket)) return {};
    return { obstacle: problemFromText("daemon_unresponsive", error.message) };
  }
}

/** What runs on `file`, though nothing answers at `socket`. Undefined before a start. */
function checkProcesses(file: string, socket: string): Problem | undefined {
  const found = processesOf(file);
  const supervisor = found.find(({ command }) => command === "supervise");
  if (supervisor) {
    const message = `runs as pid ${supervisor.pid}, but no daemon of it answers at ${socket}`;
    return problem("daemon_keeps_failing", message);
  }
  if (found.length === 0) return undefined;
  const message = `runs as pid ${found[0].pid}, but does not answer at ${socket}`;
  return problem("daemon_unresponsive", message);
}

/** Waits for pending registrations: just after a start or a reload, a wrong key looks right. */
async function settledStatus(socket: string): Promise<Status | OtherStatus> {
  for (const deadline = performance.now() + SETTLING;; await sleep(POLL)) {
    const status = await fetchAnyStatus(socket);
    const open = isOfThisRelease(status) &&
      status.map_servers.some(({ pending, problem }) => pending && !problem);
    if (!open || performance.now() > deadline) return status;
  }
}
