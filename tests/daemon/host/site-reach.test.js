/** What a router says of the way to its site. tests/support/tenants.js draws the topology. */

import assert from "node:assert/strict";
import { findingsOf } from "../../support/health.js";
import { connectedSites, HOST_NEEDS, sysctl } from "../../support/host.js";
import { eventually } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { LEFT, prefixesOf, rloc, Sites } from "../../support/sites.js";
import { TenantSites } from "../../support/tenants.js";

const IN_TIME = 10_000;

const said = ({ problems }) => problems.map(({ message }) => message).join("\n");
const says = (agent, pattern) => agent.until((status) => pattern.test(said(status)), IN_TIME);
const notes = (agent, pattern) =>
  eventually(async () => {
    const found = (await findingsOf(agent)).findings.filter(({ check }) => check === "routes");
    return pattern.test(found.map(({ result, message }) => `${result}: ${message}`).join());
  }, IN_TIME);
const arrives = (sites, from, to) => sites.ping(from, to, 1, "-W", "0.3");

Deno.test("a tenant's fault is named though another link has its network", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  const { a } = await sites.start();
  const forwarding = (value) => () => sysctl(sites, "a", { "ipv4/conf/red/forwarding": value });
  const ip = (where, ...commands) => () => sites.ip(where, ...commands);
  const unreached = (why) => new RegExp(`\\[7\\]10.0.0.0/24 cannot be reached: ${why}`);
  const faults = [
    [
      ip("red-left", "link set eth0 down"),
      unreached("red has no carrier"),
      ip(
        "red-left",
        "link set eth0 up",
        "route add default via 10.0.0.1",
      ),
    ],
    [
      ip("a", "address del 10.0.0.1/24 dev red"),
      unreached("there is no route"),
      ip("a", "address add 10.0.0.1/24 dev red noprefixroute"),
    ],
    [forwarding(0), /does not forward the site's IPv4/, forwarding(1)],
    [ip("a", "link set red down"), unreached("red is down"), () => {}],
  ];
  for (const [cut, words, mend] of faults) {
    await eventually(() => arrives(sites, "red-right", "10.0.0.2"));
    await says(a, /^$/);
    cut();
    assert.doesNotMatch(said(await says(a, words)), /\[8\]/);
    assert.equal(await arrives(sites, "red-right", "10.0.0.2"), 0);
    mend();
  }
});

Deno.test("a tenant that the main table knows nothing of is no problem", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  for (const link of ["red", "blue"]) {
    const address = `10.0.0.1/24 dev ${link}`;
    sites.ip("a", `address del ${address}`, `address add ${address} noprefixroute`);
  }
  sites.ip("red-left", "address add 10.0.9.2/32 dev lo");
  const own = ["[7]10.0.0.0/24", "[8]10.0.0.0/24", "[7]10.0.9.0/24"];
  const database = [...prefixesOf("a"), ...own, "[7]fd00::/64"].map((eid) => entry(eid, rloc("a")));
  const { a } = await sites.start({ database });
  await says(a, /^the site's \[7\]10.0.9.0\/24 cannot be reached: there is no route to it$/);
  sites.ip("a", "route add 10.0.9.0/24 via 10.0.0.2 dev red table 4349");
  await eventually(() => arrives(sites, "red-right", "10.0.9.2"));
  await says(a, /^$/);
  await a.stop();
  const early = (await findingsOf(a)).problems.filter(({ check }) => check === "site");
  assert.deepEqual(early, []);
});

Deno.test("routes that take some packets astray are noted", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites);
  const becomes = (pattern) => notes(a, pattern);
  await becomes(/^$/);

  sites.ip("a", "address del 10.1.0.11/24 dev lan", "address add 10.1.0.11/25 dev lan");
  await becomes(/^note: 10.1.0.128\/25 of the site's 10.1.0.0\/24 has no route/);
  sites.ip("a", "route add blackhole 10.1.0.0/24");
  await becomes(/^$/);

  sites.ip("a", "address del 10.1.0.11/25 dev lan", "route del blackhole 10.1.0.0/24");
  sites.ip("a", "address add 10.1.0.11/32 dev lan");
  await says(a, /^the site's 10.1.0.0\/24 cannot be reached/);
  sites.ip("a", "address add 10.1.0.11/24 dev lan");

  sites.ip("a", "link add old type veth", "address add 10.2.0.1/24 dev old", "link set old up");
  await becomes(/^note: 10.2.0.0\/24 is a network of this machine, and another LISP site's/);
  assert.equal(await arrives(sites, "right", LEFT), 0);
  sites.ip("a", "link del old");
  await becomes(/^$/);
});

Deno.test("a tenant's wrong netmask is noted", HOST_NEEDS, async () => {
  await using sites = new TenantSites();
  const { a } = await sites.start();
  const mask = (length) =>
    sites.ip("a", "address flush dev red to 10.0.0.0/8", `address add 10.0.0.1/${length} dev red`);
  await notes(a, /^$/);
  mask(8);
  await notes(a, /^note: the network 10.0.0.0\/8 of red is wider than its tenant's prefixes/);
  assert.equal(await arrives(sites, "red-left", "10.0.1.2"), 0);
  mask(31);
  await notes(a, /^note: 10.0.0.2\/31 of the site's \[7\]10.0.0.0\/24 has no route/);
  sites.ip("a", "route add blackhole 10.0.0.0/24 table 4349");
  await notes(a, /^$/);
  sites.ip("a", "route del blackhole 10.0.0.0/24 table 4349");
  mask(32);
  await says(a, /\[7\]10.0.0.0\/24 cannot be reached/);
});
