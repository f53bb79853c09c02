/** Finds the daemons of a config file among the machine's processes, without reading that file. */

import { resolve } from "node:path";
import { attempt } from "../io/attempt.ts";

/** How this program shows in a command line: from a checkout, npm, the Debian package or Deno. */
const PROGRAM = /(^|\/)(main\.ts|installed\.js|entry\.js|itr-agent[^/]*)$/;

/** In /proc/net/unix: the flag of a socket that listens, its inode, and its path. */
const LISTENER = /^\S+ \S+ \S+ 00010000 0001 \S+ +(\d+) (\/.*)$/gm;

export function isSameFile(a: string, b: string): boolean {
  return resolve(a) === resolve(b) ||
    (attempt(() => Deno.realPathSync(a) === Deno.realPathSync(b)) ?? false);
}

/** The config file of a process that is `itr-agent run`. */
export function fileOfProcess(pid: number | string): string | undefined {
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
export function socketsOfProcesses(config: string): Set<string> {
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
