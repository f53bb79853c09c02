/** `reload`: has the daemon apply its config file, and reports the outcome. */

import { describeChange } from "../../config/changes.ts";
import { shellWord } from "../../config/errors.ts";
import { query, queryAll, QueryError, Refused } from "../../control/client.ts";
import type { ReloadRow } from "../../control/commands.ts";
import { counted } from "../../host/counts.ts";
import { sleep } from "../../io/real-clock.ts";
import { socketOfDaemon } from "../daemon-of-file.ts";
import { complain, Failure, print, printJson } from "../output.ts";
import type { QueryOptions } from "../query-options.ts";

/** The daemon may be silent while it parses, and a million static mappings take 20 s. */
export const LONGEST_RELOAD = 300_000;

/** A restart that is under way ends or fails within this time. */
const LONGEST_RESTART = 180_000;
const POLL_INTERVAL = 100;

/** Failed requests to allow: a daemon that hands over may cut one short, or move its socket. */
const MAX_MISSES = 10;

export async function reload(options: QueryOptions): Promise<void> {
  const row = await requestReload(options);
  if (options.json) return printJson(row);
  const { file, changes, restart_needed, supervised, warnings } = row;
  for (const warning of warnings) complain(`${file}: warning: ${warning}`);
  const nothing = restart_needed.length > 0 ? "nothing changed yet." : "nothing changed.";
  print(
    `Reloaded ${file}: ${changes.length > 0 ? `${counted(changes.length, "change")}.` : nothing}`,
  );
  for (const change of changes) print(`  ${describeChange(change)}`);
  if (restart_needed.length === 0) return;
  print(`Not in force until a restart: ${restart_needed.join(", ")}.`);
  const where = options.socket
    ? ` --socket ${shellWord(options.socket)}`
    : options.config
    ? ` -c ${shellWord(options.config)}`
    : "";
  print(
    supervised
      ? `Run "itr-agent restart${where}", which loses no packet.`
      : 'Stop the daemon and start it again; under "itr-agent supervise", a restart loses no packet.',
  );
}

/**
 * During a restart the daemon answers with no row. The request is then repeated for its successor.
 */
async function requestReload(options: QueryOptions): Promise<ReloadRow> {
  const deadline = performance.now() + LONGEST_RESTART;
  for (let missesLeft = 0; performance.now() < deadline; await sleep(POLL_INTERVAL)) {
    try {
      const socket = await socketOfDaemon(options);
      // This request finds a hung daemon quickly, and not after `LONGEST_RELOAD`.
      await queryAll(socket, "file");
      const batches = query<ReloadRow>(socket, { command: "reload" }, LONGEST_RELOAD);
      const [row] = (await Array.fromAsync(batches)).flat();
      if (row) return row;
      missesLeft = MAX_MISSES;
    } catch (error) {
      const passing = error instanceof QueryError && !(error instanceof Refused);
      if (!passing || missesLeft-- === 0) throw error;
    }
  }
  throw new Failure(
    'a restart is still under way, so nothing was reloaded; see "itr-agent status"',
  );
}
