import assert from "node:assert/strict";
import { warningsOf } from "../../src/config/checks.ts";
import { readConfig } from "../../src/config/load.ts";
import { Lab } from "../support/lab.js";
import { needs } from "../support/needs.js";

/** The warnings of a private config and key file, once `script` has run beside them. */
async function warningsAfter(script, key = 'key_file = "keys/key"') {
  await using lab = new Lab();
  Deno.writeTextFileSync(lab.path("agent.toml"), `rloc = "192.0.2.1"\n[peers]\n${key}`);
  const prepare = "umask 077; mkdir keys; echo secret > keys/key; chmod 600 agent.toml";
  assert.equal((await lab.run(["sh", "-ec", `${prepare}; ${script}`])).stderr, "");
  return [...warningsOf(readConfig(lab.path("agent.toml")))].join("\n")
    .replaceAll(`${lab.folder}/`, "");
}

Deno.test("a key that others can read, write or replace draws a warning with the command that mends it", async () => {
  assert.equal(
    await warningsAfter("chmod 644 agent.toml", 'key = "secret"'),
    'peers.key: every user can read "agent.toml" (mode 644); run: chmod 600 agent.toml',
  );
  for (
    const [script, words] of [
      ["chmod 644 agent.toml; chmod 1777 keys", /^$/],
      ["chmod 666 agent.toml", /^the config: every user can write .*chmod go-w agent\.toml$/],
      ["chmod 604 keys/key", /^peers\.key_file: every user can read "keys\/key"/],
      ["chmod 602 keys/key", /every user can write/],
      ["chmod 620 keys/key", /the group \S+ can write/],
      ["chmod 777 keys", /^peers\.key_file: every user can replace .*chmod go-w keys$/],
      ["mkdir -m 777 open; mv keys open; ln -s open/keys", /chmod go-w open$/],
    ]
  ) assert.match(await warningsAfter(script), words);
});

Deno.test("a foreign group or owner of a key draws a warning", needs("root"), async () => {
  for (
    const [script, words] of [
      ["chmod 640 keys/key; chmod 770 keys", /^$/],
      ["chgrp 4999 keys/key; chmod 640 keys/key", /the group 4999 can read/],
      ["chgrp 4999 keys; chmod 770 keys", /the group 4999 can replace/],
      ["chown 4999 keys/key", /belongs to user 4999.*chown 0 keys\/key$/],
    ]
  ) assert.match(await warningsAfter(script), words);
});
