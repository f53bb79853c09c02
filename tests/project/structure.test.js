import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT } from "../support/lab.js";

/** Imports point down this list. The roles share a level, and do not import each other. */
const LEVELS = [["cli"], ["daemon"], ["io"], ["itr", "etr", "server"], ["session"], ["table"], [
  "wire",
]];
const levelOf = (file) => LEVELS.findIndex((level) => level.includes(file.split("/")[0]));

const sources = readdirSync(`${ROOT}/src`, { recursive: true }).filter((file) =>
  file.endsWith(".ts")
).map((file) => {
  const text = Deno.readTextFileSync(`${ROOT}/src/${file}`);
  const imports = [...text.matchAll(/(?:from |import\(\s*)"([^"]+)"/g)].map(([, name]) => name);
  return { file, text, imports };
});

Deno.test("imports point down, and the roles do not import each other", () => {
  assert.ok(sources.length > 100);
  for (const { file, imports } of sources) {
    assert.notEqual(levelOf(file), -1, file);
    for (
      const target of imports.filter((name) => name.startsWith(".")).map((name) =>
        join(dirname(file), name)
      )
    ) {
      assert.ok(
        target.split("/")[0] === file.split("/")[0] || levelOf(target) > levelOf(file),
        `${file} imports ${target}`,
      );
    }
  }
});

Deno.test("from the roles down, nothing touches a socket, a clock or a random source", () => {
  for (
    const { file, text, imports } of sources.filter(({ file }) => levelOf(file) >= levelOf("itr"))
  ) {
    assert.doesNotMatch(
      text,
      /\b(Deno\.|Date\b|performance\.|set(Timeout|Interval|Immediate)|Math\.random|getRandomValues|console\.)/,
      file,
    );
    assert.ok(
      imports.every((name) => name.startsWith(".") || ["ip-address", "node:crypto"].includes(name)),
      file,
    );
  }
});

Deno.test("npm and Deno install the same pinned versions", () => {
  const [npm, deno] = ["package.json", "deno.json"].map((name) =>
    JSON.parse(Deno.readTextFileSync(`${ROOT}/${name}`))
  );
  const { "fast-check": _, ...imports } = deno.imports;
  assert.deepEqual(
    imports,
    Object.fromEntries(
      Object.entries(npm.dependencies).map(([name, version]) => [name, `npm:${name}@${version}`]),
    ),
  );
  for (const version of Object.values({ ...npm.dependencies, ...npm.optionalDependencies })) {
    assert.match(version, /^\d+\.\d+\.\d+$/);
  }
});
