/** The Debian package under real dpkg and systemd: installed, upgraded under traffic, and removed. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { stringify } from "smol-toml";
import { bootDebian, copyDebian } from "../../support/debian.js";
import { across, bothWays, farSide, through } from "../../support/faults.js";
import { eventually, Lab, ROOT } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { rloc, SITE_KEY, Sites } from "../../support/sites.js";

const NEEDS = needs("root", "dpkg-deb", "adduser", "systemctl", "ip", "ping", "unshare", "nsenter");
const CONFIG = "/etc/itr-agent/agent.toml";
const DROP_INS = "/etc/systemd/system/itr-agent.service.d";

/** Version 1 is as the task builds it. The others are made from it, which is quicker. */
const VARIANTS = `
mv itr-agent_1.0+test_*.deb 1.deb; dpkg-deb -R 1.deb tree
bundle=tree/usr/lib/itr-agent/itr-agent.cjs
sed -i s/1.0+test/2.0+test/ tree/DEBIAN/control $bundle
dpkg-deb -Znone -b tree 2.deb
sed -i s/2.0+test/3.0+test/ tree/DEBIAN/control $bundle; cp $bundle works
{ echo 'if (Deno.args[0] === "run") throw new Error("no daemon today");'; cat works; } >$bundle
dpkg-deb -Znone -b tree no-daemon.deb
echo 'throw new Error("nothing today");' >$bundle
dpkg-deb -Znone -b tree nothing.deb; rm -r tree works`;

let shared;

/** Boots a system with `package`, and with the packages to install in /mnt. */
function boot(lab, wanted, network) {
  if (!shared) {
    shared = Deno.makeTempDirSync({ prefix: "itr-agent-test-" });
    addEventListener("unload", () => Deno.removeSync(shared, { recursive: true }));
    const task = ["task", "deb", "--out", `${shared}/debs`, "--package-version", "1.0+test"];
    execFileSync(Deno.execPath(), task, { cwd: ROOT, stdio: "pipe" });
    execFileSync("sh", ["-ec", VARIANTS], { cwd: `${shared}/debs`, stdio: "pipe" });
  }
  const files = `${shared}/${wanted}`;
  if (!existsSync(files)) copyDebian(files, wanted, "libgcc-s1");
  return bootDebian(lab, files, `${shared}/debs`, network);
}

/** A machine at `name` that runs version 1 as its service. */
async function service(sites, name, config) {
  const machine = await boot(sites, "systemd", sites.inside(name));
  const { sh, path, status } = machine;
  const greeting = await sh("mkdir -p /usr/lib/node_modules/itr-agent; dpkg -i /mnt/1.deb");
  assert.match(greeting, /systemctl enable --now itr-agent/);
  await sh("rm -r /usr/lib/node_modules");
  assert.match(greeting, /npm uninstall -g itr-agent.* ln -s/);
  assert.equal(await stateOf(machine), "inactive disabled");
  const text = stringify({ rloc: rloc(name), state_dir: "/var/lib/itr-agent", ...config });
  const configure = (more = "") => Deno.writeTextFileSync(path(CONFIG), text + more);
  configure();
  if (config.tun) await sh(`ln -s /usr/share/itr-agent/router.conf ${DROP_INS}/`);
  await sh("systemctl enable --now itr-agent");
  const covered = (condition = () => true) =>
    eventually(() =>
      status().then((each) => each.supervisor.spare && condition(each) && each, () => false)
    );
  /** Runs `script` under the traffic of `ends`. Returns its words, and the status before and after. */
  const lossless = async (ends, script) => {
    const result = { before: await covered() };
    const { sent, lost, twice } = await across(sites, ends, async () => {
      result.words = await (typeof script === "string" ? sh(script) : script(result.before));
    });
    assert.deepEqual({ lost, twice }, { lost: 0, twice: 0 }, `of ${sent}: ${result.words}`);
    return { ...result, after: await covered() };
  };
  return { ...machine, configure, covered, lossless };
}

async function stateOf({ attempt }) {
  const { stdout } = await attempt(
    "echo $(systemctl is-active itr-agent || :; systemctl is-enabled itr-agent)",
  );
  return stdout.trim();
}

function assertRenewed({ words, before, after }, version) {
  assert.doesNotMatch(words, /WARNING/);
  assert.equal(after.version, version);
  assert.notEqual(after.supervisor.pid, before.supervisor.pid);
}

function assertKept({ words, before, after }, reason) {
  assert.match(words, /WARNING: the installed version has not taken over/);
  assert.match(words, reason);
  assert.deepEqual([after.pid, after.supervisor.pid], [before.pid, before.supervisor.pid]);
}

Deno.test(
  "without systemd, Node or a network, it installs, runs, upgrades and goes",
  NEEDS,
  async () => {
    await using lab = new Lab();
    const { sh, spawn, path, status } = await boot(lab, "adduser");
    const runtimes =
      "find / -xdev ! -type d '(' -name 'node*' -o -name 'npm*' -o -name 'deno*' ')'";
    assert.equal(await sh(runtimes), "");
    assert.equal(await sh("ls /sys/class/net"), "lo\n");
    // The system has no "ip", so it comes from outside.
    await lab.run([
      "nsenter",
      `--net=${path("").replace(/root$/, "ns/net")}`,
      "ip",
      "link",
      "set",
      "lo",
      "up",
    ]);

    assert.match(await sh("umask 077; dpkg -i /mnt/1.deb"), /Edit \/etc\/itr-agent\/agent.toml/);
    assert.equal(await sh(runtimes), "/usr/lib/itr-agent/deno\n");
    assert.equal(await sh("dpkg --verify itr-agent"), "");
    assert.equal(
      await sh(`stat -c '%U:%G %a' /etc/itr-agent ${CONFIG}`),
      "root:itr-agent 750\nroot:itr-agent 640\n",
    );
    const asAgent = "setpriv --reuid itr-agent --regid itr-agent --clear-groups itr-agent";
    assert.match(await sh(`${asAgent} check -c ${CONFIG}`), /is valid/);
    assert.match(await sh(`cat ${CONFIG}`), /^state_dir = "\/var\/lib\/itr-agent"/m);
    assert.match(await sh(`${asAgent} demo`), /after the restart +([\d,]+) of \1 \(0 lost\)/);
    assert.equal(
      await sh("touch /run/mark; itr-agent --version; find / -xdev -newer /run/mark"),
      "1.0+test\n",
    );

    const config = await sh(`echo '# mine' >>${CONFIG}; cat ${CONFIG}`);
    const supervisor = spawn(`exec itr-agent supervise -c ${CONFIG}`);
    await eventually(() => supervisor.stderr.includes("itr-agent 1.0+test runs on"));
    await sh(
      "printf '#!/bin/sh\\nexit 101' >/usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d",
    );
    assert.match(await sh("dpkg -i /mnt/2.deb"), /policy-rc.d forbids .* run: itr-agent restart/);
    assert.equal((await status()).version, "1.0+test");
    assert.match(await sh("rm /usr/sbin/policy-rc.d; dpkg -i /mnt/2.deb"), /has taken over/);
    assert.equal((await status()).version, "2.0+test");

    assert.match(await sh("dpkg -r itr-agent"), /an agent still runs/);
    assert.equal(await sh(`cat ${CONFIG}`), config);
    await sh("dpkg -P itr-agent");
    assert.equal(await sh("find / -xdev -name '*itr-agent*'"), "");
    await sh("dpkg -i /mnt/1.deb");
    const keyIn = (text) => /^key = "(.{32,})"/m.exec(text)[1];
    assert.notEqual(keyIn(await sh(`cat ${CONFIG}`)), keyIn(config));
  },
);

Deno.test(
  "a sidecar loses nothing to an upgrade, whether that works or not",
  NEEDS,
  async (test) => {
    await using sites = new Sites();
    const server = await farSide(sites, 100);
    const machine = await service(sites, "sidecar", {
      xtr: { addresses: [rloc("a")] },
      resolvers: [{ address: rloc("server") }],
    });
    const { sh, configure, covered } = machine;
    await covered(({ cache }) => cache.entries >= 100);
    // Only a hand-over can bring the mappings to the next daemon.
    await server.stop();
    const lossless = (script) => machine.lossless(through(rloc("sidecar"), 100), script);

    await test.step("an upgrade renews the daemon and its supervisor, and keeps a drain", async () => {
      await sh(`itr-agent drain; cp ${CONFIG} /tmp/before`);
      const result = await lossless("dpkg -i /mnt/2.deb");
      assertRenewed(result, "2.0+test");
      assert.equal(result.after.drained, true);
      await sh(`itr-agent drain --undo; cmp ${CONFIG} /tmp/before`);
    });
    await test.step("an edit that is not in force, good or bad, leaves the old version", async () => {
      configure("\n[retired]\n");
      assertKept(await lossless("dpkg -i /mnt/1.deb"), /retired/);
      configure('\n[cache]\nstale_for = "7m"\n');
      assertKept(await lossless("dpkg -i /mnt/1.deb"), /cache\.stale_for/);
      configure();
    });
    await test.step("so does a version that cannot start, or do anything", async () => {
      assertKept(await lossless("dpkg -i /mnt/no-daemon.deb"), /no daemon today/);
      assert.match((await machine.status()).supervisor.restart_problem, /no daemon today/);
      assertKept(await lossless("dpkg -i /mnt/nothing.deb"), /nothing today/);
    });
    await test.step("a downgrade mends that, even if the supervisor dies in it", async () => {
      const result = await lossless(({ supervisor: { pid } }) =>
        sh(`dpkg --unpack /mnt/1.deb; children() { cat /proc/${pid}/task/*/children | wc -w; }
          before=$(children); dpkg --configure itr-agent &
          while [ $(children) -le $before ] && kill -0 $!; do sleep 0.01; done
          kill -KILL ${pid}; wait $!`)
      );
      assertRenewed(result, "1.0+test");
    });
    await test.step("between unpacking and configuring, the old daemon feeds a new spare", async () => {
      const result = await lossless(async ({ pid, supervisor: { spare } }) => {
        await sh(`dpkg --unpack /mnt/2.deb; kill -KILL ${spare}`);
        await covered(({ supervisor }) => supervisor.spare !== spare);
        await sh(`systemctl reload itr-agent; kill ${pid}`);
        await covered(({ version }) => version === "2.0+test");
        return await sh("dpkg --configure itr-agent");
      });
      assertRenewed(result, "2.0+test");
    });
    await test.step("a stopped service stays stopped, and a disabled one disabled", async () => {
      await sh("systemctl disable itr-agent; dpkg -i /mnt/1.deb");
      assert.equal(await stateOf(machine), "active disabled");
      assert.equal((await machine.status()).version, "1.0+test");
      await sh("systemctl enable itr-agent; systemctl stop itr-agent; dpkg -i /mnt/2.deb");
      assert.equal(await stateOf(machine), "inactive enabled");
    });
  },
);

Deno.test("a router loses nothing to an upgrade, and a purge leaves nothing", NEEDS, async () => {
  await using sites = new Sites();
  const server = await sites.startServer();
  await sites.startRouter("far");
  const machine = await service(sites, "a", {
    tun: {},
    metrics: {},
    database: [entry("10.1.0.0/24", rloc("a"))],
    map_servers: [{ address: rloc("server"), key: SITE_KEY }],
    resolvers: [{ address: rloc("server") }],
  });
  const { sh, lossless } = machine;
  await sites.connected();
  // As "npm uninstall" does where its prefix is /usr.
  const upgrade = "dpkg --unpack /mnt/2.deb; rm /usr/bin/itr-agent; dpkg --configure itr-agent";
  assertRenewed(await lossless(bothWays(), upgrade), "2.0+test");
  await sh("systemctl reload itr-agent");
  // With the file broken, only its process leads to the daemon.
  await sh(
    `cp ${CONFIG} /tmp/good; echo = >> ${CONFIG}
     /usr/lib/itr-agent/bin/itr-agent status -c ${CONFIG} && cat /tmp/good > ${CONFIG}`,
  );
  assert.doesNotMatch(server.log, /is down/);
  assert.match(sites.sh("a", "curl -fsS http://127.0.0.1:9342/metrics"), /^itr_agent_healthy/m);

  assert.doesNotMatch(await sh("dpkg -r itr-agent"), /still runs/);
  await server.until((status) => status.server.registrations === 2);
  assert.doesNotMatch(sites.ip("a", "rule", "link"), /proto 142|lisp0/);
  await sh(`test -s ${CONFIG}; test -s /var/lib/itr-agent/map-cache.snapshot`);

  await sh("dpkg -i /mnt/2.deb");
  assert.equal(await stateOf(machine), "active enabled");
  await sites.connected();
  await sh("dpkg -P itr-agent");
  assert.equal(await sh("find / /run -xdev -name '*itr-agent*'"), "");
});
