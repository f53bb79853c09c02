import assert from "node:assert/strict";
import { parse, stringify } from "smol-toml";
import { changesBetween, describeChange } from "../../src/config/changes.ts";
import { warningsOf } from "../../src/config/checks.ts";
import { fromMemory, now, soon } from "../../src/config/files.ts";
import { parseConfig, parsingConfig } from "../../src/config/parsing.ts";
import { settingsOf } from "../../src/config/settings.ts";
import { RealClock } from "../../src/io/real-clock.ts";
import { entry, nth, range, summary, utf8 } from "../support/messages.js";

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
const reading = (text) =>
  parsingConfig("f", fromMemory(() => typeof text === "string" ? utf8(text) : text));
const read = (text) => now(reading(text));
/** As a reload reads it. The comment makes the file large enough for a Worker. */
const reload = (text) =>
  soon(new RealClock(assert.ifError), reading(`${text}\n# ${"x".repeat(70_000)}`));
const inline = (list) =>
  `rloc = "192.0.2.1"\n[server]\nmappings = [${
    list.map(({ eid, locators }) =>
      `{ eid = "${eid}", locators = [{ address = "${locators[0].address}" }] }`
    )
  }]`;
const recordsOf = ({ server }) =>
  range(server.mappings.length, (slot) => summary(server.mappings.recordAt(slot)));

Deno.test("long lists give the config that they give whole, in each form and encoding", async () => {
  const text = stringify(tables());
  const expected = parseConfig("f", parse(text));
  const comment = `# ${"\u{1f600}".repeat(9000)}\n`;
  const wide = new Uint8Array(
    Uint16Array.from(`\ufeff${comment}${text}`.split(""), (unit) => unit.charCodeAt(0)).buffer,
  );
  for (const config of [read(text), read(wide), await reload(text)]) {
    assert.deepEqual(config, expected);
    assert.deepEqual(recordsOf(config), recordsOf(expected));
  }
  assert.equal(recordsOf(expected).length, 300);
  assert.deepEqual(recordsOf(read(inline(mappings))), recordsOf(expected));
});

Deno.test("no step of reading checks more than a few entries of a long list", () => {
  for (const text of [stringify(tables()), inline(mappings)]) {
    const steps = reading(text).toArray().length;
    assert.ok(steps >= mappings.length / 16, `${steps} steps`);
  }
});

Deno.test("a reload names a mistake in a large file as a start does", async () => {
  const text = stringify(tables());
  for (
    const wrong of [
      text.replace('"10.0.200.0/24"', "10.0.200.0/24"),
      text.replaceAll("10.0.200.0/24", "10.0.200.1/24"),
      `${text}\n[[server.members]]\naddress = 1979-05-27\nsite_id = -9007199254740993`,
      text.replace('name = "s7"', "name = 1979-05-27"),
    ]
  ) {
    const { message } = await reload(wrong).catch((error) => error);
    assert.match(
      message,
      /^f: (line \d+, column \d+: eid|database\[200\]|server\.(members|sites)\[)/,
    );
    assert.throws(() => read(wrong), { message });
  }
});

Deno.test("the event loop runs while a reload parses, and the file's bytes stay whole", async () => {
  const bytes = utf8(inline(range(20_000, (index) => entry(`${nth(index)}/24`, "192.0.2.2"))));
  const { length } = bytes;
  const steps = reading(bytes);
  let turns = 0;
  const timer = setInterval(() => turns++, 1);
  const { batches } = await steps.next().value.soon(new RealClock(assert.ifError));
  clearInterval(timer);
  assert.equal([...batches].flatMap((packed) => JSON.parse(packed)[1]).length, 20_000);
  assert.equal(bytes.length, length);
  assert.ok(turns >= 5, `${turns} turns`);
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
