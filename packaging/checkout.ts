/** What the build reads and runs. */

import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";

export const ROOT: string = dirname(import.meta.dirname!);

/** A failure of the build that the user can fix. */
export class BuildError extends Error {}

/** A file of the checkout. */
export function source(path: string): string {
  return readFileSync(join(ROOT, path), "utf8");
}

/** What a program prints. Throws a `BuildError` if it is missing or fails. */
export function output(program: string, args: string[], env?: Record<string, string>): string {
  let result: Deno.CommandOutput;
  try {
    result = new Deno.Command(program, { args, env }).outputSync();
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound)) throw error;
    throw new BuildError(`${program} is missing; install it, or build on Debian or Ubuntu`);
  }
  const text = new TextDecoder().decode(result.success ? result.stdout : result.stderr).trim();
  if (!result.success) throw new BuildError(`${program} failed: ${text}`);
  return text;
}
