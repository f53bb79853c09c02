/** `completion`: scripts for bash, zsh and fish, made from the command definitions. */

import type { Command, Option } from "commander";

export const SHELLS = ["bash", "zsh", "fish"] as const;

/** Words that a command takes besides its options. */
function wordsOf(command: Command): string[] {
  const choices = command.registeredArguments.flatMap((argument) => argument.argChoices ?? []);
  return command.name() === "cache" ? ["clear"] : choices;
}

function takesPath(option: Option): boolean {
  return /<(file|path)>/.test(option.flags);
}

function bash(program: Command): string {
  const flags = (options: readonly Option[]): string[] =>
    options.flatMap(({ short, long }) => [short, long]).filter((flag) => flag !== undefined);
  const withPath = new Set(
    flags(program.commands.flatMap(({ options }) => options.filter(takesPath))),
  );
  const cases = program.commands.map((command) =>
    `    ${command.name()}) words="${
      [...wordsOf(command), ...flags(command.options), "--help"].join(" ")
    }" ;;`
  );
  return `_itr_agent() {
  local word="\${COMP_WORDS[COMP_CWORD]}" words=""
  case "\${COMP_WORDS[COMP_CWORD-1]}" in
    ${[...withPath].join("|")}) COMPREPLY=($(compgen -f -- "$word")); return ;;
  esac
  case "\${COMP_WORDS[1]}" in
${cases.join("\n")}
  esac
  if [ "$COMP_CWORD" -eq 1 ]; then
    words="${program.commands.map((command) => command.name()).join(" ")} --help --version"
  fi
  COMPREPLY=($(compgen -W "$words" -- "$word"))
}
complete -o filenames -F _itr_agent itr-agent
`;
}

function fish(program: Command): string {
  const quoted = (text: string): string => `'${text.replace(/['\\]/g, "\\$&")}'`;
  const lines = program.commands.flatMap((command) => {
    const within = `-n '__fish_seen_subcommand_from ${command.name()}'`;
    return [
      `-n __fish_use_subcommand -a ${command.name()} -d ${quoted(command.description())}`,
      ...wordsOf(command).map((word) => `${within} -a ${word}`),
      ...command.options.map((option) =>
        `${within} -l ${option.long!.slice(2)}${option.short ? ` -s ${option.short[1]}` : ""}` +
        `${takesPath(option) ? " -rF" : option.required ? " -x" : ""} -d ${
          quoted(option.description)
        }`
      ),
    ];
  });
  return ["-f", ...lines].map((line) => `complete -c itr-agent ${line}\n`).join("");
}

export function completionScript(program: Command, shell: typeof SHELLS[number]): string {
  if (shell === "fish") return fish(program);
  const zsh = "(( $+functions[compdef] )) || { autoload -U compinit && compinit }\n" +
    "autoload -U +X bashcompinit && bashcompinit\n";
  return (shell === "zsh" ? zsh : "") + bash(program);
}
