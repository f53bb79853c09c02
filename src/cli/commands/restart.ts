/** `restart`: replaces the daemon by the installed code and the present config, without loss. */

import { type Change, describeChange } from "../../config/changes.ts";
import { query, queryAll } from "../../control/client.ts";
import type { AppliedRow, EditsRow, FileRow } from "../../control/commands.ts";
import type { RestartRow } from "../../control/rows.ts";
import { count, counted } from "../../host/counts.ts";
import { socketOfDaemon } from "../daemon-of-file.ts";
import { Failure, print, printJson } from "../output.ts";
import type { QueryOptions } from "../query-options.ts";
import { LONGEST_RELOAD } from "./reload.ts";

export async function restart(options: QueryOptions & { ifUnedited?: boolean }): Promise<void> {
  const socket = await socketOfDaemon(options);
  const [{ file }] = await queryAll<FileRow>(socket, "file");
  if (options.ifUnedited) await refuseEdits(socket);
  const [row] = await queryAll<RestartRow>(socket, "restart");
  // The restart has worked, even if the new daemon is out of reach.
  const changes = await appliedBy(row.pid, socket)
    .catch(async () => appliedBy(row.pid, await socketOfDaemon({ config: file })))
    .catch(() => null);
  if (options.json) return printJson({ ...row, changes });
  print(
    `Daemon ${row.pid} has taken over from ${row.previous_pid}; mappings handed over: ${
      count(row.mappings)
    }.`,
  );
  if (changes === null) print("It cannot tell whether its config differs from the one before.");
  else if (changes.length > 0) {
    print(`Its config has ${counted(changes.length, "change")}.${listed(changes)}`);
  }
}

/** Rejects if `pid` does not answer at `socket`, which a restart may have moved. */
async function appliedBy(pid: number, socket: string): Promise<Change[] | null> {
  const [row] = await queryAll<AppliedRow>(socket, "applied");
  if (row.pid !== pid) throw new Failure(`another daemon answers at ${socket}`);
  return row.changes;
}

async function refuseEdits(socket: string): Promise<void> {
  const batches = query<EditsRow>(socket, { command: "edits" }, LONGEST_RELOAD);
  const [{ file, edits }] = (await Array.fromAsync(batches)).flat();
  if (edits.length === 0) return;
  throw new Failure(
    `nothing was restarted, as ${file} has edits that are not in force; ` +
      `undo them, or apply them by "reload" or a plain "restart":${listed(edits)}`,
  );
}

function listed(changes: Change[]): string {
  return changes.map((change) => `\n  ${describeChange(change)}`).join("");
}
