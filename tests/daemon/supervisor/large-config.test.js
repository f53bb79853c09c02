/** A reload parses a large config in a Worker, whose code each kind of install must provide. */

import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { appendMappings } from "../../bench/tables.js";
import { Lab, ROOT } from "../../support/lab.js";
import { needs } from "../../support/needs.js";

const MAPPINGS = 2000;
const NEEDS_PACKAGES = { ignore: !existsSync(`${ROOT}/node_modules/esbuild`) };

const copy = (from, to) => cpSync(`${ROOT}/${from}`, to, { recursive: true, dereference: true });

/** Reloads a Map-Server that runs from `root`, with the permissions of the systemd unit. */
async function reloadLarge(lab, root) {
  const unit = Deno.readTextFileSync(`${ROOT}/config/itr-agent.service`);
  const [, flags] = /ITR_AGENT_PERMISSIONS=(.*)"/.exec(unit);
  const server = await lab.daemon({ rloc: lab.server, server: {} }, {
    command: [`${root}/bin/itr-agent`],
    env: { ITR_AGENT_PERMISSIONS: flags.replace(/\/(etc|run|var\/lib)\/itr-agent/g, lab.folder) },
  });
  appendMappings(server.file, MAPPINGS, () => lab.etr);
  await server.query("reload");
  assert.equal((await server.status()).server.registrations, MAPPINGS);
  return server;
}

Deno.test("a checkout reloads a large config", async () => {
  await using lab = new Lab();
  await reloadLarge(lab, ROOT);
});

Deno.test("an install under node_modules reloads a large config", NEEDS_PACKAGES, async () => {
  await using lab = new Lab();
  await using install = new Lab();
  const root = install.path("node_modules/itr-agent");
  for (const name of ["bin", "src", "main.ts", "package.json"]) copy(name, `${root}/${name}`);
  const { dependencies } = JSON.parse(Deno.readTextFileSync(`${ROOT}/package.json`));
  for (const name of Object.keys(dependencies)) {
    copy(`node_modules/${name}`, `${root}/node_modules/${name}`);
  }
  await reloadLarge(lab, root);
});

Deno.test("the package's one file reloads a large config", NEEDS_PACKAGES, async () => {
  await using lab = new Lab();
  await using install = new Lab();
  const script = `import { bundle } from "${ROOT}/packaging/bundle.ts";
    Deno.writeTextFileSync("${install.path("itr-agent.cjs")}", (await bundle("1.0")).code);`;
  const options = ["--node-modules-dir=manual", "--no-lock", `--config=${ROOT}/deno.json`];
  const built = await lab.run(
    ["env", "-C", ROOT, Deno.execPath(), "eval", ...options, script],
  );
  assert.equal(built.code, 0, built.stderr);
  copy("bin/itr-agent", install.path("bin/itr-agent"));
  copy("packaging/entry.ts", install.path("entry.js"));
  Deno.symlinkSync(Deno.execPath(), install.path("deno"));
  await reloadLarge(lab, install.folder);
});

Deno.test(
  "without room for a Worker, a reload fails and the daemon stays",
  needs("prlimit"),
  async () => {
    await using lab = new Lab();
    const server = await reloadLarge(lab, ROOT);
    const { pid } = await server.status();
    const limit = (option) => lab.run(["prlimit", `--pid=${pid}`, option]);
    const [, mapped] = /VmData:\s*(\d+)/.exec(Deno.readTextFileSync(`/proc/${pid}/status`));
    await limit(`--data=${mapped * 1024 + (64 << 20)}:`);
    await assert.rejects(server.query("reload"), /cannot parse the config: not enough memory/);
    await limit("--data=unlimited:");
    await limit(`--nofile=${[...Deno.readDirSync(`/proc/${pid}/fd`)].length + 10}:`);
    await assert.rejects(server.query("reload"), /cannot parse the config: too many open files/);
    await limit("--nofile=1024:");
    await server.query("reload");
    assert.equal((await server.status()).pid, pid);
  },
);
