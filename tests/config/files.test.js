import assert from "node:assert/strict";
import { readConfig } from "../../src/config/load.ts";
import { ConfigError } from "../../src/config/text.ts";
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
  refuses("/dev/zero", /does not end within 128 MiB/);
  refuses(withKeyFiles(lab, [huge]), /sites\[0\]\.key_file: .* larger than 64 KiB/);
  refuses(withKeyFiles(lab, ["/dev/zero"]), /key_file: .* does not end within 64 KiB/);
  const longest = write(lab, "longest", "k".repeat(65_536));
  assert.equal(readConfig(withKeyFiles(lab, [longest])).server.sites[0].key.length, 65_536);
  refuses(withKeyFiles(lab, range(2000, () => longest)), /sites\[1024\].* exceed 64 MiB in all/);
});

Deno.test("a pipe is read if it ends, and refused if it has no writer or does not end", async () => {
  await using lab = new Lab();
  const pipe = lab.path("pipe");
  await lab.run(["mkfifo", pipe]);
  refuses(pipe, /a pipe without a writer/);
  const feed = (script) => lab.spawn(["sh", "-c", `exec > pipe; ${script}`]);
  feed(`echo 'rloc = "192.0.2.1"'; yes '# a comment' | head -n 300000; sleep 0.1; echo mtu = 1400`);
  assert.equal(readConfig(pipe).mtu, 1400);
  feed("echo once");
  const { sites } = readConfig(withKeyFiles(lab, [pipe, pipe])).server;
  assert.deepEqual(sites.map(({ key }) => key), ["once", "once"]);
  feed("while echo; do sleep 0.1; done");
  refuses(pipe, /does not end within 2 s/);
});

Deno.test("an error does not repeat a long value", async () => {
  await using lab = new Lab();
  refuses(write(lab, "long", `rloc = "${"x".repeat(1e5)}"`), /^.{0,1200}is not an IP address/);
});
