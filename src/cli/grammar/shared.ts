/** The kinds of command, and the values and options that several share. */

import { type Command, InvalidArgumentError, Option } from "commander";
import { checkOneDaemon, DEFAULT_CONFIG, defaultConfig, SYSTEM_CONFIG } from "../query-options.ts";

/** For these, `-c` is also the file to apply, and they check that the daemon runs on it. */
const APPLYING = ["reload", "restart"];

export const JSON_OPTION = ["--json", "print JSON"] as const;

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

/** One that reads a config; or `init`, which must not write the system's unasked. */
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

/** One that asks a daemon. */
export function query(program: Command, usage: string, description: string): Command {
  return command(program, usage, description)
    .option("--socket <path>", "the daemon's control socket")
    .option("-c, --config <file>", "take the control socket from this config")
    .option(...JSON_OPTION)
    .hook("preAction", (made) => {
      if (!APPLYING.includes(made.name())) checkOneDaemon(made.opts());
    });
}
