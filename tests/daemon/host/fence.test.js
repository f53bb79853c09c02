/** A router fails closed. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import {
  connectedSites,
  counter,
  HOST_NEEDS,
  hostState,
  MODES,
  NON_LISP,
  pingOnce,
  routeLeftNatively,
} from "../../support/host.js";
import { ITR_AGENT } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { RIGHT, RIGHT6, rloc, Sites } from "../../support/sites.js";

const fence = (sites, { file }, ...words) =>
  sites.run(sites.inside("a", ...ITR_AGENT, "fence", "-c", file, ...words));

/** How many packets for the right site, from the left host and from the router, reach the core. */
async function leaks(sites) {
  const seen = [`ip daddr ${RIGHT}`, `ip6 daddr ${RIGHT6}`].map((each) =>
    counter(sites, "core", each)
  );
  await Promise.all(
    ["left", "a"].flatMap((from) =>
      [RIGHT, RIGHT6].map((to) => pingOnce(sites, from, to, "-W", "0.2"))
    ),
  );
  return seen.filter((read) => read() > 0).length;
}

for (const [mode, tun] of Object.entries(MODES)) {
  for (const signal of ["SIGTERM", "SIGKILL"]) {
    Deno.test(
      `${mode}: after ${signal}, only non-LISP traffic takes the default route`,
      HOST_NEEDS,
      async () => {
        await using sites = new Sites();
        routeLeftNatively(sites);
        const clean = hostState(sites, "a");
        const { a } = await connectedSites(sites, { tun, state_dir: "state" });
        await sites.connected(RIGHT6);
        assert.equal((await fence(sites, a, "--remove")).code, 1, "the agent runs");
        await a.cli("cache", "clear");
        await a.stop(signal);
        assert.equal(await leaks(sites), 0);
        assert.match(await pingOnce(sites, "left", RIGHT), /Unreachable/);
        for (const from of ["left", "a"]) assert.equal(await sites.ping(from, NON_LISP, 1), 1);

        // A rule of the operator's that comes later applies to all but the overlay.
        const viaB = counter(sites, "b", `ip daddr { ${NON_LISP}, ${RIGHT} }`);
        sites.ip(
          "a",
          `route add default via ${rloc("b")} table 9`,
          "route add 203.0.113.0/24 via 192.0.2.254",
          "rule add priority 5000 iif lan lookup 9",
        );
        for (const to of [NON_LISP, RIGHT]) await pingOnce(sites, "left", to, "-W", "0.2");
        assert.equal(viaB(), 1);
        sites.ip("a", "rule del priority 5000", "route flush table 9", "route del 203.0.113.0/24");

        sites.ip("a", `route add 10.2.0.0/24 via ${rloc("far")}`);
        assert.equal(await leaks(sites), 1, "a specific route is a way out");
        sites.ip("a", "route del 10.2.0.0/24");
        assert.equal((await fence(sites, a, "--remove")).code, 0);
        assert.equal(hostState(sites, "a"), clean);
      },
    );
  }

  Deno.test(
    `${mode}: after a boot, fence shuts the overlay until the agent starts`,
    HOST_NEEDS,
    async () => {
      await using sites = new Sites();
      const { a } = await connectedSites(sites, { tun, state_dir: "state" });
      await sites.connected(RIGHT6);
      await a.stop("SIGTERM");
      await fence(sites, a, "--remove");
      assert.equal(await leaks(sites), 2);
      for (let times = 0; times < 2; times++) {
        assert.match((await fence(sites, a)).stdout, /^fenced .*2 /);
      }
      assert.equal(await leaks(sites), 0);

      // The new rules take the place of the fence, though they have other priorities and tables.
      a.configure({ tun: { ...tun, priority: 5000, table: 5000 } });
      await a.start();
      assert.equal(await sites.ping("left", RIGHT, 1), 1);
      assert.doesNotMatch(hostState(sites, "a"), /4341[: ].*proto 14|table \d*4341/);
      assert.match((await fence(sites, a)).stdout, /an agent runs/);
    },
  );
}

for (
  const [what, tenants] of [["without tenants", []], ["with a tenant", [{
    id: 7,
    interfaces: ["red"],
  }]]]
) {
  Deno.test(
    `rules added without a priority while the fence stands come after the agent's, ${what}`,
    HOST_NEEDS,
    async () => {
      await using sites = new Sites();
      sites.ip(
        "a",
        "link add red type veth peer name red1",
        "rule add priority 20000 fwmark 7 lookup 9",
      );
      const tun = { ...MODES.declared, instances: tenants };
      const prefixes = tenants.map(() => "[7]10.9.0.0/24");
      const { a } = await connectedSites(sites, { tun, prefixes });
      await a.stop("SIGTERM");
      sites.ip(
        "a",
        "route add default via 192.0.2.254 table 9",
        "rule add from 10.1.0.0/24 lookup 9",
        "rule add not fwmark 5 iif lan ipproto tcp dport 80-90 lookup 10",
      );
      await a.start();
      assert.equal(await sites.ping("left", RIGHT, 3), 3);
      assert.deepEqual(
        sites.sh("a", "ip rule | grep -v -e 'proto 142' -e local").split("\n").slice(0, 3),
        [
          "19998:\tnot from all fwmark 0x5 iif lan ipproto tcp dport 80-90 lookup 10",
          "19999:\tfrom 10.1.0.0/24 lookup 9",
          "20000:\tfrom all fwmark 0x7 lookup 9",
        ],
      );
    },
  );
}

Deno.test("a declared overlay of everything is fenced for the site alone", HOST_NEEDS, async () => {
  await using sites = new Sites();
  routeLeftNatively(sites);
  const a = sites.prepare({
    rloc: rloc("a"),
    tun: { overlay: ["0.0.0.0/0"] },
    database: [entry("10.1.0.0/24", rloc("a"))],
  });
  assert.equal((await fence(sites, a)).code, 0);
  const reached = (from, to) => sites.ping(from, to, 1, "-W", "0.3");
  assert.deepEqual([
    await reached("left", NON_LISP),
    await reached("left", "192.0.2.254"),
    await reached("a", NON_LISP),
  ], [0, 1, 1]);
});

Deno.test("fence names what it lacks", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const a = sites.prepare({
    rloc: rloc("a"),
    tun: {},
    database: [entry("10.1.0.0/24", rloc("a"))],
  });
  assert.match((await fence(sites, a)).stdout, /nothing to fence.*tun\.overlay/);
  const words = ["setpriv", "--bounding-set=-net_admin", ...ITR_AGENT, "fence", "-c", a.file];
  const { code, stderr } = await sites.run(sites.inside("a", ...words));
  assert.deepEqual([code, /needs CAP_NET_ADMIN/.test(stderr)], [1, true]);
});
