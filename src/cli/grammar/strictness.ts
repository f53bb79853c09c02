/** Rules for every command, so that no word of a command line is taken and then left unused. */

import type { Command } from "commander";
import { quote } from "../../wire/text.ts";

/** Refuses an empty value, and two values for an option that does not gather them in an array. */
export function refuseLostValues(command: Command): void {
  for (const option of command.options.filter(({ required }) => required)) {
    let first: { text: string; value: unknown } | undefined;
    // Commander's own listener has parsed and stored the value by now.
    (command as unknown as NodeJS.EventEmitter).on(`option:${option.name()}`, (text: string) => {
      const value = command.getOptionValue(option.attributeName());
      const refuse = (why: string): never =>
        command.error(`error: option '${option.flags}' ${why}`);
      if (text.trim() === "") refuse("is empty; give it a value, or leave it out");
      first ??= { text, value };
      if (Array.isArray(value) || value === first.value) return;
      refuse(`takes one value, but has ${quote(first.text)} and ${quote(text)}; keep one`);
    });
  }
  command.commands.forEach(refuseLostValues);
}
