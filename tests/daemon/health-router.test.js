/** Problems of a router's host, in network namespaces. Log, `status` and `doctor` must agree. */

import assert from "node:assert/strict";
import { assertCleared, assertNamed } from "../support/health.js";
import { connectedSites, HOST_NEEDS } from "../support/host.js";
import { RIGHT, rloc, SITE_KEY, Sites } from "../support/sites.js";

Deno.test("a router names a site that it cannot reach, and stays ready", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites, { family: 4 });
  assert.deepEqual((await a.status()).problems, []);
  for (
    const [why, where, cut, repair] of [
      ["lan has no carrier", "left", "link set to-a down", "link set to-a up"],
      ["there is no route to it", "a", "route del 10.1.0.0/24", "route add 10.1.0.0/24 dev lan"],
    ]
  ) {
    const [comes, goes] = ["", "no longer so: .*"].map((start) =>
      new RegExp(`${start}reached: ${why}`)
    );
    const expected = { check: "site", severity: "error", comes, goes };
    sites.ip(where, cut);
    await assertNamed(a, expected);
    assert.equal((await a.status()).ready, true);
    sites.ip(where, repair);
    await assertCleared(a, expected);
  }
});

Deno.test("a router names a foreign route in its table", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites);
  const expected = { check: "table", comes: /route to 10.2.0.0\/16/, goes: /no longer so: table/ };
  sites.ip("a", "route add blackhole 10.2.0.0/16 table 4341");
  await assertNamed(a, expected);
  sites.ip("a", "route delete blackhole 10.2.0.0/16 table 4341");
  await assertCleared(a, expected);
});

Deno.test("an agent whose RLOC is on lo names a link that flaps", HOST_NEEDS, async () => {
  await using sites = new Sites();
  sites.ip("a", "address add 198.51.100.1/32 dev lo");
  const a = await sites.agent("a", { rloc: "198.51.100.1", server: {} });
  const expected = {
    check: "link",
    comes: /carrier of lan keeps/,
    goes: /no longer so: the carrier/,
  };
  const flap = () => sites.ip("left", "link set to-a down", "link set to-a up");
  const timer = setInterval(flap, 200);
  await assertNamed(a, expected).finally(() => clearInterval(timer));
  await assertCleared(a, expected);
});

Deno.test("a router names a site whose locators do not lead to it", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites);
  const { database } = a.config;
  for (const locator of [{ address: "192.0.2.111" }, { address: a.address, priority: 255 }]) {
    await a.reload({ database: database.map((each) => ({ ...each, locators: [locator] })) });
    const { problems } = await a.until(({ healthy }) => !healthy);
    assert.deepEqual(problems.map(({ check }) => check), ["database"]);
    await a.reload({ database });
    await a.until(({ healthy }) => healthy);
  }
});

Deno.test(
  "a router names a sender that its decapsulation filter shuts out",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    const server = await sites.startServer({ membership: true });
    const map_servers = [{ address: rloc("server"), key: SITE_KEY, membership: true }];
    const [far] = await Promise.all([
      sites.startRouter("far", { map_servers, etr: { decapsulation_filter: true } }),
      // It registers nothing, so it is no member.
      sites.startRouter("a", { map_servers: [] }),
    ]);
    await server.until((status) => status.server.registrations >= 2);
    const ping = sites.spawn(sites.inside("left", "ping", "-q", "-i", "0.2", "-c", "300", RIGHT));
    const comes = new RegExp(`\\(not_member\\): .*, as with ${rloc("a")}`);
    const expected = { check: "drops", comes, goes: /no longer so: keeps dropping/ };
    await assertNamed(far, expected);
    await ping.stop();
    await assertCleared(far, expected);
  },
);
