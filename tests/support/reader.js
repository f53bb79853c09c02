/**
 * Follows a page of the manual as its reader would: in one root shell, on a network and in a
 * process tree of its own.
 *
 *   ```toml, whose first line is "# NAME"   is saved under that name
 *   ```sh                                   is typed, and must succeed
 *   ```console                              has commands after "$ ", and what they must print
 */

import assert from "node:assert/strict";
import { eventually, ITR_AGENT, sleep } from "./lab.js";

const DONE = "--- exit code ";
const ISOLATION = ["--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"];

export function blocksOf(markdown) {
  return Array.from(
    markdown.matchAll(/^( *)```(\w+)\n([^]*?)^\1```$/gm),
    ([, indent, kind, text]) => ({ kind, text: text.replace(new RegExp(`^${indent}`, "gm"), "") }),
  );
}

/** Each command of a `console` block, with the text that follows it. */
export function exchangesOf(text) {
  return text.split(/^\$ /m).slice(1).map((part) => {
    const [command, ...output] = part.split("\n");
    return { command, output: output.join("\n") };
  });
}

/** Times, process IDs and the width of columns may differ, and "..." stands for any lines. */
export function shows(expected, actual) {
  const lines = (text) =>
    text.replace(/\b\d[\d.]*(?: ?m?s|[mhd](?:\d+[smh])?)\b/g, "TIME").replace(
      /(pid|spare|Daemon|over from) \d+/g,
      "$1",
    )
      .split("\n").map((line) => line.trim().replace(/\s+/g, " ")).filter(Boolean);
  const pattern = lines(expected).map((line) =>
    line === "..." ? "(?:.*\n)*" : `${RegExp.escape(line)}\n`
  );
  return new RegExp(`^${pattern.join("")}$`).test(
    lines(actual).map((line) => `${line}\n`).join(""),
  );
}

export class Reader {
  #lab;
  #shell;
  #input;

  constructor(lab) {
    this.#lab = lab;
    for (const folder of ["bin", "home"]) Deno.mkdirSync(lab.path(folder));
    const launcher = `#!/bin/sh\nexec ${ITR_AGENT.map((word) => `'${word}'`).join(" ")} "$@"\n`;
    Deno.writeTextFileSync(lab.path("bin/itr-agent"), launcher, { mode: 0o755 });
    this.#shell = lab.spawn(["unshare", ...ISOLATION, "bash"], {
      stdin: "piped",
      cwd: lab.path("home"),
      env: { PATH: `${lab.path("bin")}:${Deno.env.get("PATH")}` },
    });
    this.#input = this.#shell.child.stdin.getWriter();
    lab.defer(() => this.#input.close());
  }

  /** Resolves to the number of commands whose output was compared. */
  async follow(markdown) {
    await this.#mustWork("mount -t tmpfs none /run; ip link set lo up");
    let compared = 0;
    for (const { kind, text } of blocksOf(markdown)) {
      if (kind === "sh") await this.#mustWork(text);
      const name = kind === "toml" && /^# (\S+)\n/.exec(text)?.[1];
      if (name) Deno.writeTextFileSync(this.#lab.path(`home/${name}`), text, { mode: 0o600 });
      for (const exchange of kind === "console" ? exchangesOf(text) : []) {
        await this.#mustShow(exchange);
        compared++;
      }
    }
    return compared;
  }

  async type(commands) {
    const from = this.#shell.stdout.length;
    await this.#input.write(
      new TextEncoder().encode(
        `code=0; trap 'code=$?' ERR\n{\n${commands}\n} 2>&1 </dev/null\necho "${DONE}$code"\n`,
      ),
    );
    const [, output, code] = await eventually(
      () => new RegExp(`^([^]*)${DONE}(\\d+)\n`).exec(this.#shell.stdout.slice(from)),
      60_000,
    );
    return { output, code: Number(code) };
  }

  async #mustWork(commands) {
    const { output, code } = await this.type(commands);
    assert.equal(code, 0, `${commands}\n${output}`);
  }

  /** A reader is slower than a test, so a query may be repeated. Anything else has one try. */
  async #mustShow({ command, output: expected }) {
    const isQuery = /itr-agent (status|peers|cache|registrations|doctor)\b(?! clear)/.test(command);
    for (let tries = isQuery ? 40 : 1;; await sleep(500)) {
      const { output } = await this.type(command);
      if (shows(expected, output)) return;
      if (--tries === 0) assert.equal(`$ ${command}\n${output}`, `$ ${command}\n${expected}`);
    }
  }
}
