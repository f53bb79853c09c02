/** What is particular to lispers.net. pairings.test.js has what it shares with OOR. */

import assert from "node:assert/strict";
import { eventually } from "../support/lab.js";
import { lig, lispersMapServer, lispersXtr, WITH_LISPERS } from "../support/lispers.js";
import { entry, range } from "../support/messages.js";
import { inInstance, prefixesOf, RIGHT, RIGHT6, rloc, SITE_KEY, Sites } from "../support/sites.js";

const test = (name, run) =>
  Deno.test(name, WITH_LISPERS, async () => {
    await using sites = new Sites();
    await run(sites);
  });

/** The locators that `lig` prints. */
async function located(sites, name, eid, options) {
  const { stdout, stderr } = await lig(sites, name, eid, options).exited;
  assert.match(stdout, /Received map-reply/, stdout + stderr);
  return Array.from(stdout.matchAll(/RLOC: ([^,]+),/g), ([, address]) => address);
}

for (const [family, instance] of [[4, 0], [6, 0], [4, 7]]) {
  test(`lig asks our Map-Server and our sidecar, over IPv${family} in instance ${instance}`, async (sites) => {
    const mappings = prefixesOf("far").map((eid) =>
      entry(inInstance(instance, eid), rloc("far", family))
    );
    // Whichever way it asks, it names only its IPv4 address for the reply.
    const both = (name) => [rloc(name, 4), rloc(name, 6)];
    const server = await sites.agent("server", { rloc: both("server"), server: { mappings } });
    await sites.startSidecar({ rloc: both("sidecar"), xtr: { addresses: both("a") } }, family);
    const ask = (resolver, eid) => located(sites, "a", eid, { resolver, family, instance });
    assert.deepEqual(await ask("server", "203.0.113.1"), []);
    for (const resolver of ["server", "sidecar"]) {
      for (const eid of [RIGHT, RIGHT6]) {
        assert.deepEqual(await ask(resolver, eid), [rloc("far", family)]);
      }
    }
    await server.stop();
    assert.deepEqual(await ask("sidecar", RIGHT), [rloc("far", family)]);
  });
}

test("its Map-Server confirms 200 prefixes, and follows a restart with another database", async (sites) => {
  const server = await lispersMapServer(sites, { debug: false });
  const prefixes = range(200, (index) => `10.3.${index}.0/24`);
  const maps = (eid, ...locators) =>
    server.until(async () =>
      `${await located(sites, "b", eid).catch(() => "none")}` === `${locators}`
    );
  const far = await sites.startRouter("far", {
    prefixes,
    supervised: true,
    map_servers: [{ address: rloc("server"), key: SITE_KEY, proxy_reply: true }],
  });
  const confirmed = async () => (await far.query("registrations")).every(({ reason }) => !reason);
  await eventually(confirmed);
  await maps("10.3.199.1", rloc("far"));

  far.configure({
    database: [entry(prefixes[0], [rloc("far"), "192.0.2.21"]), entry(prefixes[1], rloc("far"))],
  });
  assert.equal((await far.cli("restart")).code, 0);
  await eventually(confirmed);
  await maps("10.3.0.1", rloc("far"), "192.0.2.21");
  await maps("10.3.199.1");
  await far.stop("SIGTERM");
  await maps("10.3.1.1");
});

test("its Map-Server merges the locators of two routers that have xTR-IDs", async (sites) => {
  await lispersMapServer(sites);
  await Promise.all(["a", "b"].map((name) =>
    sites.startRouter(name, {
      etr: { xtr_id: name.repeat(32) },
      map_servers: [{ address: rloc("server"), key: SITE_KEY, proxy_reply: true }],
    })
  ));
  await eventually(async () => (await located(sites, "sidecar", "10.1.0.2")).length === 2, 10_000);
});

test("our router reaches its ETR under a named locator, and both answer probes", async (sites) => {
  const server = await sites.startServer();
  const [xtr, ours] = await Promise.all([
    lispersXtr(sites, "far", prefixesOf("far"), {
      locatorName: "vm",
      mapServer: { "want-map-notify": true },
      parameters: { "rloc-probing": true },
    }),
    sites.startRouter("a"),
  ]);
  await server.until((status) => status.server.registrations === 4);
  await sites.connected();
  await xtr.until(() => /Received RLOC-probe reply from .*192\.0\.2\.11/.test(xtr.log("itr")));
  assert.equal(await sites.ping("left", RIGHT, 20), 20);
  assert.deepEqual((await ours.status()).locators_down, []);
});

test("over IPv6 RLOCs its ITR resolves through our sidecar, but sends IPv4 to the wrong port", async (sites) => {
  await sites.startServer({ mappings: [entry("10.2.0.0/24", rloc("far", 6))] }, 6);
  const capture = sites.spawn(
    sites.inside("far", "tcpdump", "-lni", "wan", "udp and not port 4342"),
  );
  await Promise.all([
    sites.startSidecar({}, 6),
    lispersXtr(sites, "a", prefixesOf("a"), { roles: ["itr"], family: 6, resolver: "sidecar" }),
  ]);
  await eventually(async () => {
    await sites.ping("left", RIGHT, 1, "-W", "0.3");
    return capture.stdout;
  });
  // That is 4341 with its bytes swapped.
  assert.match(capture.stdout, /> 2001:db8:ffff::20\.62736:/);
});
