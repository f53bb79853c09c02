/** Tenants with the same addresses. tests/support/tenants.js draws the topology. */

import assert from "node:assert/strict";
import {
  addGuest,
  becomes,
  counter,
  HOST_NEEDS,
  hostState,
  NON_LISP,
  pingOnce,
  sendUdp,
  stopAndUnfence,
  sysctl,
  untilProblem,
} from "../../support/host.js";
import { eventually, ROOT } from "../../support/lab.js";
import { dataPacket, entry } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { RIGHT, rloc } from "../../support/sites.js";
import { TenantSites } from "../../support/tenants.js";

/** "Port unreachable", the only type with code 3, is what the underlay says of an agent that is down. */
const ICMP = "icmp code != 3";
const ICMPV6 = "icmpv6 type < 130";

/** Counts the pings and ICMP errors that come into each namespace. */
function watch(sites, ...names) {
  const counters = names.flatMap((name) =>
    [ICMP, ICMPV6].map((each) => counter(sites, name, each))
  );
  return () => counters.reduce((sum, read) => sum + read(), 0);
}

async function bothReachTheirSites(sites) {
  for (const [tenant, other] of [["red", "blue"], ["blue", "red"]]) {
    const strays = watch(sites, `${other}-left`, `${other}-right`, "core");
    for (const to of ["10.0.1.2", "fd00:1::2", "10.0.0.1", "fd00::1", "10.0.1.1"]) {
      assert.equal(await sites.ping(`${tenant}-left`, to, 1, "-W", "4"), 1, `${tenant} to ${to}`);
    }
    assert.equal(strays(), 0);
  }
}

for (const filter of [0, 1]) {
  Deno.test(
    `two tenants with one prefix reach their own sites and gateways, rp_filter=${filter}`,
    HOST_NEEDS,
    async () => {
      await using sites = new TenantSites();
      for (const name of ["a", "far"]) sysctl(sites, name, { "ipv4/conf/all/rp_filter": filter });
      const clean = hostState(sites, "a");
      const { a } = await sites.start();
      await bothReachTheirSites(sites);
      assert.equal(await sites.ping("left", RIGHT, 1), 1, "the site without a tenant goes on");
      assert.deepEqual((await a.status()).host_problems.filter((each) => each.fails_readiness), []);
      await stopAndUnfence(sites, a);
      assert.equal(hostState(sites, "a"), clean);
    },
  );
}

Deno.test(
  "a tenant reaches neither the other nor the underlay, and neither reaches it",
  HOST_NEEDS,
  async () => {
    await using sites = new TenantSites();
    sites.ip("a", "address add 10.0.0.99/24 dev blue", "address add 172.20.0.1/24 dev blue");
    sites.ip("blue-left", "address add 172.20.0.2/24 dev eth0");
    sites.ip(
      "core",
      `route add 10.0.0.0/24 via ${rloc("a")}`,
      `route add 172.20.0.0/24 via ${rloc("a")}`,
    );
    const { a } = await sites.start({ proxy_etrs: [rloc("b")] });
    const atRouter = counter(sites, "a", `ip saddr 10.0.0.2 ip daddr ${rloc("a")}`);
    const tunnelled = counter(sites, "b", "udp dport 4341");
    const strays = watch(sites, "blue-left", "blue-right", "core", "left", "right");
    const everywhere = [
      NON_LISP,
      "192.0.2.254",
      rloc("a"),
      rloc("a", 6),
      "2001:db8:ffff::254",
      "10.1.0.2",
      RIGHT,
      "172.20.0.1",
      "172.20.0.2",
      "10.0.0.99",
    ];
    const answers = () => Promise.all(everywhere.map((to) => pingOnce(sites, "red-left", to)));
    assert.doesNotMatch(`${await answers()}`, /bytes from/);
    assert.match(await pingOnce(sites, "red-left", NON_LISP), /Unreachable/);
    assert.deepEqual([strays(), tunnelled(), atRouter()], [0, 0, 1]);

    const inward = watch(sites, "red-left", "blue-left");
    await Promise.all(
      ["core", "left"].flatMap((from) =>
        ["10.0.0.2", "172.20.0.2"].map((to) => pingOnce(sites, from, to))
      ),
    );
    assert.equal(inward(), 0);

    await a.stop("SIGKILL");
    const afterCrash = watch(sites, "blue-left", "core", "left");
    assert.doesNotMatch(`${await answers()}`, /bytes from/);
    assert.equal(afterCrash(), 0);
  },
);

Deno.test("the router's other networks cannot tunnel into a tenant", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  const { a } = await sites.start();
  addGuest(sites);
  const arrived = ["red-left", "red-right"].map((name) => counter(sites, name, "udp dport 9"));
  const tunnel = (from) => {
    for (const [router, to] of [["a", "10.0.0.2"], ["far", "10.0.1.2"]]) {
      sendUdp(sites, from, rloc(router), 4341, dataPacket(`[7]${to}`, { source: "10.0.5.5" }));
    }
  };
  for (const from of ["left", "guest", "left"]) tunnel(from);
  assert.equal(await sites.ping("left", RIGHT, 3), 3);
  await sites.ping("guest", "172.30.0.1", 1);
  tunnel("guest");
  tunnel("b");
  await eventually(() => arrived.every((read) => read() > 0));
  assert.deepEqual(arrived.map((read) => read()), [1, 1], "only those of the RLOC network");
  const { ready } = await a.until(({ host_problems }) =>
    host_problems.some(({ message }) => /outside the RLOC network \(lo, wan\)/.test(message))
  );
  assert.ok(ready);
});

const FURTHER_UPLINKS = {
  "is listed": async (a) => {
    await a.stop();
    a.configure({ tun: { ...a.config.tun, rloc_interfaces: ["guest"] } });
    await a.start();
  },
  "has led to a locator": async (_, sites) => {
    assert.equal(await sites.ping("left", RIGHT, 1), 1);
    sites.ip("a", `route add ${rloc("far")} via 172.30.0.2`);
    await eventually(() => sites.sh("a", "nft list ruleset").includes('"guest"'));
    sites.ip("a", `route del ${rloc("far")}`);
    await sites.ping("guest", "172.30.0.1", 3);
  },
};

for (const [why, prepare] of Object.entries(FURTHER_UPLINKS)) {
  Deno.test(`a link that ${why} takes LISP packets for a tenant`, HOST_NEEDS, async () => {
    await using sites = new TenantSites();
    const { a } = await sites.start();
    addGuest(sites);
    await prepare(a, sites);
    const arrived = counter(sites, "red-left", "udp dport 9");
    sendUdp(sites, "guest", rloc("a"), 4341, dataPacket("[7]10.0.0.2", { source: "10.0.5.5" }));
    await eventually(() => arrived() === 1);
  });
}

Deno.test("no tunnelled packet comes from one of the router's addresses", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  const { a } = await sites.start();
  const arrived = counter(sites, "red-left", "udp dport 9");
  for (
    const [to, sources] of [
      ["10.1.0.2", [rloc("a"), "10.1.0.11", "169.254.43.42", "10.0.0.1"]],
      // A tenant's hosts may have the addresses that the router has elsewhere.
      ["[7]10.0.0.2", ["10.0.0.1", "10.1.0.11"]],
      ["[7]fd00::2", ["fd00::1"]],
    ]
  ) for (const source of sources) sendUdp(sites, "b", rloc("a"), 4341, dataPacket(to, { source }));
  await a.until(({ drops, counters }) => drops.martian_source + counters.delivered === 7);
  assert.deepEqual([(await a.status()).drops.martian_source, arrived()], [5, 1]);
});

Deno.test("ICMP errors go to the tenant whose packet drew them", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  await sites.start();
  await bothReachTheirSites(sites);
  const strays = watch(sites, "red-left", "red-right", "core");
  for (const [to, headers] of [["10.0.1.2", 28], ["fd00:1::2", 48]]) {
    for (const hops of ["1", "2"]) {
      assert.match(await pingOnce(sites, "blue-left", to, "-t", hops), /exceeded/);
    }
    assert.match(
      await pingOnce(sites, "blue-left", to, "-M", "do", "-s", `${1500 - headers}`),
      /mtu ?= ?1464/,
    );
  }
  assert.equal(strays(), 0);
});

Deno.test(
  "the tenants' rules, tables and links are mended, and outlast their daemon",
  HOST_NEEDS,
  async () => {
    await using sites = new TenantSites();
    const clean = hostState(sites, "a");
    const { a } = await sites.start({ supervised: true });
    const running = hostState(sites, "a");
    const state = () => hostState(sites, "a").split("\n").sort().join("\n");
    const sorted = state();
    for (
      const damage of [
        "ip rule del priority 0 iif red; ip rule del priority 4341 iif blue",
        "ip route flush table 4349",
        "ip link delete lisp0-8",
        "nft flush ruleset",
      ]
    ) {
      sites.sh("a", damage);
      await becomes(state, sorted);
    }
    assert.match(sites.ip("a", "rule"), /iif red lookup 4349[^]*from all lookup local/);
    sites.ip("a", "link delete blue");
    await untilProblem(a, /the link blue of instance 8 does not exist/);
    sites.plug("blue", "a");
    await untilProblem(a, undefined);
    await a.replace("SIGKILL");
    assert.equal((await a.cli("restart")).code, 0);
    await bothReachTheirSites(sites);
    assert.ok(running.includes("table inet itr-agent-4341"));

    a.configure({ tun: {}, database: a.config.database.slice(0, 2) });
    assert.equal((await a.cli("restart")).code, 0);
    await eventually(
      () =>
        !/iif (red|blue)|434[89]|4350|32765|lisp0-|itr-agent-4341 |fwmark.*:1/.test(
          hostState(sites, "a"),
        ),
      5000,
    );
    await stopAndUnfence(sites, a);
    assert.equal(hostState(sites, "a"), clean);
  },
);

Deno.test(
  "a tenant's networks behind a gateway, and a site with the tenants' prefix",
  HOST_NEEDS,
  async () => {
    await using sites = new TenantSites();
    const { server, a } = await sites.start();
    sites.ip("blue-left", "address add 10.0.5.2/32 dev lo");
    sites.ip("a", "route add 10.0.5.0/24 via 10.0.0.2 dev blue", "address add 10.0.0.1/24 dev lan");
    sites.ip("left", "address add 10.0.0.2/24 dev br0");
    const more = ["[8]10.0.5.0/24", "10.0.0.0/24"].map((eid) => entry(eid, rloc("a")));
    await a.reload({ database: [...a.config.database, ...more] });
    await server.until((status) => status.server.registrations === 14);
    await eventually(() => sites.ip("a", "route show table 4350").includes("10.0.5.0/24"));
    const strays = watch(sites, "red-left");
    assert.equal(await sites.ping("blue-right", "10.0.5.2", 1), 1);
    assert.equal(await sites.ping("right", "10.0.0.2", 1), 1);
    assert.equal(strays(), 0);
    await bothReachTheirSites(sites);
  },
);

Deno.test(
  "the shipped firewall serves tenants, and keeps them in while the agent is stopped",
  HOST_NEEDS,
  async () => {
    await using sites = new TenantSites();
    const example = Deno.readTextFileSync(`${ROOT}/config/firewall.nft`);
    Deno.writeTextFileSync(
      sites.path("firewall.nft"),
      example.replace(/# (iifname \{ "(red|blue)")/g, "$1"),
    );
    sites.sh("a", `nft -f ${sites.path("firewall.nft")}`);
    const { a } = await sites.start();
    await bothReachTheirSites(sites);
    await a.stop("SIGTERM");
    const strays = watch(sites, "core", "left");
    await Promise.all([NON_LISP, "10.1.0.2"].map((to) => pingOnce(sites, "red-left", to)));
    assert.equal(strays(), 0);
  },
);

Deno.test(
  "a UDP server on a shared address answers by its link, or not at all",
  needs("root", "ip", "ping", "nft", "socat"),
  async () => {
    await using sites = new TenantSites();
    sysctl(sites, "a", { "ipv4/conf/all/rp_filter": 1 });
    await sites.start();
    await bothReachTheirSites(sites);
    const strays = ["red-left", "red-right", "core"].map((name) =>
      counter(sites, name, "udp sport 7000-7009")
    );
    const asked = counter(sites, "a", "udp dport 7000-7009");
    let port = 7000;
    const ask = async (from, address, options) => {
      const [kind, at] = [address.includes(":") ? "UDP6" : "UDP4", port++];
      sites.spawn(
        sites.inside("a", "socat", "-T", "5", `${kind}-RECVFROM:${at}${options}`, "PIPE"),
      );
      await eventually(() => sites.sh("a", "ss -uln").includes(`:${at}`));
      return sites.sh(from, `echo hello | socat -t 0.4 - ${kind}:${address}:${at}`);
    };
    for (const address of ["10.0.0.1", "[fd00::1]"]) {
      assert.equal(await ask("blue-left", address, ",so-bindtodevice=blue"), "hello\n");
      assert.equal(await ask("blue-left", address, ""), "");
      for (const from of ["blue-left", "blue-right"]) {
        assert.equal(
          await ask(from, address, `,bind=${address}`),
          "",
        );
      }
    }
    assert.deepEqual([asked(), ...strays.map((read) => read())], [8, 0, 0, 0]);
  },
);

Deno.test("NAT leaves a tenant's LISP packets their EID", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  await sites.start();
  sites.sh(
    "a",
    `nft 'add table ip n; add chain ip n c { type nat hook postrouting priority 100; }; add rule ip n c ip saddr 10.0.0.0/24 masquerade'`,
  );
  await eventually(() => hostState(sites, "a").includes("snat ip to ip saddr"), 2000);
  const untouched = counter(sites, "red-right", "ip saddr 10.0.0.2");
  assert.deepEqual([await sites.ping("red-left", "10.0.1.2", 1), untouched()], [1, 1]);
});
