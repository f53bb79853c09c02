/** What is for a site, or for a tenant, leaves by no other way. */

import assert from "node:assert/strict";
import { cacheDetail } from "../../../src/control/itr-queries.ts";
import { Protocol } from "../../../src/wire/ip.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { A, B, Domain, ETR, SERVER } from "../../support/domain.js";
import { Fabric, hosts, PROXY_ETR, SECOND_SERVER, subnets } from "../../support/fabric.js";
import { dataPacket, eid, entry, innerPacket, range } from "../../support/messages.js";

const [SUBNET, NEXT_SUBNET] = subnets(2);
const [HOST] = hosts(1);
const [OWN_SITE, INTERNET] = ["198.51.100.0/24", "203.0.113.1"];

/** Sends from the router's site for `duration`, and counts what the router hands to its kernel. */
function handedBack(fabric, router, destination, duration = 2000) {
  const counts = { native: 0, errors: 0 };
  router.onDeliver = (packet) => counts[packet[9] === Protocol.icmp ? "errors" : "native"]++;
  fabric.traffic(router, destination, duration);
  return counts;
}

const ABSENCES = {
  "its router has stopped": (_, far) => far.stop(),
  "its router has died": (fabric, far) => {
    far.kill();
    fabric.world.run(4 * MINUTE);
  },
  "the Map-Server has restarted": (fabric, far) => {
    far.kill();
    fabric.server.kill().start();
  },
};

const MAP_SERVERS = {
  "": {},
  ", under a static negative default": {
    mappings: [{ eid: "0.0.0.0/0", action: "natively-forward" }],
  },
};

for (const [why, vacate] of Object.entries(ABSENCES)) {
  for (const [where, server] of Object.entries(MAP_SERVERS)) {
    Deno.test(`a site's packets draw an ICMP error when ${why}${where}`, () => {
      for (const bulk of [false, true]) {
        const fabric = new Fabric(server);
        const far = fabric.router(ETR, [SUBNET]);
        const router = fabric.router(A, [OWN_SITE], { resolvers: [{ address: SERVER, bulk }] });
        assert.deepEqual(handedBack(fabric, router, INTERNET), { native: 10, errors: 0 });
        assert.deepEqual(fabric.traffic(router, HOST, 2000), { [ETR]: 10 });
        vacate(fabric, far);
        assert.equal(handedBack(fabric, router, HOST, 2 * MINUTE).native, 0);
        assert.deepEqual(handedBack(fabric, router, HOST), { native: 0, errors: 10 });
        assert.deepEqual(handedBack(fabric, router, INTERNET), { native: 10, errors: 0 });
        assert.ok(router.drops.unregistered >= 10);
        assert.match(cacheDetail(router.agent, eid(HOST)).forwarding.reason, /not registered/);
        fabric.server.kill();
        assert.equal(handedBack(fabric, router, HOST, 2 * MINUTE).native, 0, "nor in an outage");
        fabric.server.start();
        far.start();
        fabric.traffic(router, HOST, 10_000);
        assert.deepEqual(fabric.traffic(router, HOST, 2000), { [ETR]: 10 });
      }
    });
  }
}

Deno.test("an unregistered site is reached by a Proxy-ETR, a specific route, or native_in_outage", () => {
  const fabric = new Fabric();
  const proxied = fabric.router(A, [OWN_SITE], { proxy_etrs: [PROXY_ETR] });
  assert.deepEqual(fabric.traffic(proxied, HOST, 2000), { [PROXY_ETR]: 10 });
  const open = fabric.router(B, [OWN_SITE], { tun: { native_in_outage: true } });
  assert.deepEqual(handedBack(fabric, open, HOST), { native: 10, errors: 0 });
  const routed = fabric.router(ETR, [OWN_SITE]);
  routed.routes = [NEXT_SUBNET];
  assert.deepEqual(hosts(2).map((host) => handedBack(fabric, routed, host).native), [0, 10]);
});

Deno.test("the Internet is not taken for an unregistered site while the first resolver fails", () => {
  const fabric = new Fabric();
  fabric.mapServer(SECOND_SERVER);
  const resolvers = [SERVER, SECOND_SERVER].map((address) => ({ address, bulk: false }));
  const router = fabric.router(A, [OWN_SITE], { resolvers });
  assert.equal(handedBack(fabric, router, HOST).native, 0);
  fabric.server.kill();
  assert.deepEqual(handedBack(fabric, router, INTERNET, 6000), { native: 30, errors: 0 });
  assert.equal(handedBack(fabric, router, "10.1.200.1", 6000).native, 0);
});

Deno.test("a router that resolves through a sidecar tells the Internet from an unregistered site", () => {
  const fabric = new Fabric();
  fabric.sidecar(B, { xtr: { addresses: [A] }, peers: false });
  const router = fabric.router(A, [OWN_SITE], { resolvers: [{ address: B, bulk: false }] });
  assert.equal(handedBack(fabric, router, HOST).native, 0);
  assert.equal(handedBack(fabric, router, INTERNET, 16 * MINUTE).errors, 0);
  fabric.server.kill();
  assert.equal(handedBack(fabric, router, INTERNET, 20 * MINUTE).errors, 0);
  assert.equal(handedBack(fabric, router, HOST).native, 0);
});

const TENANT = {
  tun: { instances: [{ id: 7, interfaces: ["red"] }] },
  database: [entry(`[7]${OWN_SITE}`, A)],
  xtr: undefined,
};

Deno.test("no tenant's packet reaches a Proxy-ETR, be it through a peer that knows no tenants", () => {
  const mappings = [entry("[7]10.0.0.0/24", "2001:db8:ffff::1"), entry("[7]10.0.1.0/24", ETR)];
  for (const serverRuns of [true, false]) {
    const domain = new Domain(mappings);
    const proxyEtr = domain.world.station(PROXY_ETR);
    const resolvers = [{ address: SERVER }];
    domain.agent(B, { proxy_etrs: [PROXY_ETR], resolvers });
    const router = domain.agent(A, { ...TENANT, proxy_etrs: [PROXY_ETR] });
    domain.world.run(2000);
    if (!serverRuns) domain.server.kill();
    for (const _ of range(10)) {
      for (const packet of range(3, (index) => innerPacket(`10.0.${index}.1`))) {
        router.agent.itr.forwarder.fromSite(packet, 0, packet.length, false, 7);
      }
      domain.world.run(1000);
    }
    const ofTenant = ({ packets }) => packets.filter(({ bytes }) => bytes[6] === 7).length;
    assert.deepEqual([ofTenant(proxyEtr), ofTenant(domain.etr)], [0, 10]);
  }
});

Deno.test("a decapsulated packet with a source that no remote host can have is dropped", () => {
  const domain = new Domain();
  const database = [entry("10.9.0.0/24", A), entry("2001:db8:9::/64", A)];
  const router = domain.agent(A, { tun: {}, database });
  router.otherAddresses = ["10.9.0.1", "2001:db8:9::1"];
  const forged = {
    "10.9.0.2": [A, "10.9.0.1", "127.0.0.1", "224.0.0.1"],
    "2001:db8:9::2": ["2001:db8:9::1", "::1", "fe80::1"],
  };
  for (const [destination, sources] of Object.entries(forged)) {
    for (const source of sources) {
      domain.stranger.tunnel(router, dataPacket(destination, { source }));
    }
    // A host of the site's own prefix may have moved away.
    domain.stranger.tunnel(router, dataPacket(destination, { source: `${destination}2` }));
  }
  domain.world.run(10);
  assert.deepEqual([router.delivered.length, router.drops.martian_source], [2, 7]);
});
