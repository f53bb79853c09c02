/** Runs a command line, and turns its errors into a message and an exit code. */

import { type Command, CommanderError } from "commander";
import { ConfigError } from "../config/text.ts";
import { QueryError, RefusedConfig } from "../control/client.ts";
import { SystemError } from "../io/system-error.ts";
import { TextError } from "../wire/text.ts";
import { refuseLostValues } from "./grammar/strictness.ts";
import { complain, Exit, Failure } from "./output.ts";
import { buildProgram } from "./program.ts";

export async function main(args: string[]): Promise<number> {
  try {
    const program = buildProgram();
    refuseLostValues(program);
    await program.parseAsync(commandFirst(program, args), { from: "user" });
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

/** Lets options come before their command too, as in `itr-agent --socket PATH status`. */
function commandFirst({ commands }: Command, args: string[]): string[] {
  const takesValue = (flag: string | undefined): boolean =>
    commands.some(({ options }) =>
      options.some(({ required, short, long }) =>
        required && (flag === long || flag === (short ?? long))
      )
    );
  const at = args.findIndex((word, index) =>
    commands.some((command) => command.name() === word) && !takesValue(args[index - 1])
  );
  return at > 0 && args[0].startsWith("-") ? [args[at], ...args.toSpliced(at, 1)] : args;
}
