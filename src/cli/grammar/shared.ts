/** The kinds of command, and the values and options that several share. */

import { Command, InvalidArgumentError, Option } from "commander";
import { checkOneDaemon, DEFAULT_CONFIG, defaultConfig, SYSTEM_CONFIG } from "../query-options.ts";

/** For these commands, `-c` also names the file to apply, which must be the daemon's. */
const APPLYING = ["reload", "restart"];

export const JSON_OPTION = ["--json", "print JSON"] as const;

/** Refuses an empty value, and a second value for an option that takes one, so that none is lost. */
export class StrictCommand extends Command {
  override createCommand(name?: string): Command {
    return new StrictCommand(name);
  }

  override addOption(option: Option): this {
    const parse = option.parseArg ?? ((text: string) => text);
    let first: { text: string; value: unknown } | undefined;
    const strictly = (text: string, previous: unknown): unknown => {
      if (text.trim() === "") throw new InvalidArgumentError("Give it a value, or leave it out.");
      const value = parse(text, previous);
      first ??= { text, value };
      if (Array.isArray(value) || value === first.value) return value;
      throw new InvalidArgumentError(`It takes one value, and has '${first.text}' already.`);
    };
    return super.addOption(option.required ? option.argParser(strictly) : option);
  }
}

export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Use a whole number from ${min} to ${max}.`);
  };
}

export function milliseconds(text: string): number {
  const seconds = Number(text.replace(/s$/, ""));
  if (seconds > 0 && seconds <= 86_400) return seconds * 1000;
  throw new InvalidArgumentError("Use a number of seconds, such as 2 or 0.5.");
}

export function command(program: Command, usage: string, description: string): Command {
  return program.command(usage).description(description);
}

/** A command with `-c`. Only `init` never defaults to the system's config, which it would write. */
export function configured(program: Command, usage: string, description: string): Command {
  const made = command(program, usage, description);
  const option = new Option("-c, --config <file>", "the config file");
  if (made.name() === "init") return made.addOption(option.default(DEFAULT_CONFIG));
  return made.addOption(option.default(DEFAULT_CONFIG, `${DEFAULT_CONFIG}, else ${SYSTEM_CONFIG}`))
    .hook("preAction", () => {
      if (made.getOptionValueSource("config") !== "default") return;
      made.setOptionValueWithSource("config", defaultConfig(), "default");
    });
}

/** A command that asks a daemon. */
export function query(program: Command, usage: string, description: string): Command {
  return command(program, usage, description)
    .option("--socket <path>", "the daemon's control socket")
    .option("-c, --config <file>", "take the control socket from this config")
    .option(...JSON_OPTION)
    .hook("preAction", (made) => {
      if (!APPLYING.includes(made.name())) checkOneDaemon(made.opts());
    });
}
