/** What `doctor` finds while no daemon answers. */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { findingsOf } from "../../support/health.js";
import { HOST_NEEDS, hostState, sysctl } from "../../support/host.js";
import { eventually, ITR_AGENT, Lab, ROOT } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { rloc, Sites } from "../../support/sites.js";
import { installation } from "../../support/supervised.js";

const SERVER = { mappings: [entry("10.1.0.0/24", "192.0.2.20")] };

async function assertFinds(daemon, expected, options) {
  const lines = (await findingsOf(daemon, options)).problems
    .map(({ check, message, remedy }) => `${check}: ${message}; ${remedy}`);
  assert.equal(lines.length, expected.length, lines.join("\n"));
  expected.forEach((pattern, index) => assert.match(lines[index], pattern));
}

Deno.test("doctor tries the folders that a start needs, and makes none", async () => {
  await using lab = new Lab();
  const a = lab.prepare({ rloc: lab.a, server: SERVER, state_dir: "new/state" });
  await assertFinds(a, []);
  assert.equal(existsSync(lab.path("new")), false);
  a.configure({ state_dir: `${a.file}/state`, control_socket: a.file });
  await assertFinds(a, [/^state_dir: .* is not a folder/, /^control_socket: .* of another kind/]);
  a.configure({ state_dir: "/proc/state", control_socket: a.socket });
  await assertFinds(a, [/^state_dir: this user cannot write to \/proc/]);
});

Deno.test("doctor tries the site's key before the start, and leaves the registrations alone", async () => {
  await using lab = new Lab();
  const link = (key, more) => ({ map_servers: [{ address: lab.server, key, ...more }] });
  const etr = (rloc) => ({ rloc, database: [entry("10.1.0.0/24", rloc)], ...link("right") });
  const a = lab.prepare(etr(lab.a));
  await assertFinds(a, [/^map-server: \S+ does not answer/]);
  const sites = [{ name: "site", key: "right", prefixes: ["10.1.0.0/16"], proxy_reply: true }];
  const server = await lab.mapServer([], { sites });
  await assertFinds(a, []);
  a.configure(link("typo"));
  await assertFinds(a, [/^map-server: .* would not register 10.1.0.0\/24; .*key/]);
  const { problems, server: { registrations } } = await server.status();
  assert.deepEqual([problems, registrations], [[], 0]);

  a.configure(link("right", { reliable: false }));
  await a.start();
  await server.until((status) => status.server.registrations === 1);
  await a.stop();
  await assertFinds(a, []);
  assert.equal((await server.status()).server.registrations, 1);
});

Deno.test("doctor names what a router's start lacks, and changes nothing", {
  ignore: HOST_NEEDS.ignore || needs("setpriv").ignore,
}, async () => {
  await using sites = new Sites();
  await sites.startServer();
  const command = sites.inside("a", ...ITR_AGENT);
  const a = sites.prepare({
    rloc: rloc("a"),
    tun: {},
    resolvers: [{ address: rloc("server") }],
    database: [entry("10.1.0.0/24", rloc("a"))],
  }, { command });
  const before = hostState(sites, "a");
  await assertFinds(a, []);
  assert.equal(hostState(sites, "a"), before);

  sysctl(sites, "a", { "ipv4/ip_forward": 0 });
  sites.ip("a", "link add lisp0 type bridge", "link set lan down");
  const hidden = 'mount -t tmpfs none /dev/net && exec setpriv --bounding-set -net_admin "$@"';
  a.command = sites.inside("a", "sh", "-c", hidden, "sh", ...ITR_AGENT);
  await assertFinds(a, [
    /^privileges: \[tun\] needs CAP_NET_ADMIN/,
    /^tun: cannot open \/dev\/net\/tun/,
    /^tun: another device or process has the name lisp0/,
    /^forwarding: .*net.ipv4.ip_forward=1/,
    /^site: .* lan is down/,
  ]);
});

Deno.test(
  "as root, doctor judges for the user and the sandbox of the unit",
  needs("root"),
  async () => {
    await using lab = new Lab();
    Deno.writeTextFileSync(lab.path("key"), crypto.randomUUID(), { mode: 0o600 });
    const a = lab.prepare({
      rloc: lab.a,
      tun: { name: "unused0" },
      state_dir: "/var/lib/itr-agent",
      control_socket: "/run/itr-agent/unused.sock",
      server: { sites: [{ name: "site", key_file: "key", prefixes: ["10.1.0.0/16"] }] },
    });
    const unit = Deno.readTextFileSync(`${ROOT}/config/itr-agent.service`)
      .replaceAll("/etc/itr-agent/agent.toml", a.file).replace(/^User=.*/m, "User=nobody");
    Deno.writeTextFileSync(lab.path("itr-agent.service"), unit);
    const found = async () =>
      (await findingsOf(a, { env: { SYSTEMD_UNIT_PATH: lab.folder } })).problems
        .filter(({ check }) => check !== "config").map(({ message }) => message);
    Deno.chmodSync(lab.folder, 0o755);
    Deno.chmodSync(a.file, 0o644);
    assert.deepEqual(await found(), [
      `the service's user nobody may not read ${lab.path("key")}`,
      "[tun] needs CAP_NET_ADMIN, which the service's user nobody lacks",
      "the unit's sandbox hides /dev/net/tun",
    ]);
    Deno.mkdirSync(lab.path("itr-agent.service.d"));
    Deno.copyFileSync(`${ROOT}/config/router.conf`, lab.path("itr-agent.service.d/router.conf"));
    Deno.chownSync(lab.path("key"), 65534, null);
    assert.deepEqual(await found(), []);
    a.configure({ state_dir: "/srv/state" });
    Deno.chmodSync(a.file, 0o644);
    assert.deepEqual(await found(), ["the unit's sandbox lets nothing be written to /srv/state"]);
    a.configure({ tun: undefined, state_dir: undefined, control_socket: a.socket });
    await a.start();
    assert.deepEqual(await found(), [`the service's user nobody may not read ${a.file}`]);
  },
);

Deno.test("doctor finds a supervisor whose daemons keep failing", async () => {
  await using lab = new Lab();
  const { install, env } = installation(lab);
  const a = await lab.daemon({ rloc: lab.a, server: SERVER }, { supervised: true, env });
  const { pid, supervisor } = await a.covered();
  install("exit 1");
  Deno.kill(supervisor.spare, "SIGKILL");
  await a.until(({ problems }) => problems[0]?.check === "supervisor");
  Deno.kill(pid, "SIGKILL");
  await eventually(() => a.log.includes("the ports are closed"));
  await assertFinds(a, [/^supervisor: runs as pid \d+, but no daemon/]);
});

Deno.test("status and doctor answer at once while a start waits for its RLOC", async () => {
  await using lab = new Lab();
  const a = lab.prepare({ rloc: "203.0.113.77", server: SERVER }, {
    env: { JOURNAL_STREAM: "0:0" },
  });
  a.spawn();
  await eventually(() => a.log.includes("waiting for 203.0.113.77"));
  const [{ stderr }] = await Promise.all([
    a.cli("status"),
    assertFinds(a, [/^rloc: /, /^daemon: runs as pid \d+, but does not answer/]),
  ]);
  assert.match(stderr, /not running/);
});
