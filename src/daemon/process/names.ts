/** The addresses that a daemon's host names have: at its start, and as they change. */

import type { Agent } from "../../agent/agent.ts";
import { isInUse, type Known } from "../../config/names.ts";
import type { Config } from "../../config/schema.ts";
import type { Problem } from "../../control/health/problem.ts";
import { Stats } from "../../host/stats.ts";
import { RealClock } from "../../io/real-clock.ts";
import { isAssigned, waitForRloc } from "../../io/sockets/uplinks/presence.ts";
import { type Address, isAmong } from "../../wire/address.ts";
import { Log } from "../log.ts";
import { RunningConfig } from "../running-config.ts";
import { NameService } from "./name-service.ts";
import { SmallFile } from "./state-dir.ts";

const COMMAND_WAIT = 3000;

/** With this file, a boot without a name service finds the servers where they last were. */
export function addressFile({ config }: RunningConfig): SmallFile<Known> {
  return new SmallFile(config.state_dir, "addresses.json");
}

/**
 * The config of a start or a restart. In a restart, `predecessor` gives the running config's text.
 * Throws a `ConfigError`, or a `SystemError` if a first start finds no RLOC.
 */
export async function readAtStart(
  file: string,
  names: NameService,
  keepsSources: boolean,
  predecessor?: () => string,
): Promise<RunningConfig> {
  const read = RunningConfig.read(file, keepsSources);
  if (!predecessor) await awaitRloc(read.config);
  if (read.names.length === 0) return read;
  await names.ask(read);
  const known = {
    ...addressFile(read).read(),
    ...predecessor && RunningConfig.knownIn(predecessor()),
  };
  const running = names.place(read, known as Known);
  if (predecessor) names.refuseLoss(file, running, () => RunningConfig.replay(predecessor()));
  return running;
}

/** For `check` and `doctor`: the config as a start would find it, and what is wrong with its names. */
export async function inspect(file: string): Promise<{ config: Config; problems: Problem[] }> {
  const [read, names] = [RunningConfig.read(file, false), new NameService()];
  await names.ask(read, COMMAND_WAIT);
  const running = names.place(read, addressFile(read).read() as Known);
  return { config: running.config, problems: names.problems(running) };
}

/** Whether a resolver or a Map-Server at `address` has stopped answering. */
export function isSilent({ itr, etr }: Agent, address: Address): boolean {
  const resolvers = itr?.resolvers.all ?? [];
  return resolvers.some(({ settings, state }) =>
    state === "down" && settings.address.equals(address)
  ) ||
    etr.links.some(({ settings, up, udp }) =>
      !up && settings.address.equals(address) && udp.silent
    );
}

/**
 * Stops using the Map-Servers whose names have moved, without withdrawing. The new address may be
 * the same server's. If it is not, the ITRs that still ask the old server must find the site there.
 */
export function leaveMovedServers(
  { etr }: Agent,
  before: RunningConfig,
  after: RunningConfig,
): void {
  const staying = after.config.map_servers.filter(isInUse).map(({ address }) => address as Address);
  const left = before.moves(after.addresses).flatMap((name) => before.addresses.get(name) ?? [])
    .filter((address) => !isAmong(staying, address));
  const leaving = etr.links.filter(({ settings }) => isAmong(left, settings.address));
  for (const link of leaving) link.stop(false);
  etr.links = etr.links.filter((link) => !leaving.includes(link));
}

/** Waits before the control socket opens, since that could not answer yet. Throws a `SystemError`. */
async function awaitRloc({ rloc, log }: Config): Promise<void> {
  if (rloc.some(isAssigned)) return;
  // A script that reads the error of a failed start gets that one line alone.
  if (Deno.stderr.isTerminal() || Deno.env.has("JOURNAL_STREAM")) {
    const message = `waiting for ${rloc.join(" or ")} to become an address of this machine`;
    new Log(new RealClock((error) => reportError(error)), log, new Stats()).write(
      "setup_warning",
      message,
    );
  }
  await waitForRloc(rloc);
}
