/** Non-LISP traffic goes as it would without the agent. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import {
  becomes,
  connectedSites,
  counter,
  HOST_NEEDS,
  hostState,
  NON_LISP,
  pingOnce,
  routeLeftNatively,
  stopAndUnfence,
  sysctl,
} from "../../support/host.js";
import { LEFT, RIGHT, rloc, Sites } from "../../support/sites.js";

const NON_LISP6 = "2001:db8:ff00::1";

for (const where of ["all", "wan"]) {
  Deno.test(
    `with rp_filter=1 on ${where}, native traffic flows and false sources are still dropped`,
    HOST_NEEDS,
    async () => {
      await using sites = new Sites();
      routeLeftNatively(sites);
      sysctl(sites, "a", { [`ipv4/conf/${where}/rp_filter`]: 1, "ipv4/conf/lan/rp_filter": 1 });
      const clean = hostState(sites, "a");
      const { a } = await connectedSites(sites, { supervised: where === "all" });
      assert.equal(await sites.ping("core", LEFT, 1, "-I", NON_LISP), 1, "the other end may begin");
      for (const to of [NON_LISP, "192.0.2.254", RIGHT]) {
        assert.equal(await sites.ping("left", to, 1), 1);
      }

      const forged = async () => {
        const inward = counter(sites, "left", "ip saddr 10.1.0.99");
        const outward = counter(sites, "core", "ip saddr 10.77.0.1");
        await Promise.all([
          pingOnce(sites, "core", LEFT, "-I", "10.1.0.99", "-W", "0.2"),
          pingOnce(sites, "left", NON_LISP, "-I", "10.77.0.1", "-W", "0.2"),
        ]);
        return inward() + outward();
      };
      sites.ip("core", "address add 10.1.0.99/32 dev lo");
      sites.ip("left", "address add 10.77.0.1/32 dev lo");
      assert.equal(await forged(), 0);

      const running = hostState(sites, "a");
      if (a.supervised) {
        await a.replace("SIGKILL");
      } else {
        // As udev does for a link that comes back.
        sysctl(sites, "a", { "ipv4/conf/wan/rp_filter": 1 });
        await becomes(() => hostState(sites, "a"), running);
        await a.stop("SIGKILL");
        await a.start();
      }
      assert.deepEqual([await sites.ping("left", NON_LISP, 1), await forged()], [1, 0]);
      await stopAndUnfence(sites, a);
      assert.equal(hostState(sites, "a"), clean);
    },
  );
}

Deno.test(
  "with the mapping system down, hosts reach what the router has a route for",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    routeLeftNatively(sites);
    sites.ip("core", "address add 198.51.100.1/32 dev lo");
    sites.ip("a", "route add 198.51.100.0/24 via 192.0.2.254");
    const leaked = counter(sites, "core", `ip daddr { ${RIGHT}, ${NON_LISP} }`);
    const a = await sites.startRouter("a");
    for (const to of ["192.0.2.254", "2001:db8:ffff::254"]) {
      assert.equal(await sites.ping("left", to, 1, "-W", "1.5"), 1, "at once");
    }
    assert.equal(await sites.ping("left", "198.51.100.1", 1, "-W", "5"), 1);
    await a.until(({ cache }) => cache.serving_stale);
    assert.equal(await sites.ping("left", "198.51.100.1", 1, "-W", "1"), 1);

    // A network that comes later, and one that holds the site's prefix.
    sites.ip("core", "address add 172.16.0.1/24 dev br0", "address add 10.1.200.1/17 dev br0");
    sites.ip("a", "address add 172.16.0.11/24 dev wan", "address add 10.1.200.11/16 dev wan");
    for (const to of ["172.16.0.1", "10.1.200.1"]) await sites.connected(to);

    await Promise.all([RIGHT, NON_LISP].map((to) => pingOnce(sites, "left", to)));
    await a.until(({ drops }) => drops.unresolved >= 2);
    assert.equal(leaked(), 0, "the default route may lead to a LISP site");
    await a.stop("SIGTERM");
    a.configure({ tun: { native_in_outage: true } });
    await a.start();
    assert.equal(await sites.ping("left", NON_LISP, 1, "-W", "5"), 1);
  },
);

Deno.test("a connected network is not reached through the Proxy-ETR", HOST_NEEDS, async () => {
  await using sites = new Sites();
  routeLeftNatively(sites);
  sites.ip("core", "address add 10.1.200.1/17 dev br0");
  sites.ip("a", "address add 10.1.200.11/16 dev wan");
  const tunnelled = counter(sites, "b", "udp dport 4341");
  await connectedSites(sites, { proxy_etrs: [rloc("b")] });
  for (const to of ["192.0.2.254", "10.1.200.1"]) assert.equal(await sites.ping("left", to, 1), 1);
  assert.deepEqual([await sites.ping("left", NON_LISP, 1, "-W", "0.3"), tunnelled()], [0, 1]);
});

Deno.test(
  "a native packet without a way out draws an ICMP error, and never loops",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    const { a } = await connectedSites(sites);
    const laps = async (to) => {
      const before = (await a.status()).counters.native;
      assert.match(await pingOnce(sites, "left", to), /Unreachable|unreachable/);
      return (await a.status()).counters.native - before;
    };
    sites.ip("a", "route del default", "route del ::/0");
    assert.deepEqual([await laps(NON_LISP), await laps(NON_LISP6)], [1, 1]);
    sites.ip("a", "route add default dev lisp0", "route add ::/0 dev lisp0");
    assert.deepEqual([await laps(NON_LISP), await laps(NON_LISP6)], [1, 1]);
    assert.equal(await sites.ping("left", RIGHT, 1), 1);
  },
);

Deno.test(
  "native IPv4 packets keep their full size, and follow the operator's later rules",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    routeLeftNatively(sites);
    await connectedSites(sites);
    assert.equal(await sites.ping("left", NON_LISP, 1, "-M", "do", "-s", "1472"), 1);
    const viaB = counter(sites, "b", `ip daddr ${NON_LISP}`);
    sites.ip(
      "a",
      `route add default via ${rloc("b")} table 100`,
      "rule add priority 5000 from 10.1.0.0/24 lookup 100",
    );
    for (const to of [NON_LISP, RIGHT]) assert.equal(await sites.ping("left", to, 1), 1);
    assert.equal(viaB(), 1);
    sites.ip("a", "rule del priority 5000");
    assert.deepEqual([await sites.ping("left", NON_LISP, 1), viaB()], [1, 1]);
  },
);

Deno.test(
  "a part of the site that only one of the operator's tables routes is reached",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    routeLeftNatively(sites);
    sites.ip("core", `route add 10.1.5.0/24 via ${rloc("a")}`);
    sites.ip("left", "address add 10.1.5.2/32 dev lo");
    sites.ip(
      "a",
      `route add 10.1.5.0/24 via ${LEFT} table 300`,
      "rule add priority 20000 lookup 300",
    );
    await connectedSites(sites, { prefixes: ["10.1.5.0/24"] });
    for (const to of [RIGHT, NON_LISP]) {
      assert.equal(
        await sites.ping("left", to, 1, "-I", "10.1.5.2"),
        1,
      );
    }
    assert.equal(await sites.ping("a", "10.1.5.2", 1, "-I", "10.1.0.11"), 1);
  },
);
