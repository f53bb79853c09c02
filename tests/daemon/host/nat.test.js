/** Non-LISP traffic through a router whose host does NAT. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import { eventually, sleep } from "../../support/lab.js";
import {
  ELSEWHERE,
  ELSEWHERE6,
  MASQUERADE,
  NatSites,
  OUTSIDE,
  OUTSIDE6,
  ruleset,
  THIRD,
} from "../../support/nat-sites.js";
import { counter, hostState } from "../../support/host.js";
import { needs } from "../../support/needs.js";
import { LEFT, LEFT6, RIGHT, RIGHT6, rloc } from "../../support/sites.js";

const NEEDS = needs("root", "ip", "ping", "nft", "iperf3");
const INTACT = { missing: 0, error: null };

/** It names the device only for what LISP needs: the way in, and the way to the site. */
const FIREWALL = "ct state established,related accept; ct state invalid drop; " +
  'ct status dnat accept; iifname "lan" accept; iifname "lisp0" oifname "lan" accept';

const problemsOf = async (agent) =>
  (await agent.status()).host_problems.filter(({ check }) => check === "nat");

const RULESETS = {
  "masquerade": { snat: MASQUERADE },
  "snat for the incoming link, behind a firewall": {
    snat: `iifname "lan" oifname "wan" snat ip to ${rloc("a")}; ` +
      `iifname "lan" oifname "wan" snat ip6 to ${rloc("a", 6)}`,
    forward: FIREWALL,
  },
  "masquerade by a mark, in a zone": {
    raw: 'ct zone set 7; iifname "lan" meta mark set 5',
    snat: `meta mark 5 ${MASQUERADE}`,
  },
};

for (const [name, chains] of Object.entries(RULESETS)) {
  Deno.test(`${name}: no first packet is lost or leaves untranslated`, NEEDS, async () => {
    await using sites = new NatSites();
    sites.nft("a", ruleset(chains));
    const rules = sites.sh("a", "nft list ruleset");
    const { a } = await sites.startAll();
    // With a TTL of 2, a second hop at the router would be the end.
    for (const to of [OUTSIDE, OUTSIDE6]) {
      assert.equal(await sites.ping("left", to, 1, "-t2"), 1, to);
    }
    assert.equal(await sites.burst("left", ELSEWHERE, 20), 20);
    sites.ip("left", `route add ${ELSEWHERE6} via 2001:db8:1::11 mtu 1280`);
    assert.equal(await sites.burst("left", ELSEWHERE6, 1, 4000), 1, "in fragments");
    assert.deepEqual(await (await sites.stream("left", THIRD))(), INTACT);
    assert.deepEqual([sites.leaked, sites.retransmitted("left")], [0, 0]);
    if (!chains.raw) {
      for (const to of [RIGHT, RIGHT6]) assert.equal(await sites.ping("left", to, 3), 3);
      for (const to of [LEFT, LEFT6]) assert.equal(await sites.ping("right", to, 3), 3);
    }
    assert.ok((await a.status()).counters.native < 40, "the rest does not reach the agent");
    assert.deepEqual([await problemsOf(a), sites.sh("a", "nft list table inet operator")], [
      [],
      rules,
    ]);
  });
}

Deno.test("a masquerade for every link leaves LISP packets their EID", NEEDS, async () => {
  await using sites = new NatSites();
  const snat = "ip saddr 10.1.0.0/24 masquerade fully-random; " +
    `ip6 saddr 2001:db8:1::/64 snat ip6 to ${rloc("a", 6)}`;
  sites.nft("a", ruleset({ snat, forward: FIREWALL }));
  sites.nft(
    "right",
    `table inet eids { chain only { type filter hook input priority 0; iifname "lo" accept;
      ip saddr != ${LEFT} drop; icmpv6 type echo-request ip6 saddr != ${LEFT6} drop; }; }`,
  );
  const { a } = await sites.startAll();
  for (const to of [RIGHT, RIGHT6, OUTSIDE, OUTSIDE6]) {
    assert.equal(await sites.ping("left", to, 3), 3, to);
  }
  for (const to of [RIGHT, ELSEWHERE]) {
    assert.deepEqual(await (await sites.stream("left", to))(), INTACT);
  }
  for (const to of [RIGHT, THIRD]) assert.equal(await sites.burst("left", to, 20), 20, to);
  assert.deepEqual([sites.leaked, sites.retransmitted("left"), await problemsOf(a)], [0, 0, []]);
  assert.ok((await sites.iperf(RIGHT, "--bytes", "20M")).sum_received.bytes > 1e7);
});

Deno.test("ports are forwarded inward, and outward to another server", NEEDS, async () => {
  await using sites = new NatSites();
  const port = "meta l4proto { tcp, udp } th dport 7000";
  const dnat = `iifname "wan" ${port} dnat ip to ${LEFT}; iifname "wan" ${port} dnat ip6 to ${LEFT6}
    iifname "lan" ip daddr 198.18.0.1 dnat ip to ${ELSEWHERE}`;
  sites.nft("a", ruleset({ dnat, snat: MASQUERADE, forward: FIREWALL }));
  await Promise.all([sites.startAll(), sites.serve("left", LEFT, LEFT6)]);
  assert.deepEqual(await (await sites.stream("core", rloc("a")))(), INTACT);
  assert.equal(await sites.burst("core", rloc("a", 6), 10), 10);
  assert.equal(await sites.burst("left", "198.18.0.1", 10), 10);
  assert.deepEqual([sites.leaked, sites.retransmitted("core")], [0, 0]);
});

Deno.test("a stateful firewall without NAT lets the answers in", NEEDS, async () => {
  await using sites = new NatSites();
  sites.nft("a", ruleset({ forward: FIREWALL }));
  sites.ip("core", `route add 10.1.0.0/24 via ${rloc("a")}`);
  await sites.startAll({ instance: 7 });
  assert.deepEqual(await (await sites.stream("left", OUTSIDE))(), INTACT);
  assert.equal(await sites.burst("left", ELSEWHERE, 10), 10);
  assert.equal(sites.retransmitted("left"), 0);
});

Deno.test(
  "NAT that is set up later applies at once, and a stop leaves nothing",
  NEEDS,
  async () => {
    await using sites = new NatSites();
    const clean = hostState(sites, "a");
    const { a } = await sites.startAll();
    assert.equal(await sites.ping("left", OUTSIDE, 1, "-W", "0.3"), 0);
    assert.equal(sites.leaked, 1);
    assert.equal(sites.sh("a", "cat /proc/sys/net/netfilter/nf_conntrack_count"), "0\n");
    sites.nft("a", ruleset({ snat: MASQUERADE }));
    for (const to of [OUTSIDE, ELSEWHERE]) assert.equal(await sites.ping("left", to, 1), 1);
    await a.stop("SIGTERM");
    assert.deepEqual([await sites.ping("left", THIRD, 1), sites.leaked], [1, 1]);
    assert.equal(hostState(sites, "a").replace(/^table inet operator[^]*/m, ""), clean);
  },
);

Deno.test("a connection outlives all that happens to the agent", NEEDS, async () => {
  await using sites = new NatSites();
  sites.nft("a", ruleset({ snat: MASQUERADE, forward: FIREWALL }));
  await sites.startInternet();
  const ends = await Promise.all([OUTSIDE, OUTSIDE6].map((to) => sites.stream("left", to)));
  const { server, a } = await sites.startAll({ supervised: true });
  ends.push(await sites.stream("left", ELSEWHERE));
  sites.ip("a", "route flush table 4341");
  await a.until(({ counters }) => counters.host_repairs > 0);
  await a.cli("cache", "clear");
  await a.replace("SIGKILL");
  await server.stop();
  assert.equal((await a.cli("restart")).code, 0);
  assert.equal((await a.cli("cache", "clear")).code, 0);
  await a.replace("SIGKILL");
  await sleep(500);
  assert.deepEqual(await Promise.all(ends.map((end) => end())), [INTACT, INTACT, INTACT]);
  assert.equal(sites.leaked, 0);
});

Deno.test(
  "a flow joins the overlay when its site registers, or a Proxy-ETR comes",
  NEEDS,
  async () => {
    await using sites = new NatSites();
    sites.nft("a", ruleset({ snat: `oifname "wan" snat ip to ${rloc("a")}` }));
    await sites.startServer();
    const a = await sites.startRouter("a", { tun: { native_in_outage: true } });
    const pings = [RIGHT, OUTSIDE].map((to) =>
      sites.spawn(sites.inside("left", "ping", "-n", "-i", "0.05", "-c", "400", to))
    );
    await a.until(({ counters }) => counters.native >= 2);
    sites.nft(
      "far",
      `table ip watch { counter mangled {}; counter proxied {}; chain seen { type filter hook input priority 0;
      udp dport 4341 @th,224,32 0xc000020b counter name mangled;
      udp dport 4341 @th,224,64 0x0a010002cb007101 counter name proxied; }; }`,
    );
    const count = (name) =>
      Number(/packets (\d+)/.exec(sites.sh("far", `nft list counter ip watch ${name}`))[1]);
    await sites.startRouter("far");
    await eventually(() => pings[0].stdout.includes("bytes from"), 4000);
    await a.reload({ proxy_etrs: [rloc("far")] });
    await eventually(() => count("proxied") > 0, 2000);
    assert.ok(count("mangled") <= 4, `${count("mangled")} packets kept the translated source`);
  },
);

Deno.test("with the mapping system down, a routed host is reached through NAT", NEEDS, async () => {
  await using sites = new NatSites();
  sites.nft("a", ruleset({ snat: MASQUERADE, forward: FIREWALL }));
  sites.ip("a", "route add 203.0.113.0/24 via 192.0.2.254");
  await Promise.all([sites.startRouter("a"), sites.startInternet()]);
  assert.equal(await sites.ping("left", OUTSIDE, 1, "-W", "8"), 1);
  assert.equal(sites.leaked, 0);
});

Deno.test("an xTR's packets are masqueraded as they leave the device", NEEDS, async () => {
  await using sites = new NatSites();
  sites.nft("a", ruleset({ snat: MASQUERADE }));
  sites.ip("a", `route add 10.2.0.0/24 via ${rloc("far")}`);
  const { a, far } = await sites.startAll({ xtr: { addresses: [rloc("far")] } });
  await far.reload({ proxy_etrs: [rloc("a")] });
  assert.equal(await sites.ping("right", OUTSIDE, 3), 3);
  assert.ok((await a.status()).counters.native >= 3);
});

for (const data_port of [4341, 14_341]) {
  Deno.test(
    `a flow that starts beside a ready peer keeps one address, on data port ${data_port}`,
    NEEDS,
    async () => {
      await using sites = new NatSites();
      for (const name of ["a", "b"]) {
        sites.nft(name, ruleset({ snat: MASQUERADE, forward: FIREWALL }));
      }
      const options = {
        locators: ["a", "b"],
        peers: { key: "peer key", ready_after: "0", follow: false },
        bulk: { fetch: false },
        data_port,
      };
      const { a } = await sites.startAll(options);
      const b = await sites.startRouter("b", options);
      sites.ip("left", `route add ${OUTSIDE} via 10.1.0.12`);
      assert.equal(await sites.ping("left", OUTSIDE, 1), 1);
      sites.ip("left", `route delete ${OUTSIDE}`);
      await a.until(({ peers }) => peers.ready === 1);
      assert.deepEqual(await (await sites.stream("left", ELSEWHERE))(), INTACT);
      assert.equal((await b.status()).counters.relayed, 0, "the peer would use its own address");
      assert.deepEqual([sites.leaked, sites.retransmitted("left")], [0, 0]);
    },
  );
}

Deno.test(
  "a flow that nobody has answered stops leaking when the agent starts in an outage",
  NEEDS,
  async () => {
    await using sites = new NatSites();
    sites.nft("a", ruleset({ snat: MASQUERADE }));
    const inTheClear = counter(sites, "core", `ip daddr ${RIGHT}`);
    sites.ip("core", `route add blackhole ${RIGHT}`);
    sites.spawn(sites.inside("left", "ping", "-n", "-c", "1000", "-i", "0.01", RIGHT));
    await eventually(() => inTheClear() > 0);
    const a = await sites.startRouter("a");
    await a.until(({ counters }) => counters.held > 10, 5000);
    const before = inTheClear();
    await a.until(({ counters }) => counters.held > 50, 5000);
    assert.equal(inTheClear(), before);
  },
);

Deno.test("NAT does not give LISP packets the router's own EID either", NEEDS, async () => {
  await using sites = new NatSites();
  await sites.startAll();
  sites.nft("a", ruleset({ snat: "ip6 saddr 2001:db8:1::/64 snat ip6 to 2001:db8:1::11" }));
  await eventually(() => hostState(sites, "a").includes("snat ip6 to ip6 saddr"), 2000);
  const untouched = counter(sites, "right", `ip6 saddr ${LEFT6}`);
  assert.deepEqual([await sites.ping("left", RIGHT6, 1), untouched()], [1, 1]);
});

Deno.test("NAT that cannot work is reported", NEEDS, async () => {
  await using sites = new NatSites();
  sites.nft("a", ruleset({ snat: MASQUERADE }));
  const { a } = await sites.startAll({ tun: { routes: false } });
  sites.ip("a", `route add ${OUTSIDE} dev lisp0 table 9`, "rule add iif lan lookup 9");
  await sites.ping("left", OUTSIDE, 1, "-W", "0.3");
  const [problem] = await eventually(async () => {
    const problems = await problemsOf(a);
    return problems.length > 0 && problems;
  }, 5000);
  assert.match(problem.remedy, /tun\.routes = true/);
});
