/** Finds the daemons and the supervisor of a config file in /proc, without reading that file. */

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

export interface AgentProcess {
  readonly pid: string;
  readonly command: "run" | "supervise";
}

export function processesOf(config: string): AgentProcess[] {
  const names = attempt(() => Array.from(Deno.readDirSync("/proc"), ({ name }) => name)) ?? [];
  return names.filter((name) => /^\d+$/.test(name)).flatMap((pid) => {
    const line = attempt(() => Deno.readTextFileSync(`/proc/${pid}/cmdline`).split("\0")) ?? [];
    const program = line.findIndex((word) => PROGRAM.test(word) && !word.startsWith("-"));
    const words = program < 0 ? [] : line.slice(program + 1);
    const command = words.find((word) => word === "run" || word === "supervise");
    if (!command) return [];
    const named = /\0(?:-c\0?|--config[\0=])([^\0]+)/.exec(`\0${words.join("\0")}`)?.[1];
    // Only its own user can see a process's folder. A service runs in the root.
    const folder = attempt(() => Deno.readLinkSync(`/proc/${pid}/cwd`)) ?? "/";
    return isSameFile(resolve(folder, named ?? "agent.toml"), config) ? { pid, command } : [];
  });
}

/** The only Unix socket with a path on which a daemon listens is its control socket. */
export function socketsOfProcesses(config: string): Set<string> {
  const daemons = processesOf(config).filter(({ command }) => command === "run");
  return new Set(daemons.flatMap(({ pid }) => attempt(() => listenersOf(pid)) ?? []));
}

function listenersOf(pid: string): string[] {
  const open = Array.from(
    Deno.readDirSync(`/proc/${pid}/fd`),
    ({ name }) => attempt(() => Deno.readLinkSync(`/proc/${pid}/fd/${name}`)),
  );
  return [...Deno.readTextFileSync(`/proc/${pid}/net/unix`).matchAll(LISTENER)]
    .filter(([, inode]) => open.includes(`socket:[${inode}]`)).map(([, , path]) => path);
}
