/** Tenants stay apart whatever the agent and the host do. tests/support/tenants.js draws the topology. */

import assert from "node:assert/strict";
import { counter, HOST_NEEDS, hostState, NON_LISP, pingOnce } from "../../support/host.js";
import { eventually, ITR_AGENT } from "../../support/lab.js";
import { entry, range } from "../../support/messages.js";
import { rloc } from "../../support/sites.js";
import { TenantSites } from "../../support/tenants.js";

/** Gives blue a network of its own, and the core a route to both tenants. */
function exposed() {
  const sites = new TenantSites();
  sites.ip("a", "address add 172.20.0.1/24 dev blue");
  sites.ip("blue-left", "address add 172.20.0.2/24 dev eth0");
  sites.ip(
    "core",
    ...["10.0.0.0/24", "172.20.0.0/24"].map((to) => `route add ${to} via ${rloc("a")}`),
  );
  return sites;
}

/** The number of namespaces that get a packet which is not theirs. */
async function crossings(sites) {
  let count = 0;
  const tries = {
    "red-left": ["172.20.0.2", NON_LISP, "10.0.0.1"],
    "blue-left": [NON_LISP, "10.0.0.1"],
    core: ["10.0.0.2", "172.20.0.2"],
    left: ["10.0.0.2", "172.20.0.2"],
  };
  for (const [from, targets] of Object.entries(tries)) {
    const watched = ["red-left", "blue-left", "core"].filter((name) => name !== from)
      .map((name) =>
        counter(
          sites,
          name,
          name === "core" && from === "left" ? "ip saddr 10.0.0.0/24" : "icmp code != 3",
        )
      );
    await Promise.all(targets.map((to) => pingOnce(sites, from, to, "-W", "0.2")));
    count += watched.filter((read) => read() > 0).length;
  }
  return count;
}

const fence = (sites, { file }, ...words) =>
  sites.run(sites.inside("a", ...ITR_AGENT, "fence", "-c", file, ...words));

Deno.test("tenants are apart after a flush, a stop, and both", HOST_NEEDS, async () => {
  await using sites = exposed();
  const clean = hostState(sites, "a");
  assert.ok(await crossings(sites) > 3, "without the agent they are not");
  const { a } = await sites.start();
  a.process.signal("SIGSTOP");
  sites.sh("a", "nft flush ruleset");
  assert.equal(await crossings(sites), 0, "while the daemon does nothing");
  a.process.signal("SIGCONT");
  await a.stop("SIGTERM");
  assert.equal(await crossings(sites), 0, "after a stop");
  sites.sh("a", "nft flush ruleset");
  assert.equal(await crossings(sites), 0, "and a flush");
  await fence(sites, a, "--remove");
  assert.equal(hostState(sites, "a"), clean);
});

Deno.test("fence keeps tenants apart whose links come later", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  sites.ip("a", "link del red", "link del blue");
  sites.ip("core", `route add 10.0.0.0/24 via ${rloc("a")}`);
  const instances = [{ id: 7, interfaces: ["red"] }, { id: 8, interfaces: ["blue"] }];
  const database = ["[7]10.0.0.0/24", "[8]10.0.0.0/24", "10.1.0.0/24"].map((eid) =>
    entry(eid, rloc("a"))
  );
  const a = sites.prepare({
    rloc: rloc("a"),
    tun: { instances, overlay: ["10.0.0.0/8"] },
    database,
  });
  assert.match((await fence(sites, a)).stdout, /and 2 tenants/);
  for (const tenant of ["red", "blue"]) sites.plug(tenant, "a");
  assert.equal(await crossings(sites), 0);
  sites.sh("a", "nft flush ruleset");
  assert.equal(await crossings(sites), 0);
});

Deno.test(
  "fence shuts a macvlan that is made later above a tenant's link",
  HOST_NEEDS,
  async () => {
    await using sites = new TenantSites();
    sites.ip(
      "core",
      `route add 10.0.0.0/24 via ${rloc("a")}`,
      `route add 10.1.0.0/24 via ${rloc("a")}`,
    );
    const a = sites.prepare({
      rloc: rloc("a"),
      tun: { instances: [{ id: 7, interfaces: ["red"] }] },
      database: ["[7]10.0.0.0/24", "10.1.0.0/24"].map((eid) => entry(eid, rloc("a"))),
    });
    await fence(sites, a);
    for (
      const [link, host, net, id] of [["red", "red-left", "10.0.0", 1], [
        "lan",
        "left",
        "10.1.0",
        2,
      ]]
    ) {
      const [mac, vrrp] = [`00:00:5e:00:01:0${id}`, `vrrp${id}`];
      sites.ip(
        "a",
        `link add ${vrrp} link ${link} address ${mac} type macvlan mode private`,
        `link set ${vrrp} up`,
        `route add ${net}.2/32 dev ${vrrp}`,
      );
      sites.ip(
        host,
        `neighbour add ${net}.254 lladdr ${mac} dev ${host === "left" ? "br0" : "eth0"}`,
        `route replace default via ${net}.254`,
      );
    }
    const leaked = counter(sites, "core", "ip saddr 10.0.0.2");
    const reached = counter(sites, "red-left", "icmp type echo-request");
    await pingOnce(sites, "red-left", NON_LISP, "-W", "0.2");
    await pingOnce(sites, "core", "10.0.0.2", "-W", "0.2");
    assert.deepEqual([leaked(), reached()], [0, 0]);
    assert.equal(await sites.ping("left", NON_LISP, 3), 3, "the site's own macvlan is open");
  },
);

Deno.test(
  "a macvlan above a tenant's link is the tenant's, also when it is made again",
  HOST_NEEDS,
  async () => {
    await using sites = new TenantSites();
    const { a } = await sites.start();
    const addGateway = () =>
      sites.ip(
        "a",
        "link add vrrp link red address 00:00:5e:00:01:01 type macvlan mode private",
        "address add 10.0.0.254/32 dev vrrp",
        "link set vrrp up",
      );
    addGateway();
    sites.ip(
      "red-left",
      "neighbour add 10.0.0.254 lladdr 00:00:5e:00:01:01 dev eth0",
      "route replace default via 10.0.0.254",
    );
    await eventually(() => sites.ip("a", "rule").includes("iif vrrp"), 2000);
    const leaked = counter(sites, "core", "ip saddr 10.0.0.2");
    await eventually(() => sites.ping("red-left", "10.0.1.2", 1), 5000);
    sites.ip("a", "link del vrrp");
    await pingOnce(sites, "blue-left", "10.0.9.9", "-W", "0.3");
    a.process.signal("SIGSTOP");
    addGateway();
    for (const to of [NON_LISP, "10.0.1.2"]) await pingOnce(sites, "red-left", to, "-W", "0.2");
    assert.equal(leaked(), 0);
  },
);

Deno.test("a tenant's routes are copied whole, however many there are", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  const { a } = await sites.start();
  sites.ip(
    "a",
    ...range(3000, (index) => `route add 20.${index >> 8}.${index & 255}.0/24 via 192.0.2.254`),
    ...range(
      1500,
      (index) => `route add 30.${index >> 8}.${index & 255}.0/24 via 10.0.0.2 dev blue`,
    ),
    "route add 31.0.1.0/24 via inet6 fe80::2 dev blue",
    "route add 31.0.2.0/24 via 198.18.0.1 dev blue onlink metric 7 mtu lock 1300 advmss 1200 realm 5",
    "route add 31.0.3.0/24 nexthop via 10.0.0.2 dev blue weight 2 nexthop via 10.0.0.3 dev blue weight 3",
    "route add 31.0.4.0/24 nexthop via 10.0.0.2 dev blue nexthop via 192.0.2.254 dev wan",
    "nexthop add id 9 via 10.0.0.2 dev blue",
    "route add 31.0.5.0/24 nhid 9",
    "route add 3fff:1::/48 via fd00::2 dev blue pref high mtu 1400",
  );
  const listed = (table) =>
    sites.sh(
      "a",
      `ip route show table ${table} root 30.0.0.0/7; ip -6 route show table ${table} root 3fff::/20`,
    )
      .replaceAll(" proto 142", "");
  const expected = listed("main").replace(
    /^31.0.4.0.24 \n.*\n.*\n/m,
    "31.0.4.0/24 via 10.0.0.2 dev blue \n",
  );
  await eventually(() => listed(4350) === expected, 10_000).catch(() => {});
  assert.equal(listed(4350), expected);
  const monitor = sites.spawn(sites.inside("a", "ip", "monitor", "route"));
  await a.reload();
  await sites.ping("blue-left", "10.0.1.2", 20);
  assert.deepEqual([monitor.stdout, (await a.status()).counters.host_repairs], ["", 0]);
});

Deno.test("a firewall sees its own marks on a tenant's packets", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  sites.sh(
    "a",
    `nft 'table inet operator {
      chain marking { type filter hook prerouting priority mangle; iifname { "blue", "lisp0-8" } meta mark set 5; }
      chain through { type filter hook forward priority filter; policy drop; meta mark 5 accept; iifname { "lan", "lisp0" } accept; }
      chain own { type filter hook input priority filter; iifname "blue" meta mark != 5 drop; }
    }'`,
  );
  await sites.start();
  const strays = counter(sites, "red-left", "ip protocol icmp");
  for (const to of ["10.0.1.2", "10.0.0.1"]) {
    assert.equal(await sites.ping("blue-left", to, 1), 1, to);
  }
  assert.match(await pingOnce(sites, "blue-left", "10.0.1.2", "-t", "1"), /exceeded/);
  assert.equal(strays(), 0);
});
