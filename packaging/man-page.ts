/** itr-agent(8). Its commands and options come from the command line's own definition. */

import type { Command, Help } from "commander";
import { commandsBelow, wordsOf } from "../src/cli/commands/completion.ts";
import { Exit } from "../src/cli/output.ts";
import { DESCRIPTION, ENVIRONMENT, EXAMPLES, EXITS, FILES, SERVICE, SIGNALS } from "./man-text.ts";
import type { Release } from "./release.ts";

export function manPage(program: Command, { version, time }: Release): string {
  const date = new Date(time * 1000).toISOString().slice(0, 10);
  const help = program.createHelp();
  const summary = program.description().replace(/^./, (first) => first.toLowerCase()).slice(0, -1);
  const sections = {
    NAME: `itr\\-agent \\- ${escaped(summary)}`,
    SYNOPSIS: ".B itr\\-agent\n.I command\n.RI [ options ]\n.RI [ arguments ]",
    DESCRIPTION: paragraphs(DESCRIPTION),
    OPTIONS: list(
      help.visibleOptions(program).map((each) => [each.flags, help.optionDescription(each)]),
    ),
    COMMANDS: commandsBelow(program).map((command) => entry(command, help)).join("\n"),
    "THE SERVICE": paragraphs(SERVICE),
    SIGNALS: list(SIGNALS),
    "EXIT STATUS": list(
      Object.entries(Exit).map(([name, code]) => [`${code}`, EXITS[name as keyof typeof Exit]]),
    ),
    ENVIRONMENT: list(ENVIRONMENT),
    FILES: list(FILES),
    EXAMPLES: EXAMPLES.map(([purpose, ...lines]) =>
      `.PP\n${escaped(purpose)}\n.PP\n.RS 2\n.EX\n${escaped(lines.join("\n"))}\n.EE\n.RE`
    ).join("\n"),
    "SEE ALSO": ".BR systemctl (1),\n.BR journalctl (1),\n.BR keepalived (8)\n.PP\n" +
      escaped("The manual starts at /usr/share/doc/itr-agent/README.md."),
  };
  const body = Object.entries(sections).map(([name, text]) =>
    `.SH ${name}\n${text.replace(/^\.PP\n/, "")}\n`
  );
  // Paths and options must not be hyphenated, and then cannot be justified.
  return `.TH ITR\\-AGENT 8 ${date} "${
    escaped(version.replace(/[+~].*/, ""))
  }" "System Administration"\n.nh\n.ad l\n` +
    body.join("");
}

function entry(command: Command, help: Help): string {
  const usage = [...wordsOf(command), command.usage()].join(" ");
  const terms = [
    ...help.visibleArguments(command).map((each): Term => [
      `<${each.name()}>`,
      help.argumentDescription(each),
    ]),
    ...command.options.filter(({ hidden }) => !hidden).map((each): Term => [
      each.flags,
      `${help.optionDescription(each)}${each.mandatory ? " (required)" : ""}`,
    ]),
  ];
  const description = command.description().replace(/^./, (first) => first.toUpperCase());
  const text = [description.replace(/\.?$/, "."), ...remarksOf(command)];
  return `.SS ${escaped(usage)}\n${paragraphs(text)}\n${list(terms)}`.trimEnd();
}

/** The paragraphs that follow the options in a command's help. commander gives them only in print. */
function remarksOf(command: Command): string[] {
  let printed = "";
  command.configureOutput({ writeOut: (text) => void (printed += text) }).outputHelp();
  return printed.replace(command.helpInformation(), "").split(/\n\s*\n/)
    .map((each) => each.trim()).filter((each) => each !== "");
}

type Term = readonly [name: string, meaning: string];

function list(terms: readonly Term[]): string {
  return terms.map(([name, meaning]) =>
    `.TP\n\\fB${escaped(name).replace(/<(.*?)>/g, "\\fI$1\\fB")}\\fR\n${escaped(meaning)}`
  ).join("\n");
}

function paragraphs(texts: readonly string[]): string {
  return texts.map(escaped).join("\n.PP\n");
}

const GLYPHS: Record<string, string> = {
  "\\": "\\e",
  "-": "\\-",
  "'": "\\(aq",
  '"': "\\(dq",
  "`": "\\(ga",
  "~": "\\(ti",
  "^": "\\(ha",
};

/**
 * Escapes text, so that a copied command works in a shell, and no line is taken for a roff request.
 */
function escaped(text: string): string {
  return text.replace(/[\\'"`~^-]/g, (each) => GLYPHS[each]).replace(/^\./gm, "\\&.");
}
