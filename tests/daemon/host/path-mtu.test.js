/** The MTU of routes and of paths. tests/support/uplinks.js draws the topology. */

import assert from "node:assert/strict";
import { eventually } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { RIGHT, RIGHT6, rloc } from "../../support/sites.js";
import { IN_TIME, uplink, Uplinks } from "../../support/uplinks.js";

const options = needs("root", "ip", "ping", "nft", "iperf3", "socat");

const NO_FRAGMENTS = "ip frag-off & 0x3fff != 0 drop; exthdr frag exists drop;";

/** The core takes only `mtu` bytes towards "far", which no link of "a" shows. */
function narrow(sites, mtu) {
  for (const family of [4, 6]) {
    sites.ip("core", `route replace ${rloc("far", family)} dev br0 mtu lock ${mtu}`);
  }
}

const pathsOf = async (agent) => (await agent.status()).path_mtus;

for (const family of [4, 6]) {
  const overhead = family === 4 ? 36 : 56;

  Deno.test(
    `TCP flows over an IPv${family} path of 1400 bytes that drops fragments`,
    options,
    async () => {
      await using sites = new Uplinks();
      narrow(sites, 1400);
      sites.filter("core", "fragments", NO_FRAGMENTS);
      await sites.startServer({}, family);
      const [a] = await Promise.all([
        sites.startHomed([uplink(1, family)], { udp_gso: true }),
        sites.startRouter("far", { family }),
      ]);
      await sites.connected();
      // A virtual link would pass joined datagrams on whole.
      sites.ip("a", "link set up1 gso_max_segs 1");
      for (const to of [RIGHT, RIGHT6]) {
        const { sum_received } = await sites.iperf(to, "--bytes", "8M");
        assert.ok(sum_received.bytes > 2e6);
        assert.match(sites.ip("left", `route get ${to}`), new RegExp(`mtu ${1400 - overhead}`));
      }
      assert.deepEqual(await pathsOf(a), [{ address: rloc("far", family), mtu: 1400 }]);
      assert.match((await a.cli("status")).stdout, /^path +\S+: MTU 1400$/m);
      assert.equal(await sites.ping("left", RIGHT, 1, "-M", "dont", "-s", "3000"), 1);
    },
  );

  Deno.test(
    `the IPv${family} path from a second uplink is learned, and IPv6 keeps its 1280 bytes`,
    options,
    async () => {
      await using sites = new Uplinks();
      const [, a] = await sites.startAll(family);
      narrow(sites, 1290);
      sites.cuts(1, family)["no carrier"][0]();
      await sites.connected();
      const gets = (to, size) =>
        sites.ping("left", to, 1, "-M", "do", "-W", "0.2", "-s", `${size}`);
      await eventually(async () => {
        await gets(RIGHT6, 1380);
        return /mtu 1280/.test(sites.ip("left", `route get ${RIGHT6}`));
      }, IN_TIME);
      assert.deepEqual(await pathsOf(a), [{ address: rloc("far", family), mtu: 1290 }]);
      // Only the kernel can fragment, and it notes an IPv6 path's MTU on the route that it prefers.
      if (family === 6) sites.cuts(1, family)["no carrier"][1]();
      await eventually(() => gets(RIGHT6, 1280 - 48), IN_TIME);
    },
  );
}

Deno.test("a learned MTU ages, and an absurd one is ignored", options, async () => {
  await using sites = new Uplinks();
  sites.sh("a", "echo 3 > /proc/sys/net/ipv4/route/mtu_expires");
  const [, a] = await sites.startAll(4);
  sites.filter("core", "fragments", NO_FRAGMENTS);
  const full = () => sites.ping("left", RIGHT, 1, "-M", "do", "-W", "0.3", "-s", "1436");
  const widen = () => sites.ip("core", `route delete ${rloc("far")}`);
  narrow(sites, 1400);
  assert.equal(await full(), 0);
  assert.equal((await pathsOf(a)).length, 1);
  widen();
  await eventually(async () => (await pathsOf(a)).length === 0, 6000);
  assert.equal(await full(), 1);

  sites.ip("core", `route add ${rloc("far")} dev br0 mtu lock 200`);
  assert.equal(await full(), 0);
  widen();
  assert.match(sites.ip("a", `route get ${rloc("far")}`), /mtu lock 552/);
  assert.deepEqual([await full(), await pathsOf(a)], [1, []]);
});

Deno.test("Map-Registers are cut to fit a path that drops fragments", options, async () => {
  await using sites = new Uplinks();
  sites.ip("core", `route add ${rloc("server")} dev br0 mtu lock 1000`);
  sites.filter("core", "fragments", NO_FRAGMENTS);
  const server = await sites.startServer();
  const database = Array.from(
    { length: 104 },
    (_, index) => ({ eid: `10.1.${index}.0/24`, locators: [{ address: uplink(1) }] }),
  );
  await sites.startHomed([uplink(1)], { database, link: { reliable: false } });
  await server.until((status) => status.server.registrations === database.length, 10_000);
});

Deno.test(
  "the MTU is that of the route, follows it, and is no dead uplink's",
  options,
  async () => {
    await using sites = new Uplinks();
    const onLo = "198.51.102.1";
    sites.ip("a", `address add ${onLo}/32 dev lo`);
    const start = (rlocs, more) =>
      sites.agent("a", { rloc: rlocs, resolvers: [{ address: rloc("server") }], ...more });
    const [single, both, fixed] = await Promise.all([
      start(onLo),
      start([uplink(1), uplink(2)]),
      start(uplink(1, 6), { mtu: 1450, resolvers: [] }),
    ]);
    const are = (...mtus) =>
      Promise.all(
        [single, both, fixed].map((each, i) => each.until(({ mtu }) => mtu === mtus[i], IN_TIME)),
      );
    await are(1500, 1500, 1450);
    sites.ip("a", "link set up1 mtu 1400", "link set up2 mtu 1300");
    await are(1400, 1400, 1450);
    sites.ip("a", `route replace ${sites.defaultRoute(1, 4)} mtu 1350`);
    await are(1350, 1350, 1450);
    sites.cuts(1, 4)["no carrier"][0]();
    await are(1300, 1300, 1450);
  },
);

Deno.test("a smaller tun.mtu is what the site's hosts are told", options, async () => {
  await using sites = new Uplinks();
  await sites.startAll(4, { tun: { mtu: 1300 } });
  for (const to of [RIGHT, RIGHT6]) {
    assert.equal(await sites.ping("left", to, 1, "-M", "do", "-W", "0.3", "-s", "1300"), 0);
    assert.match(sites.ip("left", `route get ${to}`), /mtu 1300/);
  }
});
