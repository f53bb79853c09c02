/** Finds the daemon that runs on a config file, for the commands that apply that file. */

import { resolve } from "node:path";
import { ConfigError } from "../config/text.ts";
import { queryAll, QueryError, Refused } from "../control/client.ts";
import type { FileRow } from "../control/orders.ts";
import { attempt } from "../io/attempt.ts";
import { printable, TextError } from "../wire/text.ts";
import { Failure } from "./output.ts";
import { type QueryOptions, socketOf } from "./query-options.ts";

/** How this program shows in a command line, however it was installed. */
const PROGRAM = /(^|\/)(main\.ts|installed\.js|itr-agent[^/]*)$/;

/** In /proc/net/unix: the flag of a socket that listens, its inode, and its path. */
const LISTENER = /^\S+ \S+ \S+ 00010000 0001 \S+ +(\d+) (\/.*)$/gm;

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

function isSameFile(a: string, b: string): boolean {
  return resolve(a) === resolve(b) ||
    (attempt(() => Deno.realPathSync(a) === Deno.realPathSync(b)) ?? false);
}

/** The config file of a process that is `itr-agent run`. */
function fileOfProcess(pid: number | string): string | undefined {
  return attempt(() => {
    const all = Deno.readTextFileSync(`/proc/${pid}/cmdline`).split("\0");
    const at = all.findIndex((word) => PROGRAM.test(word) && !word.startsWith("-"));
    const words = all.slice(at + 1);
    if (at < 0 || !words.includes("run")) return undefined;
    const named = /\0(?:-c\0?|--config[\0=])([^\0]+)/.exec(`\0${words.join("\0")}`)?.[1];
    return resolve(Deno.readLinkSync(`/proc/${pid}/cwd`), named ?? "agent.toml");
  });
}

/** The only Unix socket with a path on which a daemon listens is its control socket. */
function socketsOfProcesses(config: string): Set<string> {
  const pids = attempt(() => Array.from(Deno.readDirSync("/proc"), ({ name }) => name)) ?? [];
  return new Set(
    pids.filter((pid) => /^\d+$/.test(pid)).flatMap((pid) => {
      const file = fileOfProcess(pid);
      return file && isSameFile(file, config) && attempt(() => listenersOf(pid)) || [];
    }),
  );
}

function listenersOf(pid: string): string[] {
  const held = Array.from(
    Deno.readDirSync(`/proc/${pid}/fd`),
    ({ name }) => attempt(() => Deno.readLinkSync(`/proc/${pid}/fd/${name}`)),
  );
  return [...Deno.readTextFileSync(`/proc/${pid}/net/unix`).matchAll(LISTENER)]
    .filter(([, inode]) => held.includes(`socket:[${inode}]`)).map(([, , path]) => path);
}
