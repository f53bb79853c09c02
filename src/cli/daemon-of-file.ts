/** Finds the daemon that runs on a config file, for the commands that apply that file. */

import { ConfigError } from "../config/text.ts";
import { queryAll, QueryError, Refused } from "../control/client.ts";
import type { FileRow } from "../control/orders.ts";
import { printable, TextError } from "../wire/text.ts";
import { fileOfProcess, isSameFile, socketsOfProcesses } from "./daemon-processes.ts";
import { Failure } from "./output.ts";
import { type QueryOptions, socketOf } from "./query-options.ts";

/**
 * The socket that the queries would use, unless `-c` names a file on which no daemon runs there.
 * The file may be broken, or name another socket by now, so its daemon is then sought by process.
 */
export async function socketOfDaemon(options: QueryOptions): Promise<string> {
  const { config, socket } = options;
  if (config === undefined) return socketOf(options);
  let [first, broken]: [string, Error?] = [""];
  try {
    first = socketOf(options);
  } catch (error) {
    if (!(error instanceof ConfigError || error instanceof TextError)) throw error;
    [first, broken] = [socketOf({ socket }), error];
  }
  const found = await fileAt(first);
  const fits = (file: string | undefined | Error): boolean =>
    typeof file === "string" && isSameFile(file, config);
  if (fits(found)) return first;
  for (const other of socket ? [] : socketsOfProcesses(config)) {
    if (fits(await fileAt(other))) return other;
  }
  if (found === undefined) return first;
  if (found instanceof Error) throw broken ?? found;
  throw broken ?? new Failure(
    `the daemon at ${first} runs on ${printable(found)}, so ${config} was not applied; ` +
      "edit that file and leave out -c, or start a daemon on this one",
  );
}

/** Whether the daemon has refused a request because its release is older. */
export function isUnknownRequest(error: unknown): boolean {
  return error instanceof Refused && error.message.startsWith("the daemon does not know");
}

/** Undefined if a daemon answers, but neither it nor its process tells its file. */
async function fileAt(socket: string): Promise<string | undefined | QueryError> {
  try {
    return (await queryAll<FileRow>(socket, "file"))[0].file;
  } catch (error) {
    if (!(error instanceof QueryError)) throw error;
    if (!isUnknownRequest(error)) return error;
    return fileOfProcess((await queryAll<{ pid: number }>(socket, "status"))[0].pid);
  }
}
