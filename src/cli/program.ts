/**
 * The command line. `grammar/` declares each command with its options, and help, the man page and
 * the shell completions are made from those declarations. A command's code is in `commands/`, and is
 * loaded only when the command runs, so that every command starts quickly.
 */

import { Argument, type Command } from "commander";
import { VERSION } from "../daemon/version.ts";
import { completionScript, SHELLS } from "./commands/completion.ts";
import { addAskingCommands } from "./grammar/asking.ts";
import { addRunningCommands } from "./grammar/running.ts";
import { command, StrictCommand } from "./grammar/shared.ts";
import { complain, write } from "./output.ts";

export function buildProgram(): Command {
  const program = new StrictCommand("itr-agent")
    .description("Keeps a LISP router's traffic flowing while it restarts.")
    .version(VERSION)
    .exitOverride()
    .configureOutput({ writeOut: write, writeErr: (text) => complain(text, "") })
    .addHelpText(
      "after",
      '\nStart with "itr-agent demo". Exit codes: 0 success, 1 failure, 2 bad usage or config.',
    );
  addRunningCommands(program);
  addAskingCommands(program);
  command(program, "completion", "print a shell completion script")
    .addArgument(new Argument("<shell>", "the shell").choices(SHELLS))
    .action((shell) => write(completionScript(program, shell)));
  // The commands have copied the program's settings by now, so this hint is only the program's.
  return program.showHelpAfterError(
    '(options follow their command, as in "itr-agent status --json")',
  );
}
