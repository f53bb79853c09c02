/** Earlier releases, from the repository's history. */

import { execFileSync, spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { connect } from "node:net";
import { createInterface } from "node:readline";
import { ROOT } from "./lab.js";

/** A shallow clone or an unpacked archive lacks the commit. */
export const hasRelease = (commit) =>
  spawnSync("git", ["-C", ROOT, "cat-file", "-e", commit]).status === 0;

/**
 * The folder with the files of `commit`. All tests share it, since Deno would compile the source
 * again for each new path. It gets its name only once it is whole, as tests run side by side.
 */
export function treeOf(commit) {
  const parent = `${ROOT}/dist/releases`;
  const tree = `${parent}/${commit}`;
  if (existsSync(tree)) return tree;
  Deno.mkdirSync(parent, { recursive: true });
  const draft = Deno.makeTempDirSync({ dir: parent });
  const input = execFileSync("git", ["-C", ROOT, "archive", commit], { maxBuffer: 1 << 26 });
  execFileSync("tar", ["-x", "-C", draft, "--exclude=tests"], { input });
  try {
    Deno.renameSync(draft, tree);
  } catch (error) {
    Deno.removeSync(draft, { recursive: true });
    if (!existsSync(tree)) throw error;
  }
  return tree;
}

/** The words that run the program of `commit`. */
export const commandOf = (commit) => [Deno.execPath(), "run", "-A", `${treeOf(commit)}/main.ts`];

/**
 * Asks a daemon of an earlier release as that release's command line does. Today's client need not
 * understand such a daemon, and to start the old command line for each poll would be slow.
 */
export async function queryOld(path, command, argument) {
  const socket = connect(path);
  try {
    socket.write(`${JSON.stringify({ command, argument })}\n`);
    const rows = [];
    for await (const line of createInterface({ input: socket })) {
      const reply = JSON.parse(line);
      if (reply.error) throw new Error(reply.error);
      rows.push(...reply.rows);
      if (reply.end) return rows;
    }
    throw new Error(`the daemon at ${path} went away`);
  } finally {
    socket.destroy();
  }
}

/** Starts a daemon of `commit`, whose `cli` and `query` are of that release too. */
export function oldDaemon(lab, commit, config) {
  const command = commandOf(commit);
  const daemon = lab.prepare(config, { command });
  daemon.query = (...request) => queryOld(daemon.socket, ...request);
  daemon.cli = (...words) => lab.run([...command, ...words, "--socket", daemon.socket]);
  return daemon.start();
}
