/** Earlier releases, from the repository's history. */

import { execFileSync, spawnSync } from "node:child_process";
import { ROOT } from "./lab.js";

/** A shallow clone or an unpacked archive lacks the commit. */
export const hasRelease = (commit) =>
  spawnSync("git", ["-C", ROOT, "cat-file", "-e", commit]).status === 0;

/** The options for a daemon of `commit`. */
export function release(lab, commit) {
  const folder = lab.path(commit);
  Deno.mkdirSync(folder);
  const input = execFileSync("git", ["-C", ROOT, "archive", commit], { maxBuffer: 1 << 26 });
  execFileSync("tar", ["-x", "-C", folder], { input });
  return { command: [Deno.execPath(), "run", "-A", `${folder}/main.ts`] };
}
