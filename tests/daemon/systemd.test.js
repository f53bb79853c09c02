/** A router as a service of a real systemd. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { across, bothWays } from "../support/faults.js";
import { pingOnce } from "../support/host.js";
import { eventually, ROOT } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { needs } from "../support/needs.js";
import { RIGHT, rloc, SITE_KEY, Sites } from "../support/sites.js";
import { bootSystemd } from "../support/systemd.js";

const NEEDS = needs("root", "ip", "ping", "systemctl", "unshare", "nsenter", "git");

async function service(sites, unit) {
  const server = await sites.startServer();
  await sites.startRouter("far");
  const systemd = await bootSystemd(sites, "a", unit, {
    rloc: rloc("a"),
    state_dir: "/var/lib/itr-agent",
    tun: {},
    metrics: {},
    database: [entry("10.1.0.0/24", rloc("a"))],
    map_servers: [{ address: rloc("server"), key: SITE_KEY }],
    resolvers: [{ address: rloc("server") }],
  });
  const systemctl = (verb, ...more) => systemd.run("systemctl", verb, "itr-agent", ...more);
  await systemctl("start");
  await sites.connected();
  const stop = async () => {
    await systemctl("stop");
    await server.until((status) => status.server.registrations === 2);
    assert.doesNotMatch(sites.ip("a", "link"), /lisp0/);
    assert.match(sites.ip("a", "route show table 100004341"), /unreachable 10.2.0.0\/24/);
  };
  return { ...systemd, systemctl, server, stop };
}

Deno.test(
  "under the shipped unit, no restart and no crash loses a packet, and a stop leaves only the fence",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const { run, systemctl, status, configure, log, server, stop } = await service(
      sites,
      Deno.readTextFileSync(`${ROOT}/config/itr-agent.service`),
    );
    const covered = (other) =>
      eventually(() =>
        status().then((each) => each.supervisor.spare && each.pid !== other && each, () => false)
      );
    const kill = (pid) => run("sh", "-c", `kill -KILL ${pid}`);
    sites.ip("a", "link add red up type veth peer name spare");
    configure({ mtu: 1400, tun: { instances: [{ id: 7, interfaces: ["red"] }] } });
    for (
      const [event, allowed] of [
        [() => systemctl("restart"), 0],
        [() => run("itr-agent", "restart"), 0],
        [({ supervisor }) => kill(supervisor.pid), 0],
        [({ pid }) => kill(pid), 1],
      ]
    ) {
      const before = await covered();
      const { lost } = await across(
        sites,
        bothWays(),
        () => event(before).then(() => covered(before.pid)),
      );
      assert.ok(lost <= allowed, `${lost} packets were lost across ${event}\n${log()}`);
      assert.equal((await status()).mtu, 1400);
    }
    const reflects = () => sites.sh("a", "cat /proc/sys/net/ipv?/fwmark_reflect");
    assert.deepEqual([reflects(), (await status()).host_problems], ["1\n1\n", []]);
    const { pid: running } = await status();
    configure({ resolvers: [{ adress: "" }] });
    await assert.rejects(systemctl("reload"), /adress/);
    assert.match((await status()).reload_problem, /adress/);
    configure({
      mtu: 1400,
      tun: { instances: [{ id: 7, interfaces: ["red"] }] },
      cache: { stale_for: "7m" },
    });
    await systemctl("reload");
    assert.match(log(), /Reloaded \S+: 1 change.\n {2}cache.stale_for/);
    assert.deepEqual([(await status()).pid, await systemctl("is-active")], [running, "active\n"]);
    assert.doesNotMatch(server.log, /is down/);
    const { pid } = await status();
    await stop();
    assert.equal(reflects(), "0\n0\n");
    await assert.rejects(run("sh", "-c", `kill -0 ${pid}`));
  },
);

Deno.test(
  "the unit of the first release still starts, reloads, restarts and stops the agent",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const unit = execFileSync("git", ["-C", ROOT, "show", "8a9114b:config/itr-agent.service"], {
      encoding: "utf8",
    });
    const { systemctl, status, log, stop } = await service(sites, unit);
    await systemctl("reload");
    await eventually(() => log().includes("reloaded"));
    await systemctl("restart");
    await sites.connected();
    assert.equal((await status()).supervisor, null);
    await stop();
  },
);

Deno.test(
  "the fence's unit comes before the network, and a router's unit wants it",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const unit = Deno.readTextFileSync(`${ROOT}/config/itr-agent.service`);
    const { run } = await bootSystemd(sites, "a", unit, {
      rloc: rloc("a"),
      tun: { overlay: ["10.0.0.0/8"] },
      database: [entry("10.1.0.0/24", rloc("a"))],
      resolvers: [{ address: "resolver.invalid" }],
    });
    await run("systemctl", "start", "itr-agent-fence");
    assert.match(await pingOnce(sites, "left", RIGHT), /From 10.1.0.11 .*Unreachable/);
    assert.match(
      await run("systemctl", "show", "-pBefore", "itr-agent-fence"),
      /network-pre.target/,
    );
    assert.match(await run("systemctl", "show", "-pWants", "itr-agent"), /itr-agent-fence/);
  },
);
