/**
 * Each role of each other implementation beside ours, over both families of RLOCs and in two
 * instances. tests/support/sites.js draws the topology.
 */

import assert from "node:assert/strict";
import { eventually, ITR_AGENT } from "../support/lab.js";
import { lispersMapServer, lispersXtr, WITH_LISPERS } from "../support/lispers.js";
import { oorMapServer, oorXtr, WITH_OOR } from "../support/oor.js";
import { LEFT, LEFT6, prefixesOf, RIGHT, RIGHT6, rloc, SITE_KEY, Sites } from "../support/sites.js";

/**
 * `link` is what our `[[map_servers]]` needs beyond an address and a key. `sends` says whether its
 * ITR gets a packet of one family to an RLOC of another; lispers.test.js shows where it cannot.
 */
const PEERS = {
  "lispers.net": {
    options: WITH_LISPERS,
    link: {},
    sends: (inner, outer) => inner === 6 || outer === 4,
    mapServer: (sites, { instance }) => lispersMapServer(sites, { instance }),
    xtr: (sites, name, { sidecar, ...underlay }) =>
      lispersXtr(sites, name, prefixesOf(name), {
        ...underlay,
        resolver: sidecar,
        proxyReply: false,
      }),
  },
  "OOR": {
    options: WITH_OOR,
    link: { algorithm: "sha1" },
    sends: () => true,
    mapServer: (sites, { instance }) => oorMapServer(sites, [], instance),
    xtr: (sites, name, more) =>
      oorXtr(sites, name, prefixesOf(name), { ...more, proxyReply: "off" }),
  },
};

const UNDERLAYS = {
  "IPv4 RLOCs": { family: 4, instance: 0 },
  "IPv6 RLOCs": { family: 6, instance: 0 },
  "instance 7": { family: 4, instance: 7 },
};

/** Our router, once its prefixes are confirmed. */
async function router(sites, name, underlay, link) {
  const address = rloc("server", underlay.family);
  const agent = await sites.startRouter(name, {
    ...underlay,
    map_servers: [{ address, key: SITE_KEY, ...link }],
    resolvers: [{ address }],
  });
  await eventually(async () => (await agent.query("registrations")).every(({ reason }) => !reason));
  return agent;
}

/** Whether the Map-Server, or an ETR through it, answers for `name`'s site with its locator. */
async function resolves(sites, name, { family, instance }) {
  const eids = prefixesOf(name).map((prefix) => prefix.replace(/0?\/\d+$/, "2"));
  const words = ["lookup", ...eids, "--resolver", rloc("server", family), "--json"];
  const { stdout } = await sites.run(
    sites.inside("b", ...ITR_AGENT, ...words, "--instance", `${instance}`),
  );
  return stdout.split(`"${rloc(name, family)}"`).length > eids.length;
}

/** The peers' ETRs take seconds to register, and whoever asks before is refused for a minute. */
const registered = (sites, name, underlay) =>
  eventually(() => resolves(sites, name, underlay), 15_000, 700);

/** Echo requests that a site's host has received. */
const echoesAt = (sites, site) =>
  sites.sh(site, "nstat -asz IcmpInEchos Icmp6InEchos").match(/\b\d+(?= +[\d.]+$)/gm)
    .reduce((sum, count) => sum + Number(count), 0);

/** One site reaches the other in both families of EIDs, as far as the peer at `peerSite` `sends`. */
async function assertConnected(sites, from, sends, peerSite) {
  const [other, ...hosts] = from === "left" ? ["right", RIGHT, RIGHT6] : ["left", LEFT, LEFT6];
  for (const to of hosts) {
    const answers = sends(to.includes(":") ? 6 : 4);
    if (!answers && peerSite === from) continue;
    const send = (count) => sites.ping(from, to, count, "-W", "0.5");
    const arrivals = async (count) => {
      const before = echoesAt(sites, other);
      const ping = ["ping", "-n", "-c", `${count}`, "-i", "0.01", "-W", "0.5", to];
      await sites.run(sites.inside(from, ...ping));
      return echoesAt(sites, other) - before;
    };
    const passed = answers ? send : arrivals;
    await eventually(() => passed(1), 10_000);
    assert.equal(await passed(20), 20);
  }
}

const PAIRINGS = {
  async "xTR, our Map-Server and router"(sites, peer, underlay, sends) {
    const server = await sites.startServer({}, underlay.family, underlay.instance);
    await Promise.all([peer.xtr(sites, "a", underlay), router(sites, "far", underlay)]);
    await server.until((status) => status.server.registrations === 4, 15_000);
    await assertConnected(sites, "right", sends, "left");
    // lispers.net drops a packet with the DF bit that is too big, and by default sends no ICMP error.
    const tcp = ["--time", "1", "--set-mss", "1300"];
    if (sends(4)) assert.ok((await sites.iperf(RIGHT, ...tcp)).sum_received.bytes > 0);
    assert.equal((await server.status()).server.refused, 0);
  },

  async "Map-Server and xTR, our router and lookup"(sites, peer, underlay, sends) {
    await peer.mapServer(sites, underlay);
    const [ours] = await Promise.all([
      router(sites, "a", underlay, peer.link),
      peer.xtr(sites, "far", underlay),
    ]);
    await registered(sites, "far", underlay);
    await assertConnected(sites, "left", sends, "right");
    assert.doesNotMatch(ours.log, /does not confirm/);
  },

  async "Map-Server and xTR, our sidecar through an outage"(sites, peer, underlay, sends) {
    const server = await peer.mapServer(sites, underlay);
    const start = () => peer.xtr(sites, "a", { ...underlay, sidecar: "sidecar" });
    const [xtr] = await Promise.all([
      start(),
      sites.startSidecar({}, underlay.family),
      router(sites, "far", underlay, peer.link),
    ]);
    await registered(sites, "a", underlay);
    await assertConnected(sites, "left", sends, "left");
    await Promise.all([server.stop(), xtr.stop()]);
    await start();
    await assertConnected(sites, "left", sends, "left");
  },
};

for (const [peerName, peer] of Object.entries(PEERS)) {
  for (const [underlayName, underlay] of Object.entries(UNDERLAYS)) {
    for (const [pairing, run] of Object.entries(PAIRINGS)) {
      Deno.test(`${peerName}, ${underlayName}: its ${pairing}`, peer.options, async () => {
        await using sites = new Sites();
        await run(sites, peer, underlay, (inner) => peer.sends(inner, underlay.family));
      });
    }
  }
}
