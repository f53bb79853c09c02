/** `restart`: replaces the daemon by the installed code and the present config, without loss. */

import { queryAll } from "../../control/client.ts";
import type { RestartRow } from "../../control/rows.ts";
import { count } from "../../host/counts.ts";
import { socketOfDaemon } from "../daemon-of-file.ts";
import { print, printJson } from "../output.ts";
import type { QueryOptions } from "../query-options.ts";

export async function restart(options: QueryOptions): Promise<void> {
  const [row] = await queryAll<RestartRow>(await socketOfDaemon(options), "restart");
  if (options.json) return printJson(row);
  print(
    `Daemon ${row.pid} has taken over from ${row.previous_pid}; mappings handed over: ${
      count(row.mappings)
    }.`,
  );
}
