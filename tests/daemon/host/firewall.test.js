/** config/firewall.nft, as it is shipped. Its names are those of the left site in tests/support/sites.js. */

import assert from "node:assert/strict";
import { eventually, ROOT } from "../../support/lab.js";
import { ELSEWHERE, NatSites, OUTSIDE, OUTSIDE6 } from "../../support/nat-sites.js";
import { needs } from "../../support/needs.js";
import { LEFT, LEFT6, RIGHT, RIGHT6, rloc } from "../../support/sites.js";

const NEEDS = needs("root", "ip", "ping", "nft", "socat");
const FILE = `${ROOT}/config/firewall.nft`;

for (const family of [4, 6]) {
  Deno.test(`the shipped firewall lets a domain work, over IPv${family} RLOCs`, NEEDS, async () => {
    await using sites = new NatSites();
    for (const name of ["a", "a", "b", "server"]) sites.sh(name, `nft -f ${FILE}`);
    const left = { family, locators: ["a", "b"], peers: { key: "peer key", ready_after: "0" } };
    const server = await sites.startServer({}, family);
    const [a] = await Promise.all([
      sites.startRouter("a", left),
      sites.startRouter("far", { family }),
      sites.serve("core", ELSEWHERE),
      sites.serve("left", LEFT),
    ]);
    await server.until((status) => status.server.registrations === 4);
    for (const to of [LEFT, LEFT6]) assert.equal(await sites.ping("right", to, 1), 1);
    for (const to of [RIGHT, RIGHT6, OUTSIDE, OUTSIDE6]) {
      assert.equal(await sites.ping("left", to, 1), 1);
    }
    for (const [from, to] of [["right", LEFT], ["left", ELSEWHERE]]) {
      assert.deepEqual(await (await sites.stream(from, to))(), { missing: 0, error: null });
    }
    assert.equal(sites.leaked, 0);

    const b = await sites.startRouter("b", left);
    await b.until(({ cache, peers, counters, map_servers }) =>
      peers.ready === 1 && cache.entries >= 2 && counters.bulk_records_received > 0 &&
      map_servers[0].transport === "tcp"
    );
    const { multicast_last_seen, host_problems } = await a.status();
    assert.notEqual(multicast_last_seen, null);
    assert.deepEqual(host_problems.filter(({ check }) => check === "nat"), []);
  });
}

Deno.test("the shipped firewall keeps the rest out", NEEDS, async () => {
  await using sites = new NatSites();
  await Promise.all([sites.serve("a", rloc("a"), rloc("a", 6)), sites.serve("left", LEFT, LEFT6)]);
  sites.ip(
    "core",
    `route add ${LEFT} via ${rloc("a")}`,
    `route add ${LEFT6} via ${rloc("a", 6)}`,
    "address add 10.1.0.99 dev lo",
    "address add 2001:db8:1::99 dev lo",
  );
  sites.nft(
    "a",
    `table inet watch { counter forged {}; chain seen { type filter hook input priority -10;
      ip saddr 10.1.0.99 counter name forged; ip6 saddr 2001:db8:1::99 counter name forged; }; }`,
  );
  const reached = async () => {
    const connects = async (address) => {
      const target = `TCP:${address.includes(":") ? `[${address}]` : address}:7000`;
      const words = ["socat", "-u", "/dev/null", `${target},connect-timeout=0.5`];
      return (await sites.run(sites.inside("core", ...words))).code === 0;
    };
    const forges = async (source, family) => {
      sites.sh("a", "nft reset counters");
      await sites.ping("core", rloc("a", family), 1, "-W", "0.1", "-I", source);
      return !sites.sh("a", "nft list counter inet watch forged").includes("packets 0");
    };
    return [
      ...await Promise.all([rloc("a"), rloc("a", 6), LEFT, LEFT6].map(connects)),
      await forges("10.1.0.99", 4),
      await forges("2001:db8:1::99", 6),
    ];
  };
  await eventually(async () => (await reached()).every(Boolean), 10_000);
  sites.sh("a", `nft -f ${FILE}`);
  assert.deepEqual(await reached(), Array(6).fill(false));
});
