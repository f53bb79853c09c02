/** What is for the overlay is tunnelled, and nothing else is. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import { findingsOf } from "../../support/health.js";
import { addGuest, counter, MODES, pingOnce, sysctl } from "../../support/host.js";
import { eventually, sleep } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { MASQUERADE, NatSites, OUTSIDE, ruleset } from "../../support/nat-sites.js";
import { needs } from "../../support/needs.js";
import { LEFT, LEFT6, RIGHT, RIGHT6, rloc } from "../../support/sites.js";

const NEEDS = needs("root", "ip", "ping", "nft", "conntrack");
const INTACT = { missing: 0, error: null };

/** Counts what the core sees of the sites outside a tunnel. */
function inTheClear(sites) {
  const counters = ["saddr", "daddr"].flatMap((end) => [
    counter(sites, "core", `ip ${end} { 10.1.0.0/24, 10.2.0.0/24 }`),
    counter(sites, "core", `ip6 ${end} { 2001:db8:1::/64, 2001:db8:2::/64 }`),
  ]);
  return () => counters.reduce((sum, read) => sum + read(), 0);
}

for (const [mode, tun] of Object.entries(MODES)) {
  const test = (name, body) =>
    Deno.test(`${mode}: ${name}`, NEEDS, async () => {
      await using sites = new NatSites();
      await body(sites, (more) =>
        sites.startAll({ tun, ...more }, { tun, instance: more?.instance }));
    });

  for (const instance of [undefined, 7]) {
    test(
      `the far router's ICMP errors cross the tunnel, in instance ${instance ?? 0}`,
      async (sites, start) => {
        sites.ip("far", "link set lan mtu 1400");
        if (instance) sysctl(sites, "far", { "ipv4/icmp_errors_use_inbound_ifaddr": 1 });
        await start({ instance });
        const leaked = inTheClear(sites);
        // The far router has learned nothing yet.
        assert.match(await pingOnce(sites, "left", RIGHT, "-t", "2"), /From 10.2.0.20 .*exceeded/);
        assert.match(
          await pingOnce(sites, "left", RIGHT6, "-t", "2"),
          /From 2001:db8:2::20 .*exceeded/,
        );
        for (const to of [RIGHT, RIGHT6]) {
          assert.match(await pingOnce(sites, "left", to, "-M", "do", "-s", "1400"), /mtu ?= ?1400/);
        }
        assert.match(await pingOnce(sites, "left", "10.3.0.1"), /From 10.1.0.11 .*Unreachable/);
        assert.equal(leaked(), 0);
      },
    );
  }

  test(
    "the router's programs reach a remote site without naming a source",
    async (sites, start) => {
      await start();
      const leaked = inTheClear(sites);
      assert.deepEqual(await (await sites.stream("a", RIGHT))(), INTACT);
      assert.equal(await sites.ping("a", RIGHT6, 5), 5);
      assert.equal(await sites.burst("a", RIGHT, 10), 10);
      assert.equal(await sites.burst("a", OUTSIDE, 10), 10);
      assert.deepEqual([leaked(), sites.retransmitted("a")], [0, 0]);
    },
  );

  test(
    "another network keeps its routes, unless NAT gives its packets an EID",
    async (sites, start) => {
      addGuest(sites);
      const dnat = `iifname "lisp0" ip daddr 10.1.0.11 tcp dport 7000 dnat ip to 172.30.0.2`;
      sites.nft("a", ruleset({ dnat, snat: MASQUERADE }));
      await Promise.all([start(), sites.serve("guest", "172.30.0.2")]);
      const leaked = inTheClear(sites);
      assert.deepEqual(await (await sites.stream("right", "10.1.0.11"))(), INTACT);
      assert.equal(leaked(), 0);
      const tunnelled = counter(sites, "right", "icmp type echo-request");
      assert.deepEqual([
        await sites.ping("guest", OUTSIDE, 1),
        await sites.ping("guest", RIGHT, 1, "-W", "0.3"),
      ], [1, 0]);
      assert.deepEqual([tunnelled(), leaked() > 0], [0, true]);
    },
  );

  test("an earlier rule for marked packets is named", async (sites, start) => {
    const { a } = await start();
    sites.ip("a", "route add default via 192.0.2.254 table 1");
    const named = async () => (await findingsOf(a)).problems.map(({ message }) => message).join();
    for (const selector of ["fwmark 0x100/0x3f00", "ipproto tcp dport 443"]) {
      sites.ip("a", `rule add priority 2001 ${selector} lookup 1`);
      await eventually(async () => /the rule "2001: .* to wan/.test(await named()), 5000);
      sites.ip("a", "rule del priority 2001");
      await eventually(async () => await named() === "", 5000);
    }
  });

  test("packets for a part of the site that has no route go nowhere", async (sites, start) => {
    await start({ prefixes: ["10.3.0.0/24"] });
    const leaked = counter(sites, "core", "ip daddr 10.3.0.0/24");
    assert.match(await pingOnce(sites, "left", "10.3.0.1"), /Unreachable/);
    await eventually(
      async () => /From 10.1.0.11 .*Unreachable/.test(await pingOnce(sites, "right", "10.3.0.1")),
      10_000,
    );
    assert.equal(leaked(), 0);
  });

  test("a specific route is a way out for what is not LISP, through NAT", async (sites, start) => {
    sites.nft("a", ruleset({ snat: MASQUERADE }));
    sites.ip("core", "address add 10.40.0.1/32 dev lo");
    sites.ip(
      "a",
      ...["10.40.0.0/24", "10.2.0.0/25"].map((to) => `route add ${to} via 192.0.2.254`),
    );
    await start();
    for (const from of ["left", "a"]) {
      for (const to of ["10.40.0.1", RIGHT]) {
        assert.equal(await sites.ping(from, to, 3), 3, `${from} to ${to}`);
      }
    }
    assert.equal(sites.leaked, 0);
  });

  test("the operator's later rules do not take packets for the site", async (sites, start) => {
    for (const family of ["-4", "-6"]) {
      const gateway = family === "-4" ? "192.0.2.254" : "2001:db8:ffff::254";
      sites.sh(
        "a",
        `ip ${family} route add default via ${gateway} dev wan table 9; ip ${family} rule add priority 9000 lookup 9`,
      );
    }
    sites.ip("a", "route add 192.0.2.0/24 dev wan table 9");
    await start();
    for (const to of [rloc("a"), rloc("a", 6), RIGHT]) {
      assert.equal(await sites.ping("left", to, 1), 1, to);
    }
  });

  test(
    "an earlier rule for the RLOC does not take the router's first connection",
    async (sites, start) => {
      sites.ip(
        "a",
        "route add default via 192.0.2.254 dev wan table 9",
        "route add 192.0.2.0/24 dev wan table 9",
        `rule add priority 100 from ${rloc("a")} lookup 9`,
      );
      await start();
      const leaked = counter(sites, "core", `ip daddr ${RIGHT}`);
      assert.deepEqual([await sites.ping("a", RIGHT, 3), leaked()], [3, 0]);
    },
  );

  test(
    "a reload that adds or drops a connected network loses no local packet",
    async (sites, start) => {
      sites.ip("a", "address add 10.3.0.1/24 dev lan");
      sites.ip("left", "address add 10.3.0.2/24 dev br0");
      const { a } = await start();
      const { database } = a.config;
      const log = sites.spawn(sites.inside("a", "ip", "-4", "monitor", "route", "rule"));
      await sleep(200);
      await a.reload({ database: [...database, entry("10.3.0.0/24", rloc("a"))] });
      await sleep(300);
      await a.reload({ database });
      const fenced = "unreachable 10.3.0.0/24 table 100004341";
      const wayOut = "to 10.3.0.0/24 lookup main";
      const changes = () =>
        log.stdout.split("\n").flatMap((line) => {
          const what = line.includes(fenced) ? "fence" : line.includes(wayOut) && "way out";
          return what ? `${line.includes("Deleted") ? "-" : "+"}${what}` : [];
        });
      // A declared overlay has its rule for the way out all the time.
      const expected = tun.overlay
        ? ["+fence", "-fence"]
        : ["+way out", "+fence", "-fence", "-way out"];
      await eventually(() => changes().length === expected.length);
      assert.deepEqual(changes(), expected);
    },
  );

  test("drain does not wait for the router's own programs", async (sites, start) => {
    const { a } = await start();
    const arrived = counter(sites, "right", "udp dport 7001");
    sites.nft(
      "right",
      "table inet quiet { chain in { type filter hook input priority 0; udp dport 7001 drop; }; }",
    );
    const script = `for _ in $(seq 300); do echo x >/dev/udp/${RIGHT}/7001; sleep 0.1; done`;
    sites.spawn(sites.inside("a", "bash", "-c", script));
    await eventually(() => arrived() > 2);
    const { code, stdout } = await a.cli("drain", "--timeout", "15");
    assert.equal(code, 0, stdout);
  });

  test("the router's first UDP socket never sends in the clear", async (sites, start) => {
    const { a } = await start();
    const [leaked, arrived] = [
      counter(sites, "core", `ip daddr ${RIGHT}`),
      counter(sites, "right", "udp dport 7000"),
    ];
    const script =
      `exec 3>/dev/udp/${RIGHT}/7000; for _ in $(seq 600); do echo x >&3; sleep 0.02; done 2>/dev/null`;
    sites.spawn(sites.inside("a", "bash", "-c", script));
    await eventually(() => arrived() > 30);
    // As when the socket has been idle for long.
    sites.sh("a", "conntrack -F 2>&1");
    const before = arrived();
    await eventually(() => arrived() > before + 5);
    await a.stop("SIGKILL");
    await sleep(300);
    assert.equal(leaked(), 0);
  });

  test("the operator can still add IPv6 routes through a gateway", async (sites, start) => {
    await start();
    sites.ip(
      "a",
      "route add 3fff::/20 via 2001:db8:ffff::254 table 9",
      `route add 3ffe::/20 via ${LEFT6} table 9`,
    );
    assert.equal(sites.sh("a", "ip -6 route show table 9").match(/ via /g).length, 2);
  });

  test(
    "a router without a default route, and with a reverse-path filter, takes first packets",
    async (sites, start) => {
      sites.ip("a", "route del default");
      sysctl(sites, "a", { "ipv4/conf/all/rp_filter": 1 });
      await start();
      assert.equal(await sites.ping("right", LEFT, 1), 1);
    },
  );
}

Deno.test("a site is routed into the device before it is fenced", NEEDS, async () => {
  await using sites = new NatSites();
  const log = sites.spawn(sites.inside("a", "ip", "-4", "monitor", "route"));
  await sites.startServer();
  await sites.startRouter("a");
  await sites.startRouter("far");
  await sites.connected();
  const added = () => log.stdout.match(/^(unreachable )?10\.2\.0\.0\/24/gm) ?? [];
  await eventually(() => added().length >= 2);
  assert.deepEqual(added().slice(0, 2), ["10.2.0.0/24", "unreachable 10.2.0.0/24"]);
});

Deno.test("RLOCs and the operator may lie inside the overlay", NEEDS, async () => {
  await using sites = new NatSites();
  const overlay = ["10.0.0.0/8", "192.0.0.0/8", "203.0.0.0/8"];
  // The far RLOC is reached by the default route.
  sites.ip(
    "a",
    `address del ${rloc("a")}/24 dev wan`,
    `address add ${rloc("a")}/32 dev wan`,
    "route add default via 192.0.2.254 dev wan onlink",
  );
  // The second address is forwarded to a host of the site.
  sites.ip("a", "address add 192.0.2.99/32 dev wan");
  sites.nft("a", ruleset({ dnat: `ip daddr 192.0.2.99 dnat ip to ${LEFT}` }));
  const { a } = await sites.startAll({ tun: { overlay } });
  const reachable = async () =>
    await sites.ping("core", rloc("a"), 1, "-I", OUTSIDE) +
    await sites.ping("core", "192.0.2.99", 1, "-I", OUTSIDE);
  assert.deepEqual([await sites.ping("left", RIGHT, 3), await reachable()], [3, 2]);
  assert.equal(
    (await sites.run([...a.command, "lookup", RIGHT, "--resolver", rloc("server")])).code,
    0,
  );
  await a.stop("SIGTERM");
  assert.equal(await reachable(), 2);
});

Deno.test(
  "a mapping for everything takes the site's packets, and never the router's",
  NEEDS,
  async () => {
    await using sites = new NatSites();
    await sites.startServer({ mappings: [entry("0.0.0.0/0", rloc("b"))] });
    const a = await sites.startRouter("a", { resolvers: [{ address: rloc("server") }] });
    await eventually(() => /^default dev lisp0/m.test(sites.ip("a", "route show table 4341")));
    const tunnelled = counter(sites, "b", "udp dport 4341");
    assert.deepEqual([await sites.ping("left", OUTSIDE, 1, "-W", "0.3"), tunnelled()], [0, 1]);
    assert.deepEqual([await sites.ping("a", OUTSIDE, 1), tunnelled()], [1, 1]);
    await a.stop("SIGKILL");
    sites.ip("core", `route add 10.1.0.0/24 via ${rloc("a")}`);
    for (const from of ["a", "left"]) assert.equal(await sites.ping(from, OUTSIDE, 1), 1);
  },
);

Deno.test("a site outside the declared overlay is reported", NEEDS, async () => {
  await using sites = new NatSites();
  const { a } = await sites.startAll({
    tun: { overlay: ["10.1.0.0/16", "2001:db8::/40"] },
    resolvers: [{ address: rloc("server") }],
  });
  await a.until(({ problems }) =>
    problems.some(({ message }) => /^10.2.0.0\/24 is a LISP site outside/.test(message))
  );
});

Deno.test("the rules do not grow with the database", NEEDS, async () => {
  await using sites = new NatSites();
  addGuest(sites);
  const prefixes = Array.from(
    { length: 2000 },
    (_, index) => `${11 + index % 180}.${index % 251}.0.0/24`,
  );
  await sites.startAll({ prefixes, map_servers: [] }, {}, 2);
  assert.ok(sites.ip("a", "rule").split("\n").length < 45);
  const tunnelled = counter(sites, "right", "icmp type echo-request");
  for (const from of ["left", "guest"]) await sites.ping(from, RIGHT, 1, "-W", "0.3");
  assert.equal(tunnelled(), 1);
});
