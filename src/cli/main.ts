/** Runs a command line, and turns its errors into a message and an exit code. */

import { CommanderError } from "commander";
import { ConfigError } from "../daemon/config-text.ts";
import { SystemError } from "../io/network.ts";
import { TextError } from "../wire/text.ts";
import { complain, Exit, Failure } from "./output.ts";
import { buildProgram } from "./program.ts";

export async function main(args: string[]): Promise<number> {
  try {
    await buildProgram().parseAsync(args, { from: "user" });
    return Deno.exitCode;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.ok : Exit.usage;
    const usage = error instanceof ConfigError || error instanceof TextError;
    const expected = usage || error instanceof Failure || error instanceof SystemError ||
      error instanceof Deno.errors.NotCapable;
    if (!expected) throw error;
    complain(error instanceof ConfigError ? error.message : `itr-agent: ${error.message}`);
    return usage ? Exit.usage : Exit.failure;
  }
}
