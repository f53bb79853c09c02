/** Open Overlay Router through faults and changes. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import { changesUnderTraffic } from "../support/changes.js";
import { eventually, ITR_AGENT, sleep } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { oorMapServer, oorXtr, WITH_OOR } from "../support/oor.js";
import {
  farMappings,
  RIGHT,
  RIGHT6,
  rloc,
  SITE_KEY,
  SITE_RANGES,
  Sites,
} from "../support/sites.js";

const options = WITH_OOR;
const LEFT = ["10.1.0.0/24", "2001:db8:1::/64"];
const COUNT = 200;

/** Our router at the right site, for its large range, which the Map-Server maps statically. */
const farRouter = (sites) => sites.startRouter("far", { prefixes: ["10.64.0.0/10"] });

Deno.test(
  "OOR's xTR loses nothing across a restart with our sidecar, even with the Map-Server down",
  options,
  async () => {
    await using sites = new Sites();
    const server = await oorMapServer(sites, farMappings(COUNT));
    const [agent] = await Promise.all([sites.startSidecar(), farRouter(sites)]);
    let xtr = await oorXtr(sites, "a", LEFT, { sidecar: "sidecar" });
    assert.equal(await sites.sweep(COUNT, 3), 3 * COUNT);
    await Promise.all([server.stop(), xtr.stop()]);
    xtr = await oorXtr(sites, "a", LEFT, { sidecar: "sidecar" });
    assert.equal(await sites.sweep(COUNT, 3), 3 * COUNT);
    await agent.stop();
    assert.equal(await sites.sweep(COUNT, 1), COUNT, "the xTR has its own cache back");
    await xtr.stop();
  },
);

Deno.test(
  "OOR's xTR keeps using a sidecar that answers its probes, and follows a move through it",
  options,
  async () => {
    await using sites = new Sites();
    const server = await sites.startServer();
    const [agent, far] = await Promise.all([sites.startSidecar(), sites.startRouter("far")]);
    await oorXtr(sites, "a", LEFT, { sidecar: "sidecar", probeInterval: 2 });
    await server.until((status) => status.server.registrations === 4);
    await sleep(7000);
    assert.equal(await sites.ping("left", RIGHT6, 3), 3);
    assert.equal(await sites.ping("left", RIGHT, 3), 3);

    sites.ip("far", "address add 192.0.2.21/24 dev wan");
    const moved = await sites.agent("far", {
      rloc: "192.0.2.21",
      tun: { name: "lisp1", routes: false },
      database: [entry("10.2.0.0/24", "192.0.2.21")],
    });
    await far.reload({ database: [entry("10.2.0.0/24", "192.0.2.21")] });
    await eventually(
      async () =>
        await sites.ping("left", RIGHT, 1) && (await moved.status()).counters.delivered > 0,
      10_000,
    );
    assert.equal((await agent.query("cache", RIGHT))[0].locators[0].address, "192.0.2.21");
  },
);

for (const bulk of [true, false]) {
  Deno.test(
    `traffic from OOR's xTR outlasts a Map-Server restart, a move and a withdrawal, ${
      bulk ? "with" : "without"
    } +follow`,
    options,
    () =>
      changesUnderTraffic(async (sites) => {
        // It forwards natively, so that what leaves LISP arrives too.
        sites.sh("sidecar", "echo 1 > /proc/sys/net/ipv4/ip_forward");
        const resolvers = [{ address: rloc("server"), bulk }];
        const agent = await sites.startSidecar({ tun: { routes: false }, resolvers });
        await oorXtr(sites, "a", LEFT, { sidecar: "sidecar" });
        return agent;
      }),
  );
}

for (const [proxyReply, proxy_reply] of [["on", false], ["off", false], ["off", true]]) {
  Deno.test(
    `OOR's xTRs register and resolve with our Map-Server, proxy replies ${proxyReply} there and ${proxy_reply} here`,
    options,
    async () => {
      await using sites = new Sites();
      const server = await sites.startServer({
        sites: [{ name: "both", key: SITE_KEY, prefixes: SITE_RANGES, proxy_reply }],
      });
      await oorXtr(sites, "a", LEFT, { proxyReply });
      await oorXtr(sites, "far", ["10.2.0.0/24", "2001:db8:2::/64"], { proxyReply });
      await server.until((status) => status.server.registrations === 4);
      for (const to of [RIGHT, RIGHT6]) {
        await sites.connected(to);
        assert.equal(await sites.ping("left", to, 20), 20);
      }
      const { counters, drops } = await server.status();
      assert.deepEqual([
        counters.map_requests_forwarded > 0,
        counters.map_registers_received,
        Object.values(drops).filter(Boolean),
      ], [proxyReply === "off" && !proxy_reply, 4, []]);
    },
  );
}

Deno.test("our router works with OOR's Map-Server and OOR's ETR", options, async () => {
  await using sites = new Sites();
  const server = await oorMapServer(sites);
  await oorXtr(sites, "far", ["10.2.0.0/24", "2001:db8:2::/64"], { proxyReply: "off" });
  const a = await sites.startRouter("a", { resolvers: [{ address: rloc("server") }] });
  await eventually(async () =>
    (await a.query("registrations")).every(({ reason }) => reason === null)
  );
  for (const to of [RIGHT, RIGHT6]) {
    await sites.connected(to);
    assert.equal(await sites.ping("left", to, 20), 20);
    assert.ok((await sites.iperf(to, "--time", "1")).sum_received.bytes > 1e6);
  }
  const cli = (...args) => sites.run(sites.inside("a", ...ITR_AGENT, ...args));
  assert.match(
    (await cli("lookup", RIGHT, "--resolver", rloc("server"))).stdout,
    /10\.2\.0\.0\/24 .*192\.0\.2\.20 \(etr\)/,
  );
  assert.match((await cli("doctor", "-c", a.file)).stdout, /^ok +resolver/m);
  assert.equal(server.code, undefined, "no request with several records has crashed it");
});

Deno.test("OOR's Map-Server ignores our default algorithm, and we say so", options, async () => {
  await using sites = new Sites();
  await oorMapServer(sites);
  const link = { address: rloc("server"), key: SITE_KEY };
  const a = await sites.startRouter("a", { map_servers: [link] });
  await eventually(() => a.log.includes('algorithm = "sha1"'));
  const doctor = await sites.run(sites.inside("a", ...ITR_AGENT, "doctor", "-c", a.file));
  const texts = [doctor, await a.cli("status"), await a.cli("registrations")];
  for (const { stdout } of texts) assert.match(stdout, /algorithm = "sha1"/);
  await a.reload({ map_servers: [{ ...link, algorithm: "sha1" }] });
  await a.until(({ map_servers: [{ unconfirmed }] }) => unconfirmed === 0);
});

Deno.test(
  "as stand-by on a lower-priority route, the agent carries outbound traffic while OOR is dead",
  options,
  async () => {
    await using sites = new Sites();
    await sites.startServer({ mappings: farMappings(COUNT) });
    const [standBy] = await Promise.all([
      sites.startRouter("b", { map_servers: [], resolvers: [{ address: rloc("server") }] }),
      farRouter(sites),
    ]);
    sites.ip(
      "a",
      "route add default via 10.1.0.12 table 200",
      "rule add priority 200 from 10.1.0.0/24 iif lan lookup 200",
    );
    const carried = async () => (await standBy.status()).counters.encapsulated;
    const xtr = await oorXtr(sites, "a", LEFT);
    assert.ok(await sites.sweep(COUNT, 3) > 0);
    assert.equal(await carried(), 0);
    await xtr.stop();
    assert.deepEqual([await sites.sweep(COUNT, 3), await carried()], [3 * COUNT, 3 * COUNT]);
    await oorXtr(sites, "a", LEFT);
    assert.ok(await sites.sweep(COUNT, 3) > 0);
    assert.equal(await carried(), 3 * COUNT);
  },
);
