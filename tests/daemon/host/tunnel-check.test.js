/** Faults between two routers that RLOC-probes do not show. tests/support/sites.js has the topology. */

import assert from "node:assert/strict";
import { assertCleared, assertNamed } from "../../support/health.js";
import { HOST_NEEDS } from "../../support/host.js";
import { eventually } from "../../support/lab.js";
import { RIGHT, rloc, Sites } from "../../support/sites.js";

/** Makes `rule` the only one in the switch between the routers. */
function filter(sites, rule) {
  const chain = `chain c { type filter hook forward priority 0; ${rule}; }`;
  sites.sh("core", `nft 'flush ruleset; table bridge path { ${chain}; }'`);
}

/** Two routers under a trickle of pings. */
async function filtered(sites, family, rule) {
  await sites.startServer({}, family);
  const [a, far] = await Promise.all(
    ["a", "far"].map((name) => sites.startRouter(name, { family })),
  );
  await sites.connected();
  sites.spawn(sites.inside("left", "ping", "-q", "-i", "0.2", "-c", "600", RIGHT));
  filter(sites, rule);
  return { a, far };
}

const tunnelFault = (severity, words) => ({
  check: "tunnel",
  severity,
  comes: new RegExp(words),
  goes: new RegExp(`no longer so: .*${words}`),
});

Deno.test("both routers name a data port that is filtered between them", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a, far } = await filtered(sites, 4, `oifname "to-far" udp dport 4341 drop`);
  const faults = [
    [a, tunnelFault("error", `${rloc("far")} answers on its control port`)],
    [far, tunnelFault("warning", `${rloc("a")} reaches the control port here`)],
  ];
  await Promise.all(faults.map((each) => assertNamed(...each)));
  assert.equal(await sites.ping("left", RIGHT, 1, "-W", "0.3"), 0);
  sites.sh("core", "nft delete table bridge path");
  await Promise.all(faults.map((each) => assertCleared(...each)));
});

for (const [family, length] of [[4, "ip length > 1420"], [6, "ip6 length > 1380"]]) {
  Deno.test(
    `an IPv${family} black hole is measured, and the remedy works`,
    HOST_NEEDS,
    async () => {
      await using sites = new Sites();
      const { a } = await filtered(sites, family, `oifname "to-far" ${length} drop`);
      await assertNamed(a, tunnelFault("warning", `1420 bytes to ${rloc("far", family)}`));
      const large = () => sites.ping("left", RIGHT, 1, "-M", "want", "-W", "0.3", "-s", "1400");
      assert.deepEqual([await large(), await large()], [0, 0]);
      const [, mtu] = (await a.status()).problems[0].remedy.match(/set mtu = (\d+)/);
      await a.stop();
      // A virtual link would pass joined datagrams on whole.
      const mended = await sites.startRouter("a", { family, mtu: Number(mtu), udp_gso: false });
      await eventually(large);
      const { problems } = await mended.until(({ uptime }) => uptime > 10, 20_000);
      assert.deepEqual(problems, []);
    },
  );
}

Deno.test(
  "the check leaves from the service address that packets leave from",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    const service = rloc("service");
    sites.ip("a", `address add ${service}/24 dev wan`);
    await sites.startServer();
    const [a, far] = await Promise.all([
      sites.startRouter("a", { service_address: service, locators: ["service"] }),
      sites.startRouter("far"),
    ]);
    await sites.connected();
    sites.spawn(sites.inside("left", "ping", "-q", "-i", "0.2", "-c", "600", RIGHT));
    filter(sites, `ip saddr ${service} udp dport 4341 drop`);
    await Promise.all([
      assertNamed(a, tunnelFault("error", `${rloc("far")} answers on its control port`)),
      assertNamed(far, tunnelFault("warning", `${service} reaches the control port here`)),
    ]);
    filter(sites, `ip saddr ${rloc("a")} udp dport 4341 drop`);
    await Promise.all([a, far].map((each) => each.until(({ healthy }) => healthy)));
    assert.equal(await sites.ping("left", RIGHT, 5), 5);
  },
);
