/** The three ways to install. They download packages, so they run only with TEST_INSTALL. */

import assert from "node:assert/strict";
import { Lab, ROOT } from "../support/lab.js";
import { needs } from "../support/needs.js";

const options = needs("registry", "root", "npm", "git", "unshare", "ip");

const METHODS = {
  "the tarball of npm pack": `npm install -g --prefix . "./$(npm pack --loglevel=error ${ROOT})"`,
  "a git URL":
    `git init -q repo && git -C ${ROOT} ls-files -z -co --exclude-standard | (cd ${ROOT} && tar --null --ignore-failed-read -cT -) | tar -xC repo
    git -C repo add -A && git -C repo -c user.name=test -c user.email=test@example.invalid commit -qm test
    npm install -g --prefix . "git+file://$PWD/repo" && rm -rf repo`,
  "deno install":
    `${Deno.execPath()} install -g -A --root . --name itr-agent --config ${ROOT}/deno.json ${ROOT}/main.ts`,
};

for (const [name, install] of Object.entries(METHODS)) {
  Deno.test(`installed from ${name}, demo and run work without a network`, options, async () => {
    await using lab = new Lab();
    const byNpm = install.includes("npm");
    // What npm installs must bring its own Deno.
    const env = {
      DENO_DIR: lab.path("cache"),
      ...byNpm && { PATH: "/usr/sbin:/usr/bin:/sbin:/bin" },
    };
    const installed = await lab.run(["sh", "-ec", install], { env: { DENO_DIR: env.DENO_DIR } });
    assert.equal(installed.code, 0, installed.stderr);
    const command = [
      "unshare",
      "-n",
      "sh",
      "-c",
      'ip link set lo up && exec "$@"',
      "sh",
      lab.path("bin/itr-agent"),
    ];
    const demo = await lab.run([...command, "demo"], { env });
    assert.deepEqual([demo.code, demo.stderr], [0, ""]);
    assert.match(demo.stdout, /after the restart +([\d,]+) of \1 \(0 lost\)/);

    // With the permissions that the systemd unit gives it.
    const [, flags] = /ITR_AGENT_PERMISSIONS=(.*)"/.exec(
      Deno.readTextFileSync(`${ROOT}/config/itr-agent.service`),
    );
    env.ITR_AGENT_PERMISSIONS = flags.replace(/\/(etc|run|var\/lib)\/itr-agent/g, lab.folder);
    const daemon = await lab.daemon(lab.sidecar(lab.a, { state_dir: "state", metrics: {} }), {
      command,
      env,
    });
    await daemon.reload();
    const { permissions, reload_problem, io } = await daemon.status();
    assert.deepEqual([permissions, reload_problem, io], [
      byNpm ? ["net"] : ["read", "write", "net"],
      null,
      "batched",
    ]);
    assert.equal((await daemon.stop("SIGTERM")).code, 0);
  });
}

Deno.test("a checkout runs on what npm ci has installed, without a network", options, async () => {
  await using lab = new Lab();
  const { code, stderr } = await lab.run(["unshare", "-n", `${ROOT}/bin/itr-agent`, "init"], {
    env: { DENO_DIR: lab.path("cache") },
  });
  assert.deepEqual([code, stderr], [0, ""]);
});
