/** How far non-LISP traffic depends on the agent. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import { counter, MODES, pingOnce } from "../../support/host.js";
import { eventually, sleep } from "../../support/lab.js";
import { entry, range } from "../../support/messages.js";
import {
  ELSEWHERE,
  MASQUERADE,
  NatSites,
  OUTSIDE,
  OUTSIDE6,
  ruleset,
  THIRD,
} from "../../support/nat-sites.js";
import { needs } from "../../support/needs.js";
import { LEFT, RIGHT, rloc } from "../../support/sites.js";

const NEEDS = needs("root", "ip", "ping", "nft");
const INTACT = { missing: 0, error: null };
const SCANNER = "10.1.0.3";

function masquerading() {
  const sites = new NatSites();
  sites.nft("a", ruleset({ snat: MASQUERADE }));
  sites.ip("left", `address add ${SCANNER}/24 dev br0`);
  return sites;
}

const spray = (sites, ...args) => sites.run(sites.script("left", "spray.js", SCANNER, ...args));

Deno.test(
  "with a declared overlay, the Internet needs neither the daemon nor nftables",
  NEEDS,
  async () => {
    await using sites = new NatSites();
    sites.ip("core", `route add 10.1.0.0/24 via ${rloc("a")}`);
    const { server, a } = await sites.startAll({ tun: MODES["declared"] });
    assert.deepEqual([await sites.ping("left", RIGHT, 1), sites.sh("a", "nft list tables")], [
      1,
      "",
    ]);
    sites.nft("a", ruleset({ snat: MASQUERADE }));
    await server.stop();
    a.process.signal("SIGSTOP");
    for (const to of [OUTSIDE, OUTSIDE6]) assert.equal(await sites.ping("left", to, 3), 3);
    assert.deepEqual(await (await sites.stream("left", THIRD))(), INTACT);
  },
);

Deno.test(
  "a running flow needs no daemon, and outlasts a flush of the ruleset",
  NEEDS,
  async () => {
    await using sites = new NatSites();
    sites.ip("core", `route add 10.1.0.0/24 via ${rloc("a")}`);
    const { a } = await sites.startAll();
    assert.equal(await sites.ping("left", OUTSIDE, 1), 1);
    a.process.signal("SIGSTOP");
    sites.sh("a", "nft flush ruleset");
    assert.equal(await sites.ping("left", OUTSIDE, 20), 20);
    const leaked = counter(sites, "core", `ip daddr ${RIGHT}`);
    const answer = sites.ping("left", RIGHT, 1);
    await sleep(300);
    a.process.signal("SIGCONT");
    assert.deepEqual([await answer, leaked()], [1, 0]);
  },
);

Deno.test("one host's scan in an outage costs another no new flow", NEEDS, async () => {
  await using sites = masquerading();
  const { server, a } = await sites.startAll({ tun: { native_in_outage: true } });
  await server.stop();
  assert.equal(await sites.ping("left", THIRD, 1, "-W", "8"), 1);
  await spray(sites, "100.65.0.0", 256, 4000, 10_000);
  for (const to of [OUTSIDE, ELSEWHERE]) assert.equal(await sites.burst("left", to, 5), 5);
  assert.deepEqual([sites.leaked, (await a.status()).counters.native >= 4000], [0, true]);
});

Deno.test("destinations between scattered sites all leave translated", NEEDS, async () => {
  await using sites = masquerading();
  const mappings = range(
    500,
    (index) => entry(`20.${index >> 4}.${(index & 15) << 4}.0/30`, rloc("far")),
  );
  await sites.startServer({ mappings });
  await sites.startRouter("a");
  const arrived = counter(sites, "core", `ip daddr 20.0.0.0/8 ip saddr ${rloc("a")} udp dport 9`);
  // A bridge would show the core each packet twice.
  sites.ip("core", "route add blackhole 20.0.0.0/8");
  await spray(sites, "20.0.0.9", 401, 5000, 2000);
  await eventually(() => arrived() >= 4990, 10_000);
  assert.equal(sites.leaked, 0);
});

for (const event of ["SIGKILL", "SIGTERM"]) {
  Deno.test(`packets that wait in the queue outlast the daemon's ${event}`, NEEDS, async () => {
    await using sites = masquerading();
    const { server, a } = await sites.startAll({ supervised: true });
    await a.covered();
    server.process.signal("SIGSTOP");
    const answers = Promise.all([sites.burst("left", OUTSIDE, 10), sites.burst("left", RIGHT, 10)]);
    await a.until(({ cache }) => cache.held_packets === 20);
    await a.replace(event);
    server.process.signal("SIGCONT");
    assert.deepEqual([await answers, sites.leaked], [[10, 10], 0]);
  });
}

Deno.test("packets that wait through an outage all leave when it ends", NEEDS, async () => {
  await using sites = masquerading();
  const { server, a } = await sites.startAll();
  server.process.signal("SIGSTOP");
  await pingOnce(sites, "left", THIRD, "-W", "0.1");
  await a.until(({ cache }) => cache.serving_stale);
  const answers = Promise.all([OUTSIDE, RIGHT].map((to) => sites.ping("left", to, 20)));
  await sleep(300);
  server.process.signal("SIGCONT");
  assert.deepEqual([await answers, sites.leaked], [[20, 20], 0]);
});

Deno.test("a port that is redirected needs no mapping", NEEDS, async () => {
  await using sites = new NatSites();
  sites.nft(
    "a",
    ruleset({ dnat: `iifname "lan" ip daddr 10.3.0.1 dnat ip to 192.0.2.254`, snat: MASQUERADE }),
  );
  await sites.startAll();
  assert.equal(await sites.ping("left", "10.3.0.1", 3), 3);
});

Deno.test("a site that leaves LISP is reached through NAT again", NEEDS, async () => {
  await using sites = masquerading();
  const server = await sites.startServer({ mappings: [entry("203.0.113.0/24", rloc("b"))] });
  const a = await sites.startRouter("a");
  const ping = sites.spawn(sites.inside("left", "ping", "-n", "-i", "0.05", "-c", "400", OUTSIDE));
  await a.until(({ counters }) => counters.encapsulated > 0);
  await server.reload({ server: { ...server.config.server, mappings: [] } });
  await a.cli("cache", "clear");
  await eventually(() => ping.stdout.includes("bytes from"), 10_000);
  assert.doesNotMatch(sites.ip("a", "route show table all"), /203\.0\.113/);
  assert.equal(sites.leaked, 0);
});

Deno.test("without the queue, the router says so, and still fails closed", NEEDS, async () => {
  await using sites = new NatSites();
  sites.ip("core", `route add 10.1.0.0/24 via ${rloc("a")}`);
  const holder = sites.spawn(
    sites.inside(
      "a",
      Deno.execPath(),
      "eval",
      `
    import { loadLibc } from "${import.meta.resolve("../../../src/io/linux/libc.ts")}";
    import { openQueues } from "${import.meta.resolve("../../../src/io/linux/netfilter/queue.ts")}";
    loadLibc(); openQueues([4341]); console.log("bound"); setTimeout(() => {}, 60_000);`,
    ),
    { cwd: import.meta.dirname },
  );
  await eventually(() => holder.stdout.includes("bound"));
  const { a } = await sites.startAll();
  const [{ code, remedy }] = (await a.status()).problems;
  assert.deepEqual([code, /tun\.overlay/.test(remedy)], ["no_packet_queue", true]);
  const leaked = counter(sites, "core", `ip daddr ${RIGHT}`);
  for (const to of [RIGHT, OUTSIDE]) assert.equal(await sites.ping("left", to, 3), 3);
  assert.deepEqual([await sites.ping("right", LEFT, 1), leaked()], [1, 0]);
});
