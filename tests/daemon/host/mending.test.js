/** Other programs change what the router needs. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import { across, bothWays } from "../../support/faults.js";
import {
  becomes,
  connectedSites,
  HOST_NEEDS,
  hostState,
  MENDING,
  stopAndUnfence,
  sysctl,
  untilProblem,
} from "../../support/host.js";
import { eventually, ITR_AGENT, sleep } from "../../support/lab.js";
import { entry, range } from "../../support/messages.js";
import { RIGHT, RIGHT6, rloc, SITE_KEY, Sites } from "../../support/sites.js";

const repairs = (daemon) => daemon.log.split("put back").length - 1;

const DAMAGE = [
  "ip rule del priority 4343",
  "ip rule del priority 4342",
  "ip rule del priority 4341",
  "ip -6 rule del priority 4343",
  "ip route flush table 4341",
  "ip rule del priority 4344",
  "ip route flush table 100004341",
  "ip -6 route del 2001:db8:2::/64 table 4341",
  "ip route replace 10.2.0.0/24 via 192.0.2.254 table 4341 metric 2048",
  "ip link set lisp0 down",
  "ip link set lisp0 mtu 9000",
  "ip link set lisp0 mtu 1000",
  // One pass only, since the next could delete what has just been put back.
  "ip -4 -loops 1 address flush dev lisp0 2>&1 || true",
  "echo 1 > /proc/sys/net/ipv4/conf/lisp0/rp_filter",
  "echo 0 > /proc/sys/net/ipv4/conf/lisp0/accept_local",
  "ip link delete lisp0",
];

Deno.test("what others change is put back within 2 s, and logged once", HOST_NEEDS, async () => {
  await using sites = new Sites();
  sites.raisePriority();
  const clean = hostState(sites, "a");
  const { a } = await connectedSites(sites);
  await sites.connected(RIGHT6);
  await eventually(() => hostState(sites, "a").includes("to 2001:db8:2::/64"));
  // A rule that is put back comes after its equals.
  const state = () => hostState(sites, "a").split("\n").sort().join("\n");
  const running = state();
  for (const [done, damage] of DAMAGE.entries()) {
    // A repair draws one more round. One that is under way would see half of the next change.
    await sleep(400);
    sites.sh("a", damage);
    await eventually(() => repairs(a) > done, MENDING).catch(() =>
      assert.fail(`${damage}\n${a.log}`)
    );
    await becomes(state, running);
    for (const to of [RIGHT, RIGHT6]) assert.equal(await sites.ping("left", to, 1), 1, damage);
    assert.equal(repairs(a), done + 1, `${damage}\n${a.log}`);
  }
  await sleep(1200);
  const { counters, host_problems, ready } = await a.status();
  assert.deepEqual([counters.host_repairs, host_problems, ready], [DAMAGE.length, [], true]);
  await stopAndUnfence(sites, a);
  assert.equal(hostState(sites, "a"), clean);
});

Deno.test(
  "a network manager that deletes every foreign rule costs a moment's packets",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    sites.raisePriority();
    const { a } = await connectedSites(sites, { supervised: true });
    const running = hostState(sites, "a");
    const sweep = () =>
      sites.sh(
        "a",
        "ip rule flush protocol 142; ip -6 rule flush protocol 142; ip link delete lisp0",
      );
    const { lost } = await across(sites, bothWays(), sweep, { after: MENDING + 500 });
    assert.ok(lost < MENDING, `${lost} packets were lost`);
    assert.equal(hostState(sites, "a"), running);
    // The spare has had its descriptor since before the device was deleted.
    await a.replace("SIGKILL");
    assert.equal(await sites.ping("left", RIGHT, 5), 5);
    assert.equal(hostState(sites, "a"), running);
  },
);

Deno.test(
  "what cannot be mended fails readiness and shows in doctor, until it passes",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    const { a } = await connectedSites(sites);
    const doctor = () => sites.run([...a.command, "doctor", "-c", a.file]);
    for (
      const [setting, bad, good, problem, remedy] of [
        ["ipv4/ip_forward", 0, 1, /does not forward the site's IPv4/, /net\.ipv4\.ip_forward=1/],
        [
          "ipv4/conf/lan/forwarding",
          0,
          1,
          /does not forward the site's IPv4/,
          /conf\.lan\.forwarding=1/,
        ],
        ["ipv6/conf/lisp0/disable_ipv6", 1, 0, /cannot add the route to/, /disable_ipv6=0/],
      ]
    ) {
      sysctl(sites, "a", { [setting]: bad });
      await untilProblem(a, problem);
      const { code, stdout } = await doctor();
      assert.ok(code === 1 && problem.test(stdout) && remedy.test(stdout), stdout);
      assert.match((await a.cli("status")).stdout, /^state +not ready/);
      sysctl(sites, "a", { [setting]: good });
      await untilProblem(a, undefined);
      for (const to of [RIGHT, RIGHT6]) assert.equal(await sites.ping("left", to, 1), 1);
    }
    assert.equal(a.log.match(/ERROR +cannot add the route/g).length, 1);
  },
);

Deno.test(
  "another program's earlier rule is reported if it takes the site's packets",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    const { a } = await connectedSites(sites);
    sites.ip(
      "a",
      "route add default via 192.0.2.254 table 100",
      "route add ::/0 via 2001:db8:ffff::254 table 100",
    );
    sites.ip(
      "a",
      "rule add priority 90 from 172.16.0.0/12 lookup 100",
      "rule add priority 91 lookup main suppress_prefixlength 0",
    );
    for (
      const [family, rule, to] of [[4, "from 10.1.0.0/16", RIGHT], [4, "not fwmark 51820", RIGHT], [
        6,
        "iif lan",
        RIGHT6,
      ]]
    ) {
      sites.sh("a", `ip -${family} rule add priority 100 ${rule} lookup 100`);
      await untilProblem(a, /a rule before ours leads the packets of \S+ to wan/);
      assert.equal(await sites.ping("left", to, 1, "-W", "0.2"), 0);
      sites.sh("a", `ip -${family} rule del priority 100`);
      await untilProblem(a, undefined);
      assert.equal(await sites.ping("left", to, 1), 1);
    }
  },
);

Deno.test("a second router needs priorities and a table of its own", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites);
  sites.ip("a", "address add 192.0.2.111/24 dev wan");
  const running = hostState(sites, "a");
  const config = { rloc: "192.0.2.111", database: [entry("10.9.0.0/24", "192.0.2.111")] };
  const second = sites.prepare(config, { command: a.command });
  for (
    const [tun, words] of [
      [{ table: 500 }, /router on lisp0 has the rule priorities 4341 to 4343; .*tun\.priority/],
      [{ table: 500, priority: 4343 }, /rule priorities/],
      [{ table: 500, priority: 4339 }, /rule priorities/],
      [{ priority: 900 }, /router on lisp0 has the routing table 4341; .*tun\.table/],
    ]
  ) {
    second.configure({ tun: { name: "lisp1", ...tun } });
    const { code, stderr } = await second.spawn().exited;
    assert.ok(code === 1 && words.test(stderr), stderr);
    assert.equal(hostState(sites, "a"), running);
  }
  second.configure({ tun: { name: "lisp1", table: 500, priority: 4344 } });
  await second.start();
  assert.equal(await sites.ping("left", RIGHT, 5), 5);
  await second.stop("SIGTERM");
  await becomes(() => hostState(sites, "a"), running);
  assert.equal(repairs(a), 0);

  // What a dead router has left is nobody's.
  await a.stop("SIGKILL");
  second.configure({ tun: { name: "lisp1" } });
  await second.start();
  assert.doesNotMatch(hostState(sites, "a"), /lisp0|from 10\.1\.0\.0/);
});

for (const [kind, flags] of [["plain", ""], ["multi-queue", "multi_queue"]]) {
  Deno.test(
    `a ${kind} TUN device that the operator has made is used as it is, and stays`,
    HOST_NEEDS,
    async () => {
      await using sites = new Sites();
      sites.ip(
        "a",
        `tuntap add lisp0 mode tun ${flags}`,
        "link set lisp0 mtu 1400 txqueuelen 777 up",
        "address add 172.31.0.1/32 dev lisp0",
      );
      const device = () =>
        sites.sh(
          "a",
          "ip -o link show lisp0 | grep -o 'mtu [0-9]*\\|qlen [0-9]*'; ip -o -4 address show lisp0",
        );
      const [made, clean] = [device(), hostState(sites, "a")];
      const { a } = await connectedSites(sites);
      assert.equal(await sites.ping("left", RIGHT6, 5), 5);
      assert.equal(device(), made);
      await stopAndUnfence(sites, a);
      await becomes(() => hostState(sites, "a"), clean);
    },
  );
}

Deno.test(
  "a router without CAP_NET_ADMIN runs on the operator's device and routes",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    sites.ip(
      "a",
      "tuntap add lisp0 mode tun user 0",
      "link set lisp0 up",
      "route add 10.2.0.0/24 dev lisp0",
    );
    await sites.startServer();
    await sites.startRouter("far");
    const template = await sites.startRouter("b");
    await template.stop("SIGTERM");
    const { map_servers, resolvers } = template.config;

    await sites.daemon(
      {
        rloc: rloc("a"),
        tun: { routes: false },
        database: [entry("10.1.0.0/24", rloc("a"))],
        map_servers,
        resolvers,
      },
      { command: sites.inside("a", "setpriv", "--bounding-set=-net_admin", ...ITR_AGENT) },
    );
    await sites.connected();
  },
);

Deno.test("a router without a route to its servers is not ready", HOST_NEEDS, async () => {
  await using sites = new Sites();
  sites.ip("core", "address add 203.0.113.2/32 dev lo");
  const a = await sites.startRouter("a", {
    map_servers: [],
    resolvers: [{ address: "203.0.113.2" }],
  });
  sites.ip("a", "link set wan down", "link set wan up");
  await untilProblem(a, /no route to 203\.0\.113\.2/);
  sites.ip("a", "route add default via 192.0.2.254");
  await untilProblem(a, undefined);
});

Deno.test("a router withdraws its prefixes before it removes their rules", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const prefixes = range(3000, (index) => `10.${64 + (index >> 8)}.${index & 255}.0/24`);
  const server = await sites.startServer({
    sites: [{ name: "all", key: SITE_KEY, prefixes: ["10.0.0.0/8", "2001:db8::/32"] }],
  });
  const far = await sites.startRouter("far", { prefixes });
  await server.until((status) => status.server.registrations >= prefixes.length);
  await far.stop("SIGTERM");
  await server.until((status) => status.server.registrations === 0, 3000);
});
