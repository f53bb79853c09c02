/** Finds the daemon that runs on a config file, for the commands that apply that file. */

import { ConfigError } from "../config/errors.ts";
import { queryAll, QueryError } from "../control/client.ts";
import type { FileRow } from "../control/commands.ts";
import { printable, TextError } from "../wire/text.ts";
import { isSameFile, socketsOfProcesses } from "./daemon-processes.ts";
import { Failure } from "./output.ts";
import { type QueryOptions, socketOf } from "./query-options.ts";

/**
 * The socket that a query would use, unless `-c` names a file that the daemon there does not run
 * on. The file may be broken, or name another socket by now, so its daemon is then sought in /proc.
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
  const fits = (file: string | Error): boolean =>
    typeof file === "string" && isSameFile(file, config);
  if (fits(found)) return first;
  for (const other of socket ? [] : socketsOfProcesses(config)) {
    if (fits(await fileAt(other))) return other;
  }
  if (found instanceof Error) throw broken ?? found;
  throw broken ?? new Failure(
    `the daemon at ${first} runs on ${printable(found)}, so ${config} was not applied; ` +
      "edit that file and leave out -c, or start a daemon on this one",
  );
}

/** The config file of the daemon at `socket`, or why it does not tell. */
async function fileAt(socket: string): Promise<string | QueryError> {
  try {
    return (await queryAll<FileRow>(socket, "file"))[0].file;
  } catch (error) {
    if (error instanceof QueryError) return error;
    throw error;
  }
}
