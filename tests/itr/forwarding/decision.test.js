/** What `cache EID` says of a packet, beside what becomes of such packets. */

import assert from "node:assert/strict";
import { cacheDetail } from "../../../src/control/itr-queries.ts";
import { Protocol } from "../../../src/wire/ip.ts";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { A, B, C, Domain, ETR, OTHER_ETR, SERVER } from "../../support/domain.js";
import { eid, entry, innerPacket, range } from "../../support/messages.js";

const FLOWS = 32;
const PROXIES = ["192.0.2.31", "192.0.2.30"];
const SITE = { 0: "198.51.100.1", 7: "203.0.113.1" };

const MAPPINGS = [
  entry("10.0.0.0/24", ETR),
  entry("[7]10.0.0.0/24", OTHER_ETR),
  entry("2001:db8::/32", ETR),
  entry("10.0.1.0/24", [OTHER_ETR, ETR]),
  { eid: "10.0.2.0/24", locators: [{ address: ETR, priority: 2 }, { address: OTHER_ETR }] },
  { eid: "10.0.3.0/24", locators: [{ address: ETR, priority: 255 }] },
  entry("10.0.4.0/24", "2001:db8:ffff::1"),
  entry("10.0.5.0/24", A),
  { eid: "10.0.6.0/24", action: "drop" },
  { eid: "10.0.7.0/24", action: "drop-policy-denied" },
  { eid: "10.0.8.0/24", action: "send-map-request" },
  ...[0, 7, 8].map((id) => ({ eid: `[${id}]10.0.9.0/24`, action: "natively-forward" })),
  entry("169.254.0.0/24", ETR),
  entry("198.51.100.0/24", ETR),
];

const DATABASE = [entry("198.51.100.0/24", A), entry("[7]203.0.113.0/24", A)];

const AGENTS = {
  "a lone sidecar": { peers: false },
  "a sidecar with peers": {},
  "a sidecar with Proxy-ETRs": { peers: false, proxy_etrs: PROXIES },
  "a sidecar that registers": { peers: false, database: DATABASE },
  "a sidecar that registers one prefix in two instances": {
    peers: false,
    database: [entry("198.51.100.0/24", A), entry("[7]198.51.100.0/24", A)],
  },
  "a router": { peers: false, tun: {}, database: DATABASE },
  "a router with Proxy-ETRs": { peers: false, tun: {}, database: DATABASE, proxy_etrs: PROXIES },
  "an agent that takes no packets": { peers: false, xtr: undefined },
};

const DESTINATIONS = [
  ...range(11, (index) => `10.0.${index}.1`),
  ...["[7]10.0.0.1", "[7]10.0.9.1", "[8]10.0.9.1", "2001:db8::1"],
  ...["198.51.100.9", "[7]198.51.100.9", "[7]203.0.113.9"],
  ...["224.0.0.9", "255.255.255.255", "169.254.0.1", "169.254.1.1", "ff02::1", "fe80::1"],
];

/** Agent A holds every mapping, and can learn no more. */
function settled(config) {
  const domain = new Domain(MAPPINGS);
  const start = (rloc, more) => domain.agent(rloc, { resolvers: [{ address: SERVER }], ...more });
  if (config.peers !== false) { for (const rloc of [C, B]) start(rloc); }
  const agent = start(A, config);
  domain.world.run(2000);
  assert.equal(agent.cached.length, MAPPINGS.length);
  domain.server.kill();
  return { domain, agent };
}

/** Not the ICMP error that a dropped packet may draw. */
const isUdp = (packet) => packet[9] === Protocol.udp;

/** Sends packets by the way that they would come, and names their fate as the query would. */
function observe({ domain, agent }, destination) {
  const { instance, family } = eid(destination);
  const sent = domain.world.record(({ from, to, port }) =>
    port === DATA_PORT && from.equals(agent.address) && !to.equals(domain.xtr.address)
  );
  const isOwn = (prefix) => eid(prefix).covers(eid(destination));
  const local = agent.config.database?.some((each) => isOwn(each.eid));
  const fromSite = agent.config.tun && !local && instance in SITE;
  for (const port of range(FLOWS, (index) => 1000 + index)) {
    if (fromSite) {
      const source = family === 4 ? SITE[instance] : undefined;
      const packet = innerPacket(destination, { port, source });
      agent.agent.itr.forwarder.fromSite(packet, 0, packet.length);
    } else domain.send(agent, destination, { port });
  }
  domain.world.run(5);
  const to = [...new Set(sent.map((datagram) => `${datagram.to}`))].sort();
  const tunnel = PROXIES.includes(to[0]) ? "proxy-etr" : to[0] === B ? "redirect" : "encapsulate";
  const [action = "drop"] = Object.entries({
    [tunnel]: sent.length,
    [local ? "deliver" : "native"]: agent.delivered.filter(isUdp).length,
    hold: agent.status.cache.held_packets,
  }).find(([, count]) => count === FLOWS) ?? [];
  return { action, to };
}

const ask = ({ agent }, destination) => cacheDetail(agent.agent, eid(destination)).forwarding;

for (const [name, config] of Object.entries(AGENTS)) {
  Deno.test(`the query says what becomes of packets at ${name}`, () => {
    const [said, seen] = [{}, {}];
    for (const destination of DESTINATIONS) {
      const scene = settled(config);
      const { action, to } = ask(scene, destination);
      said[destination] = { action, to: to.toSorted() };
      seen[destination] = observe(scene, destination);
    }
    assert.deepEqual(said, seen);
  });
}

Deno.test("the query has a name for each fate, and keeps Proxy-ETRs in the config's order", () => {
  for (
    const [name, destination, action, to = []] of [
      ["a lone sidecar", "10.0.1.1", "encapsulate", [ETR, OTHER_ETR]],
      ["a lone sidecar", "10.0.10.1", "hold"],
      ["a lone sidecar", "10.0.6.1", "drop"],
      ["a sidecar with peers", "10.0.10.1", "redirect", [B, C]],
      ["a sidecar with Proxy-ETRs", "10.0.9.1", "proxy-etr", PROXIES],
      ["a router", "10.0.9.1", "native"],
      ["a router", "198.51.100.9", "deliver"],
    ]
  ) assert.deepEqual(ask(settled(AGENTS[name]), destination), { action, to }, name);
});

Deno.test("the query is no use of a mapping, and counts or resolves nothing", () => {
  const scene = settled({});
  const state = () => {
    const { counters, drops, cache } = structuredClone(scene.agent.status);
    return [counters, drops, cache, cacheDetail(scene.agent.agent, eid("10.0.0.1")).uses];
  };
  const before = state();
  for (const destination of DESTINATIONS) ask(scene, destination);
  assert.deepEqual(state(), before);
  observe(scene, "10.0.0.1");
  assert.equal(state().at(-1), FLOWS);
});
