/** The man page and the completions, which are made from the command line's definition. */

import assert from "node:assert/strict";
import { manPage } from "../../../packaging/man-page.ts";
import { EXAMPLES } from "../../../packaging/man-text.ts";
import { commandsBelow, completionScript, wordsOf } from "../../../src/cli/commands/completion.ts";
import { buildProgram } from "../../../src/cli/program.ts";
import { sourcesIn } from "../../support/imports.js";
import { Lab, ROOT } from "../../support/lab.js";
import { needs } from "../../support/needs.js";

/** With a command that tries what a generator could get wrong. */
function grownProgram() {
  const program = buildProgram();
  const paint = program.command("paint").description(".it's a \\ [new] one");
  paint.addOption(paint.createOption("--colour <name>", "it's [one]: a").choices(["red", "rose"]));
  paint.addHelpText("after", "\nLet it dry.");
  paint.command("wall").description("paint a wall").option("--twice", "two coats");
  return program;
}

Deno.test("the man page has every command, option and variable", needs("man"), async () => {
  await using lab = new Lab();
  const program = grownProgram();
  Deno.writeTextFileSync(lab.path("page.8"), manPage(program, { version: "1.0", time: 0 }));
  const { stdout: page, stderr } = await lab.run(["man", "--warnings", "-l", "page.8"], {
    env: { MANWIDTH: "80", LC_ALL: "C.UTF-8" },
  });
  assert.equal(stderr, "");
  const entries = page.split(/^ {0,3}(?=\S)/m).map((each) => each.replace(/\s+/g, " "));
  for (const command of commandsBelow(program)) {
    const entry = entries.find((each) => each.startsWith(`${wordsOf(command).join(" ")} `));
    assert.ok(entry.includes(command.description().slice(1)), entry);
    for (const { flags, description, hidden } of command.options) {
      assert.ok(hidden || entry.includes(`${flags.replace(/[<>]/g, "")} ${description}`), flags);
    }
  }
  assert.match(page, /Let it dry/);
  const variables = sourcesIn(`${ROOT}/src`).flatMap(({ text }) =>
    text.match(/(?<=env\.get\(")\w+/g) ?? []
  );
  assert.ok(variables.length > 3);
  // Only the launcher sets that one.
  assert.deepEqual(variables.filter((name) => !page.includes(name)), ["ITR_AGENT_LAUNCHER"]);
});

Deno.test("the man page's examples are command lines", () => {
  const lines = EXAMPLES.flatMap(([, ...each]) => each).join("\n").replaceAll("\\\n", "")
    .match(/(?<=^itr-agent ).*/gm);
  let taken = 0;
  for (const line of lines) {
    const program = buildProgram();
    for (const command of commandsBelow(program)) command.action(() => void taken++);
    program.parse(line.split(/ +/), { from: "user" });
  }
  assert.ok(taken > 5 && taken === lines.length);
});

/** Each prints what its shell offers for the line in `$1`, from the script where Debian keeps it. */
const SHELLS = {
  bash: [
    "itr-agent",
    `source ./itr-agent; COMP_WORDS=($1); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1))
    _itr_agent; printf '%s\\n' "\${COMPREPLY[@]}"`,
  ],
  fish: ["itr-agent.fish", "set fish_complete_path $PWD; complete -C $argv[1] | cut -f1"],
  // zsh completes only in a terminal.
  zsh: [
    "_itr-agent",
    `zmodload zsh/zpty; zpty shell zsh -fi
    zpty -w shell 'fpath=($PWD $fpath); autoload compinit; compinit -u -D; PS1=
      finish() { zle complete-word; print -r -- \${\${(z)BUFFER}[-1]} >offered; kill -KILL $$ }
      zle -N finish; bindkey "^I" finish'
    zpty -wn shell "$1"$'\\t'; zpty -r shell >/dev/null; cat offered`,
  ],
};

for (const [shell, [file, script]] of Object.entries(SHELLS)) {
  Deno.test(`${shell} completes commands, options, choices and files`, needs(shell), async () => {
    await using lab = new Lab();
    Deno.writeTextFileSync(lab.path(file), completionScript(grownProgram(), shell));
    Deno.writeTextFileSync(lab.path("my agent.toml"), "");
    Deno.mkdirSync(lab.path("bin"));
    Deno.symlinkSync("/bin/true", lab.path("bin/itr-agent"));
    for (
      const [line, expected] of [
        ["pai", "paint"],
        ["paint --col", "--colour"],
        ["paint --colour ro", "rose"],
        ["paint w", "wall"],
        ["paint wall --tw", "--twice"],
        ["cache cl", "clear"],
        ["check -c my", "my agent.toml"],
        ["init my", "my agent.toml"],
      ]
    ) {
      const words = [...shell === "fish" ? [] : [shell], `itr-agent ${line}`];
      const { stdout, stderr } = await lab.run(["timeout", "30", shell, "-c", script, ...words], {
        env: { HOME: lab.folder, PATH: `${lab.path("bin")}:${Deno.env.get("PATH")}` },
      });
      assert.equal(stdout.replaceAll("\\ ", " ").trim(), expected, `${line}: ${stdout}${stderr}`);
    }
  });
}
