import assert from "node:assert/strict";
import { parse, stringify } from "smol-toml";
import { changesBetween, describeChange } from "../../src/config/changes.ts";
import { warningsOf } from "../../src/config/checks.ts";
import { fromMemory, now } from "../../src/config/files.ts";
import { parseConfig, parsingConfig } from "../../src/config/parsing.ts";
import { settingsOf } from "../../src/config/settings.ts";
import { Document, whole } from "../../src/config/toml.ts";
import { findingCuts } from "../../src/config/toml-cuts.ts";
import { entry, nth, range, summary, utf8 } from "../support/messages.js";
import { fc, holds } from "../support/property.js";

const STATEMENTS = [
  "[[a.list]]\nx = 1",
  "[[a.list]]\nx = 2\n[[a.list.inner]]\ny = [1, 2]\n[[a.list.inner]]",
  '  [[a.list]] # "\nx = "]\\"#"\n[a.list.table]',
  "[[a.list]]\ntext = '''\n[[a.list]]\n''''",
  '[[a.list]]\ntext = """\\\n[[a.list]],\\""""',
  "[[a.list]]\nvalues = [\n  [1, 2], # ],\n  { z = [3, 4] },\n  ',\\', 5,\n]",
  "[[ a.list ]]",
  "[[a.list.inner]]",
  "[[a.lists]]",
  "[[b]]\nc = { d = [1, 2, 3], e = [[4], [5]] }",
  "[a]",
];

const documents = fc.tuple(
  fc.array(fc.constantFrom(...STATEMENTS, STATEMENTS[0], STATEMENTS[1]), {
    maxLength: 12,
    size: "max",
  }),
  fc.constantFrom("\n", "\r\n", "\r", "\r\r\n"),
).map(([statements, end]) =>
  ["top = [1, 2, 3]", ...statements, "[end]"].join("\n").replaceAll("\n", end)
);

function outcome(text, pieceSize) {
  const bytes = utf8(text);
  try {
    return now(new Document("f", bytes, now(findingCuts(bytes, pieceSize))).parsing(whole));
  } catch (error) {
    assert.match(error.message, /^f: line \d+, column \d+: /);
    return /line \d+, column \d+/.exec(error.message)[0];
  }
}

Deno.test("a file means the same in pieces as whole", async () => {
  let cuts = 0;
  await holds([documents, fc.integer({ min: 1, max: 60 })], (text, size) => {
    cuts += now(findingCuts(utf8(text), size)).length;
    assert.deepEqual(outcome(text, size), outcome(text, Infinity));
  }, 500);
  assert.ok(cuts > 500, `${cuts}`);
});

Deno.test("a slip anywhere is judged the same in pieces as whole, and at the same place", async () => {
  const valid = documents.filter((text) => typeof outcome(text, Infinity) === "object");
  const slips = fc.tuple(fc.nat(), fc.nat(1), fc.constantFrom("", ..."[]{}\"',.#=\\\n x"));
  await holds(
    [valid, slips, fc.integer({ min: 1, max: 60 })],
    (good, [seed, lost, added], size) => {
      const at = seed % good.length;
      const text = good.slice(0, at) + added + good.slice(at + lost);
      assert.deepEqual(outcome(text, size), outcome(text, Infinity));
    },
    3000,
  );
});

const mappings = range(300, (index) => entry(`${nth(index)}/24`, `192.0.2.${index % 7 + 1}`));
const sites = range(
  60,
  (index) => ({ name: `s${index}`, key: "k", prefixes: [`11.${index}.0.0/16`] }),
);
const tables = (server) => ({
  rloc: "192.0.2.1",
  database: mappings,
  server: { sites, mappings, ...server },
});
const read = (text) =>
  now(parsingConfig("f", fromMemory(() => typeof text === "string" ? utf8(text) : text)));
const inline = (list) =>
  `rloc = "192.0.2.1"\n[server]\nmappings = [${
    list.map(({ eid, locators }) =>
      `{ eid = "${eid}", locators = [{ address = "${locators[0].address}" }] }`
    )
  }]`;
const recordsOf = ({ server }) =>
  range(server.mappings.length, (slot) => summary(server.mappings.recordAt(slot)));

Deno.test("long lists give the config that they give whole, in each form and encoding", () => {
  const text = stringify(tables());
  const expected = parseConfig("f", parse(text));
  const comment = `# ${"\u{1f600}".repeat(9000)}\n`;
  const wide = new Uint8Array(
    Uint16Array.from(`\ufeff${comment}${text}`.split(""), (unit) => unit.charCodeAt(0)).buffer,
  );
  for (const config of [read(text), read(wide)]) {
    assert.deepEqual(config, expected);
    assert.deepEqual(recordsOf(config), recordsOf(expected));
  }
  assert.equal(recordsOf(expected).length, 300);
  assert.deepEqual(recordsOf(read(inline(mappings))), recordsOf(expected));
});

Deno.test("no step of reading takes more than a few entries of a long list", () => {
  for (const text of [stringify(tables()), inline(mappings)]) {
    const steps = parsingConfig("f", fromMemory(() => utf8(text))).toArray().length;
    assert.ok(steps >= text.length / 1200, `${steps} for ${text.length} bytes`);
  }
});

Deno.test("what is wrong in a long list is named by its place in the whole", () => {
  const check = (index, wrong) =>
    settingsOf("f", read(stringify(tables({ mappings: mappings.with(index, wrong) }))));
  assert.throws(
    () => check(200, entry("10.9.9.1/24", "192.0.2.2")),
    /^Error: f: server\.mappings\[200\]\.eid: .* host bits/,
  );
  assert.throws(
    () => check(201, { ...mappings[201], tll: "1h" }),
    /mappings\[201\]\.tll: unknown key; did you mean ttl/,
  );
  assert.throws(
    () => check(250, mappings[3]),
    /mappings\[250\]\.eid: 10.0.3.0\/24 is listed twice/,
  );
  const narrow = read(
    stringify(tables({ mappings: mappings.with(99, entry("9.0.0.0/8", "fe80::1")) })),
  );
  assert.match(
    [...warningsOf(narrow)].join("\n"),
    /mappings\[99\]\.locators: fe80::1 is link-local/,
  );
  const all = range(5000, (index) => entry(`${nth(index, 1)}/24`, "192.0.2.2"));
  assert.throws(() => read(inline(all)), /and at least 9\d\d more$/);
});

Deno.test("the changes of the static mappings are counted and named", () => {
  const changes = (next) =>
    changesBetween(...[mappings, next].map((each) => parseConfig("f", tables({ mappings: each }))))
      .map(describeChange);
  assert.deepEqual(changes([...mappings]), []);
  assert.deepEqual(changes(mappings.toReversed()), ["server.mappings: reordered"]);
  const edited = [
    entry("9.0.0.0/8", "192.0.2.2"),
    ...mappings.slice(12).with(5, { ...mappings[17], ttl: "2m" }),
  ];
  assert.deepEqual(changes(edited), [
    `server.mappings: added 9.0.0.0/8; removed ${
      range(10, (index) => `${nth(index)}/24`).join(", ")
    } and 2 more; changed 10.0.17.0/24 (ttl)`,
  ]);
});
