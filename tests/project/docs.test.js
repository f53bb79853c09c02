/** Holds the manual to the product. */

import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { parse } from "smol-toml";
import { buildProgram } from "../../src/cli/program.ts";
import { parseConfig } from "../../src/config/parsing.ts";
import { RESTART_KEYS } from "../../src/config/restart-keys.ts";
import { CONFIG } from "../../src/config/schema.ts";
import { settingsOf } from "../../src/config/settings.ts";
import { CATALOGUE } from "../../src/control/health/catalogue.ts";
import { METRIC_NAMES } from "../../src/daemon/metrics.ts";
import { COUNTERS } from "../../src/host/stats.ts";
import { REASONS } from "../../src/itr/reasons.ts";
import { ROOT } from "../support/lab.js";

const read = (path) => Deno.readTextFileSync(`${ROOT}/${path}`);
const PAGES = [
  "README.md",
  "CHANGELOG.md",
  ...readdirSync(`${ROOT}/docs`).map((name) => `docs/${name}`),
];
const rowsOf = (path) =>
  read(path).split("\n").filter((line) => line.startsWith("|")).map((line) =>
    line.split("|").slice(1, -1).map((cell) => cell.trim())
  );

/** Each key of the schema with its default, as the reference writes it. */
function* keysOf({ def }, path = "", fallback = "required") {
  if (def.type === "optional") yield* keysOf(def.innerType, path, "-");
  else if (def.type === "prefault") {
    yield* keysOf(
      def.innerType,
      path,
      `\`${JSON.stringify(def.defaultValue).replace('","', '", "')}\``,
    );
  } else if (def.type === "array" && def.element.def.type === "object") {
    yield* keysOf(def.element, `${path}[]`);
  } else if (def.type !== "object") yield [path.slice(1), fallback];
  else {for (const [name, schema] of Object.entries(def.shape)) {
      yield* keysOf(schema, `${path}.${name}`);
    }}
}

Deno.test("the config reference lists every key with its default, and whether it needs a restart", () => {
  const expected = [...keysOf(CONFIG)].filter(([key]) => !/key_file$|^server\.mappings/.test(key))
    .map((
      [key, fallback],
    ) => [
      key,
      fallback,
      RESTART_KEYS.some((fixed) => key.split(/[.[]/)[0] === fixed || key === fixed),
    ]);
  const documented = rowsOf("docs/configuration.md").filter(([key]) => key.startsWith("`"))
    .map(([key, fallback, meaning]) => [key.slice(1, -1), fallback, meaning.endsWith("_Restart_")]);
  assert.deepEqual(documented.sort(), expected.sort());
});

Deno.test("every config in the docs is valid", () => {
  const blocks = PAGES.flatMap((page) =>
    [...read(page).matchAll(/```toml\n([^`]*)```/g)].map(([, text]) => [page, text])
  );
  assert.ok(blocks.length >= 5);
  for (const [page, text] of blocks) settingsOf(page, parseConfig(page, parse(text)));
});

Deno.test("the docs name every command, option and metric", () => {
  for (const command of buildProgram().commands) {
    for (const word of [`\`${command.name()}`, ...command.options.map(({ long }) => long)]) {
      assert.ok(read("docs/cli.md").includes(word), word);
    }
  }
  for (const name of METRIC_NAMES.map((each) => each.replace("itr_agent_", ""))) {
    assert.ok(
      name.replace(/_total$/, "") in COUNTERS || read("docs/monitoring.md").includes(`\`${name}\``),
      name,
    );
  }
});

Deno.test("the docs list every problem with its code, check, severity and summary", () => {
  const expected = Object.entries(CATALOGUE).map(([code, entry]) => [
    `\`${code}\``,
    `\`${entry.check}\``,
    entry.severity + (entry.redundant ? "¹" : "") + (entry.failsReadiness ? "²" : ""),
    entry.summary.replace("{address}", "_address_"),
  ]);
  const documented = rowsOf("docs/monitoring.md")
    .filter((cells) => cells.length === 4 && cells[0].startsWith("`"));
  assert.deepEqual(documented, expected);
});

Deno.test("every command line in the docs has a command and options that exist", () => {
  const lines = PAGES.flatMap((
    page,
  ) =>
    [
      ...read(page).replaceAll("\\\n", "").matchAll(
        /(?:^ *|\$ |`|exec \S+ )itr-agent ([a-z]+)([^`|;>\n]*)/gm,
      ),
    ]
      .filter(({ 0: text, input, index }) =>
        /^[$`e]/.test(text) || input.slice(0, index).split("```").length % 2 === 0
      )
  );
  assert.ok(lines.length > 40);
  for (const [line, name, rest] of lines) {
    const command = buildProgram().commands.find((each) => each.name() === name);
    assert.ok(command, line);
    assert.deepEqual(command.parseOptions(rest.split(" ").filter(Boolean)).unknown, [], line);
  }
});

Deno.test("every test that the conformance list cites exists", () => {
  const files = readdirSync(`${ROOT}/tests`, { recursive: true });
  const rows = rowsOf("docs/conformance.md").filter(([section]) => /^\d/.test(section));
  assert.ok(rows.length > 50);
  for (
    const [, , proof] of rows.filter(([, , proof]) => !/^(Departs|Does not apply)/.test(proof))
  ) {
    const [, name, words] = /^`(.+?)`: (.+)$/.exec(proof);
    const source = read(`tests/${files.find((file) => file.endsWith(`/${name}.test.js`))}`);
    assert.ok(
      [...source.matchAll(/Deno\.test\(\s*["`](.*)/g)].some(([, title]) => title.includes(words)),
      proof,
    );
  }
});

Deno.test("every link in the docs leads somewhere", () => {
  for (const page of PAGES) {
    for (const [, path, anchor] of read(page).matchAll(/\]\(([^)#]+)#?([^)]*)\)/g)) {
      const target = join(dirname(page), path);
      assert.ok(existsSync(`${ROOT}/${target}`), `${page}: ${path}`);
      if (anchor) {
        assert.match(read(target), new RegExp(`^#+ ${anchor.replaceAll("-", ".")}$`, "im"));
      }
    }
  }
});

Deno.test("every source, test or page that the docs name by its path exists", () => {
  const named = PAGES.flatMap((page) =>
    Array.from(read(page).matchAll(/`([\w-]+\/[\w/.-]+\.(?:ts|js|md))`/g), ([, path]) => path)
  );
  assert.ok(named.length > 50);
  assert.deepEqual(
    named.filter((path) => !existsSync(`${ROOT}/${path}`) && !existsSync(`${ROOT}/src/${path}`)),
    [],
  );
});

Deno.test("the docs list every reason to ask, with its priority and its end", () => {
  const documented = rowsOf("docs/map-cache.md").filter((cells) =>
    cells.length === 5 && cells[0].startsWith("`")
  );
  assert.deepEqual(
    documented.map(([reason, , priority, , lasts]) => [reason, priority, lasts]),
    Object.entries(REASONS).map((
      [reason, { priority, lasts }],
    ) => [`\`${reason}\``, priority, lasts]),
  );
});
