import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { dirname } from "node:path";
import { circlesIn, sourcesIn } from "../support/imports.js";
import { ROOT } from "../support/lab.js";

/** Imports point down this list. The roles share a level, and do not import each other. */
const LEVELS = [
  "cli",
  "daemon",
  "control",
  "config",
  "io",
  "agent",
  "itr etr server",
  "session",
  "table",
  "host",
  "wire",
];
const folderOf = (file) => file.split("/")[0];
const levelOf = (file) => LEVELS.findIndex((level) => level.split(" ").includes(folderOf(file)));

const sources = sourcesIn(`${ROOT}/src`);

Deno.test("imports point down, and the roles do not import each other", () => {
  assert.ok(sources.length > 100);
  for (const { file, imports } of sources) {
    assert.notEqual(levelOf(file), -1, file);
    for (const target of imports) {
      assert.ok(
        folderOf(target) === folderOf(file) || levelOf(target) > levelOf(file),
        `${file} imports ${target}`,
      );
    }
  }
});

/** Inside src/itr, imports point down this list. The files beside the folders are at both ends. */
const ITR_LAYERS = [
  "itr.ts readiness.ts",
  "forwarding",
  "fib sidecar recovery",
  "resolving probing",
  "peers",
  "cache",
  "context.ts paced-jobs.ts reasons.ts settings.ts",
];

const partOf = (file) => file.split("/")[1];
const layerOf = (file) => ITR_LAYERS.findIndex((layer) => layer.split(" ").includes(partOf(file)));
const itrSources = sources.filter(({ file }) => folderOf(file) === "itr");

Deno.test("the folders of the ITR form layers", () => {
  for (const { file, imports } of itrSources) {
    assert.notEqual(layerOf(file), -1, file);
    for (const target of imports.filter((each) => folderOf(each) === "itr")) {
      const beside = partOf(file).endsWith(".ts") && layerOf(target) === layerOf(file);
      assert.ok(
        partOf(target) === partOf(file) || layerOf(target) > layerOf(file) || beside,
        `${file} imports ${target}`,
      );
    }
  }
});

Deno.test("only itr/cache can change the map-cache", () => {
  const open = ["context", "events", "map-cache", "states", "view", "snapshot"].map((name) =>
    `itr/cache/${name}.ts`
  );
  for (const { file, imports } of sources.filter(({ file }) => !file.startsWith("itr/cache/"))) {
    assert.deepEqual(
      imports.filter((each) => each.startsWith("itr/cache/") && !open.includes(each)),
      [],
      file,
    );
  }
});

Deno.test("packets see the map-cache only through the FIB", () => {
  const forwarding = itrSources.filter(({ file }) => file.startsWith("itr/forwarding/"));
  assert.ok(forwarding.length > 5);
  for (const { file, imports } of forwarding) {
    assert.deepEqual(
      imports.filter((each) => /^itr\/(cache|resolving|probing|sidecar)/.test(each)),
      [],
      file,
    );
  }
});

Deno.test("one function sends every Map-Request of the ITR to the mapping system", () => {
  assert.deepEqual(
    itrSources.filter(({ text }) => /\bencodeEcm\(/.test(text)).map(({ file }) => file),
    ["itr/resolving/map-request.ts"],
  );
});

Deno.test("io imports only host and wire", () => {
  for (const { file, imports } of sources.filter(({ file }) => folderOf(file) === "io")) {
    for (const target of imports) {
      assert.ok(["io", "host", "wire"].includes(folderOf(target)), `${file} imports ${target}`);
    }
  }
});

Deno.test("no files import each other in a circle, not even for a type", () => {
  assert.deepEqual(circlesIn(sources), []);
});

Deno.test("a circle is found whichever kind of import closes it", () => {
  const folder = Deno.makeTempDirSync();
  try {
    Deno.mkdirSync(`${folder}/below`);
    Deno.writeTextFileSync(`${folder}/a.ts`, 'import { b } from "./b.ts";');
    Deno.writeTextFileSync(`${folder}/b.ts`, 'import { c } from "./below/c.ts";');
    const circlesWith = (line) => {
      Deno.writeTextFileSync(`${folder}/below/c.ts`, line);
      return circlesIn(sourcesIn(folder));
    };
    assert.deepEqual(circlesWith('import { a } from "a.ts";'), []);
    for (
      const line of [
        'import { a } from "../a.ts";',
        'import type {\n  A,\n} from "../a.ts";',
        'import "../a.ts";',
        'export type { A } from "../a.ts";',
        'export * from "../a.ts";',
        'await import(\n  "../a.ts"\n);',
        'let a: import("../a.ts").A;',
      ]
    ) assert.deepEqual(circlesWith(line), ["a.ts > b.ts > below/c.ts > a.ts"], line);
  } finally {
    Deno.removeSync(folder, { recursive: true });
  }
});

Deno.test("from the agent down, nothing touches a socket, a clock or a random source", () => {
  for (
    const { file, text, packages } of sources.filter(({ file }) =>
      levelOf(file) >= levelOf("agent")
    )
  ) {
    assert.doesNotMatch(
      text,
      /\b(Deno\.|Date\b|performance\.|set(Timeout|Interval|Immediate)|Math\.random|getRandomValues|console\.)/,
      file,
    );
    assert.ok(
      packages.every((name) =>
        /^(ip-address|zod|node:crypto|node:zlib|@noble\/hashes\/.*)$/.test(name)
      ),
      file,
    );
  }
});

Deno.test("the architecture page lists the folders in the order of their imports", () => {
  const page = Deno.readTextFileSync(`${ROOT}/docs/architecture.md`);
  const table = /^\| Folder in `src`[^]*?\n\n/m.exec(page)[0];
  assert.deepEqual(
    Array.from(table.matchAll(/^\| `(\w+)`/gm), ([, folder]) => folder),
    LEVELS.join(" ").split(" "),
  );
});

Deno.test("a test sits in the folder of its source, unless it spans the product", () => {
  const spanning = ["fuzz", "interop", "project", "sim"];
  const tests = readdirSync(`${ROOT}/tests`, { recursive: true })
    .filter((file) => file.endsWith(".test.js") && !spanning.includes(folderOf(file)));
  assert.ok(tests.length > 20);
  assert.deepEqual(tests.filter((file) => !existsSync(`${ROOT}/src/${dirname(file)}`)), []);
});

Deno.test("npm and Deno install the same pinned versions", () => {
  const [npm, deno] = ["package.json", "deno.json"].map((name) =>
    JSON.parse(Deno.readTextFileSync(`${ROOT}/${name}`))
  );
  const { "fast-check": _, "playwright-core": __, ...imports } = deno.imports;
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
