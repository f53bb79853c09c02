/** `completion`: scripts for bash, zsh and fish, made from the command definitions. */

import type { Argument, Command, Option } from "commander";

export const SHELLS = ["bash", "zsh", "fish"] as const;

/** All commands below a command, each parent before its subcommands. */
export function commandsBelow({ commands }: Command): Command[] {
  return commands.flatMap((command) => [command, ...commandsBelow(command)]);
}

/** What is typed to reach a command, after the program's name. */
export function wordsOf(command: Command): string[] {
  return command.parent ? [...wordsOf(command.parent), command.name()] : [];
}

/** Words that a command takes besides its options. */
function choicesOf(command: Command): string[] {
  const choices = [
    ...command.registeredArguments.flatMap((argument) => argument.argChoices ?? []),
    ...command.commands.map((each) => each.name()),
    ...command.name() === "cache" ? ["clear"] : [],
  ];
  return [...new Set(choices)];
}

/** The options of a command and of its subcommands, which the shells do not tell apart. */
function optionsOf(command: Command): Option[] {
  const options = [command, ...commandsBelow(command)].flatMap((each) => each.options);
  return [...new Map(options.map((option) => [option.long, option])).values()];
}

function flagsOf({ short, long }: Option): string[] {
  return [short, long].filter((flag) => flag !== undefined);
}

function takesPath(option: Option): boolean {
  return /<(file|path|folder)>/.test(option.flags);
}

function isPath(argument: Argument): boolean {
  return argument.name() === "file";
}

function bash(program: Command): string {
  const offer = (words: readonly string[]): string => `offer=(-W "${words.join(" ")}")`;
  const values = program.commands.flatMap((command) =>
    optionsOf(command).filter(({ required }) => required).map((option) =>
      `    ${flagsOf(option).map((flag) => `${command.name()},${flag}`).join("|")}) ${
        takesPath(option) ? "offer=(-f)" : offer(option.argChoices ?? [])
      } ;;`
    )
  );
  const commands = program.commands.map((command) =>
    `    ${command.name()},*) ${
      offer([...choicesOf(command), ...optionsOf(command).flatMap(flagsOf), "--help"])
    }${command.registeredArguments.some(isPath) ? "; offer+=(-f)" : ""} ;;`
  );
  return `_itr_agent() {
  local offer=(-W "") current=\${COMP_WORDS[COMP_CWORD]} before=\${COMP_WORDS[COMP_CWORD-1]}
  # In --flag=value, the equals sign is a word of its own.
  if [ "$current" = = ]; then current=; fi
  if [ "$before" = = ]; then before=\${COMP_WORDS[COMP_CWORD-2]}; fi
  case "\${COMP_WORDS[1]},$before" in
    help,help) ${offer(choicesOf(program))} ;;
${[...values, ...commands].join("\n")}
  esac
  if [ "$COMP_CWORD" -eq 1 ]; then ${offer([...choicesOf(program), "--help", "--version"])}; fi
  local IFS=$' \\t\\n' word
  COMPREPLY=()
  while IFS= read -r word; do
    COMPREPLY+=("$word")
  done < <(compgen "\${offer[@]}" -- "$current")
  # Only then, or a folder with the name of a command would add a slash to that.
  if [[ " \${offer[*]} " = *" -f "* ]]; then compopt -o filenames 2>/dev/null || true; fi
}
complete -F _itr_agent itr-agent
`;
}

/** The script works both when sourced, and as a file that zsh finds on its `fpath`. */
function zsh(program: Command): string {
  const quoted = (text: string): string => `'${text.replaceAll("'", "'\\''")}'`;
  const among = (words: readonly string[] = []): string =>
    words.length > 0 ? `(${words.join(" ")})` : " ";
  const specs = (command: Command): string[] => [
    ...optionsOf(command).flatMap((option) => {
      const value = takesPath(option) ? "_files" : among(option.argChoices);
      const meaning = `[${option.description.replace(/[[\]\\]/g, "\\$&")}]`;
      return flagsOf(option).map((flag) =>
        `*${flag}${meaning}${option.required ? `:${option.name()}:${value}` : ""}`
      );
    }),
    "--help[show help]",
    `*:argument:${command.registeredArguments.some(isPath) ? "_files" : among(choicesOf(command))}`,
  ];
  const commands = program.commands.map((each) => quoted(`${each.name()}:${each.description()}`));
  const cases = program.commands.map((each) =>
    `    ${each.name()}) _arguments ${specs(each).map(quoted).join(" \\\n      ")} ;;`
  );
  return `#compdef itr-agent
_itr_agent() {
  if (( CURRENT == 2 )); then
    local -a known=(
      ${[...commands, "'--help:show help'", "'--version:show the version'"].join("\n      ")}
    )
    _describe command known
    return
  fi
  shift words
  (( CURRENT-- ))
  case $words[1] in
${cases.join("\n")}
  esac
}
if [[ $funcstack[1] = _itr-agent ]]; then
  _itr_agent "$@"
else
  (( $+functions[compdef] )) || { autoload -U compinit && compinit }
  compdef _itr_agent itr-agent
fi
`;
}

function fish(program: Command): string {
  const quoted = (text: string): string => `'${text.replace(/['\\]/g, "\\$&")}'`;
  const valueOf = (option: Option): string => {
    if (takesPath(option)) return " -rF";
    if (option.argChoices) return ` -xa ${quoted(option.argChoices.join(" "))}`;
    return option.required ? " -x" : "";
  };
  const lines = program.commands.flatMap((command) => {
    const within = `-n '__fish_seen_subcommand_from ${command.name()}'`;
    return [
      `-n __fish_use_subcommand -a ${command.name()} -d ${quoted(command.description())}`,
      ...choicesOf(command).map((word) => `${within} -a ${word}`),
      ...command.registeredArguments.some(isPath) ? [`${within} -F`] : [],
      ...optionsOf(command).map((option) =>
        `${within} -l ${option.long!.slice(2)}${option.short ? ` -s ${option.short[1]}` : ""}` +
        `${valueOf(option)} -d ${quoted(option.description)}`
      ),
    ];
  });
  return ["-f", ...lines].map((line) => `complete -c itr-agent ${line}\n`).join("");
}

export function completionScript(program: Command, shell: typeof SHELLS[number]): string {
  return { bash, zsh, fish }[shell](program);
}
