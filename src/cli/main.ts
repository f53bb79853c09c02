/** Runs a command line, and turns its errors into a message and an exit code. */

import { CommanderError } from "commander";
import { ConfigError } from "../config/errors.ts";
import { QueryError, RefusedConfig } from "../control/client.ts";
import { SystemError } from "../io/system-error.ts";
import { TextError } from "../wire/text.ts";
import { complain, Exit, Failure } from "./output.ts";
import { buildProgram } from "./program.ts";

export async function main(args: string[]): Promise<number> {
  try {
    await buildProgram().parseAsync(args, { from: "user" });
    return Deno.exitCode;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.ok : Exit.usage;
    const usage = error instanceof ConfigError || error instanceof TextError ||
      error instanceof RefusedConfig;
    const expected = usage || error instanceof Failure || error instanceof QueryError ||
      error instanceof SystemError ||
      error instanceof Deno.errors.NotCapable;
    if (!expected) {
      complain(`error: ${Deno.inspect(error)}`);
      return Exit.failure;
    }
    complain(error instanceof ConfigError ? error.message : `itr-agent: ${error.message}`);
    return usage ? Exit.usage : Exit.failure;
  }
}
