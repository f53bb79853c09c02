import assert from "node:assert/strict";
import { fileReader, soon } from "../../src/config/files.ts";
import { readConfig, readingConfig } from "../../src/config/load.ts";
import { ConfigError } from "../../src/config/errors.ts";
import { readOutline } from "../../src/config/toml.ts";
import { RealClock } from "../../src/io/real-clock.ts";
import { Lab } from "../support/lab.js";
import { nth, range } from "../support/messages.js";

function refuses(file, words) {
  assert.throws(
    () => readConfig(file),
    (error) => error instanceof ConfigError && words.test(error.message),
  );
}

function write(lab, name, text, size) {
  Deno.writeTextFileSync(lab.path(name), text);
  if (size) Deno.truncateSync(lab.path(name), size);
  return lab.path(name);
}

const withKeyFiles = (lab, paths) =>
  write(
    lab,
    "agent.toml",
    `rloc = "192.0.2.1"\n${
      paths.map((path, index) =>
        `[[server.sites]]\nname = "s${index}"\nprefixes = ["${
          nth(index)
        }/24"]\nkey_file = "${path}"\n`
      ).join("")
    }`,
  );

Deno.test("a config or a key file that is too large or endless is refused", async () => {
  await using lab = new Lab();
  const huge = write(lab, "huge", "", 3e9);
  refuses(huge, /larger than 256 MiB; check/);
  refuses("/dev/zero", /does not end within 256 MiB/);
  refuses(withKeyFiles(lab, [huge]), /sites\[0\]\.key_file: .* larger than 64 KiB/);
  refuses(withKeyFiles(lab, ["/dev/zero"]), /key_file: .* does not end within 64 KiB/);
  const longest = write(lab, "longest", "k".repeat(65_536));
  assert.equal(readConfig(withKeyFiles(lab, [longest])).server.sites[0].key.length, 65_536);
  refuses(withKeyFiles(lab, range(2000, () => longest)), /sites\[1024\].* exceed 64 MiB in all/);
});

Deno.test("a pipe is read to its end, but not by a reload", async () => {
  await using lab = new Lab();
  const pipe = lab.path("pipe");
  await lab.run(["mkfifo", pipe]);
  const feed = (script) => lab.spawn(["sh", "-c", `exec > pipe; ${script}`]);
  feed(`echo 'rloc = "192.0.2.1"'; yes '# a comment' | head -n 300000; sleep 0.1; echo mtu = 1400`);
  assert.equal(readConfig(pipe).mtu, 1400);
  feed("echo once");
  const { sites } = readConfig(withKeyFiles(lab, [pipe, pipe])).server;
  assert.deepEqual(sites.map(({ key }) => key), ["once", "once"]);
  for (const file of [pipe, withKeyFiles(lab, [pipe])]) {
    const reload = soon(new RealClock(assert.ifError), readingConfig(file, fileReader()));
    await assert.rejects(reload, /a reload reads only regular files/);
  }
});

Deno.test("the top-level keys are read without the tables", async () => {
  await using lab = new Lab();
  const file = write(lab, "agent.toml", 'rloc = [\n  "192.0.2.1",\n]\n  [peers]\nhalf an edit');
  assert.deepEqual({ ...readOutline(file) }, { rloc: ["192.0.2.1"] });
});

Deno.test("an error does not repeat a long value", async () => {
  await using lab = new Lab();
  refuses(write(lab, "long", `rloc = "${"x".repeat(1e5)}"`), /^.{0,1200}is not an IP address/);
});
