/**
 * Breaks what each role depends on, and repairs it, in virtual time. The log, `status`, the metrics
 * and `doctor` must agree.
 */

import assert from "node:assert/strict";
import { BulkClient } from "../../src/session/bulk-client.ts";
import { ANY_FILTER, encodeFilter } from "../../src/wire/filter.ts";
import { CONTROL_PORT, DEFAULT_BULK_TYPE } from "../../src/wire/types.ts";
import { A, B, ETR, flat, SERVER, STRANGER, XTR } from "../support/domain.js";
import { dataPacket, ecm, entry, ip, nth, range } from "../support/messages.js";
import { Monitored } from "../support/monitored.js";
import { World } from "../support/world.js";

const site = (key = "site-secret", prefixes = ["10.1.0.0/16"]) => ({
  sites: [{ name: "site", key, prefixes }],
});
const mapServer = (world, server = {}) => world.agent({ rloc: SERVER, server });
const link = (more) => ({ map_servers: [{ address: SERVER, key: "site-secret", ...more }] });
const etr = (more) => ({ rloc: A, database: [entry("10.1.0.0/24", A)], ...link(more) });
const sidecar = (more) => ({
  rloc: A,
  xtr: { addresses: [XTR] },
  resolvers: [{ address: SERVER, bulk: false }],
  ...more,
});
/** It answers probes, or the sidecar would have another problem. */
const proxyEtr = (world) => world.agent({ rloc: ETR, xtr: { addresses: [A] } });
const peer = (rloc, more) => ({
  rloc,
  peers: { key: "peer key", multicast: false, static: [rloc === A ? B : A], ...more },
});
const monitored = (world, config) => new Monitored(world.agent(config));

/** Sends five packets a second to the agent, until the function that it returns is called. */
function trickle(world, from, destination) {
  const station = world.station(from);
  let [sent, sends] = [0, true];
  world.every(200, () => sends && station.tunnel(ip(A), dataPacket(destination(sent++))));
  return () => sends = false;
}

/** An ETR that has a session with its Map-Server. */
function inSession(world) {
  const server = mapServer(world, site());
  const a = monitored(world, etr());
  a.until(({ map_servers }) => map_servers[0].transport === "tcp");
  return { server, a };
}

const UNCONFIRMED = {
  code: "registration_unconfirmed",
  check: "map-server",
  severity: "error",
  comes: /does not confirm 10.1.0.0\/24/,
  goes: /no registration with .* is overdue/,
  secrets: ["secret", "typo"],
};
const dropping = (reason, severity) => ({
  code: `drop_${reason}`,
  check: "drops",
  severity,
  comes: new RegExp(`keeps dropping traffic \\(${reason}\\)`),
  goes: /no longer so: keeps dropping/,
});

/** `cause` breaks something. It returns the agent to ask, and a function that repairs it. */
function test(name, expected, cause) {
  Deno.test(`${name}: that is named everywhere, and clears`, async () => {
    const [agent, repair] = cause(new World());
    await agent.assertNamed(expected);
    repair();
    await agent.assertCleared(expected);
  });
}

test("an ETR starts with a wrong key", UNCONFIRMED, (world) => {
  mapServer(world, site());
  const a = monitored(world, etr({ key: "typo" }));
  world.until(() => UNCONFIRMED.comes.test(a.log), 4900);
  return [a, () => a.machine.reload(link())];
});

test("an ETR is reloaded to a wrong key over UDP", UNCONFIRMED, (world) => {
  const server = mapServer(world, site());
  const a = monitored(world, etr({ reliable: false }));
  world.until(() => server.status.server.registrations === 1);
  a.machine.reload(link({ reliable: false, key: "typo" }));
  return [a, () => a.machine.reload(link({ reliable: false }))];
});

test("an ETR has its key changed on the Map-Server", UNCONFIRMED, (world) => {
  const { server, a } = inSession(world);
  server.reload({ server: site("new") });
  return [a, () => a.machine.reload(link({ key: "new" }))];
});

test("an ETR loses its Map-Server", UNCONFIRMED, (world) => {
  const { server, a } = inSession(world);
  server.kill();
  return [a, () => server.start()];
});

test("an ETR has a prefix rejected", {
  ...UNCONFIRMED,
  code: "registration_rejected",
  comes: /rejects 10.1.0.0\/24/,
  goes: /no longer so: \S+ rejects 1 prefix$/m,
}, (world) => {
  const { server, a } = inSession(world);
  server.reload({ server: site(undefined, ["10.2.0.0/16"]) });
  return [a, () => server.reload({ server: site() })];
});

test("a Map-Server refuses a wrong key", {
  code: "server_refuses",
  check: "registrations",
  comes: /refused 10.1.0.0\/24/,
  goes: /no longer so: refuses 1 reg/,
}, (world) => {
  const server = monitored(world, { rloc: SERVER, server: site() });
  const a = world.agent(etr({ key: "typo" }));
  return [server, () => a.reload(link())];
});

test("a Map-Server loses its sibling", {
  code: "sibling_down",
  check: "sibling",
  comes: /sibling \S+ gives no copy/,
  goes: /no longer so: sibling/,
}, (world) => {
  const b = world.agent({ rloc: B, server: { siblings: [A] } });
  const a = monitored(world, { rloc: A, server: { siblings: [B] } });
  world.run(100);
  b.kill();
  return [a, () => b.start()];
});

test("an idle agent has a resolver that dies", {
  code: "resolver_down",
  check: "resolver",
  severity: "error",
  comes: /resolver \S+ does not answer/,
  goes: /answers again/,
}, (world) => {
  const server = mapServer(world);
  const a = monitored(world, sidecar());
  a.until(({ resolvers }) => resolvers[0].last_seen !== null);
  server.kill();
  return [a, () => server.start()];
});

test("an idle agent subscribes where it may not", {
  code: "subscription_failed",
  check: "subscribe",
  comes: /plain Map-Replies/,
  goes: /are active/,
}, (world) => {
  const server = mapServer(world);
  const resolvers = [{ address: SERVER, bulk: false, subscribe: true, key: "pubsub" }];
  const subscribers = [{ addresses: [A], key: "pubsub" }];
  return [
    monitored(world, sidecar({ resolvers })),
    () => server.reload({ server: { subscribers } }),
  ];
});

test("an idle agent loses its static peer", {
  code: "peer_down",
  check: "peer",
  comes: /peer \S+ is down/,
  goes: /peer \S+ is (ready|recovering)/,
}, (world) => {
  const a = monitored(world, peer(A, { dead_after: "3s" }));
  const b = world.agent(peer(B, { dead_after: "3s" }));
  a.until(({ peers }) => peers.recovering === 1);
  b.kill();
  return [a, () => b.start()];
});

test("an idle agent has a peer with another key", {
  code: "peer_wrong_key",
  check: "peer",
  comes: /signs with a wrong key/,
  goes: /no longer so: \S+ signs with/,
}, (world) => {
  const b = world.agent(peer(B, { key: "another key" }));
  return [monitored(world, peer(A)), () => b.reload(peer(B))];
});

test("an idle agent finds no peer", {
  code: "no_peer",
  check: "peer",
  comes: /no peer answers/,
  goes: /no longer so: no peer answers/,
}, (world) => {
  const peers = { key: "peer key" };
  return [monitored(world, { rloc: A, peers }), () => world.agent({ rloc: B, peers })];
});

test("a sidecar has no Proxy-ETR for its traffic", dropping("no_proxy_etr", "error"), (world) => {
  mapServer(world);
  proxyEtr(world);
  const a = monitored(world, sidecar());
  trickle(world, XTR, () => "172.16.0.1");
  return [a, () => a.machine.reload({ proxy_etrs: [ETR] })];
});

test("a sidecar gets packets from an unlisted xTR", dropping("untrusted_source"), (world) => {
  mapServer(world);
  proxyEtr(world);
  const a = monitored(world, sidecar({ proxy_etrs: [ETR] }));
  trickle(world, STRANGER, () => "172.16.0.1");
  a.until(({ problems }) => problems[0]?.message.includes(STRANGER));
  return [a, () => a.machine.reload({ xtr: { addresses: [STRANGER] } })];
});

test("a sidecar has too small a cache", {
  code: "cache_full",
  check: "cache",
  comes: /the map-cache is full/,
  goes: /no longer so: the map-cache/,
}, (world) => {
  mapServer(world, { mappings: flat(50) });
  const a = monitored(world, sidecar({ cache: { max_entries: 4 }, probing: { enabled: false } }));
  return [a, trickle(world, XTR, (index) => nth(index % 50, 1))];
});

test("a sidecar sends to a dead locator", {
  code: "locator_down",
  check: "probes",
  comes: /does not answer RLOC-probes/,
  goes: /locator \S+ answers again/,
}, (world) => {
  const database = [entry("10.1.0.0/24", ETR)];
  mapServer(world, { mappings: database });
  const a = monitored(world, sidecar());
  trickle(world, XTR, () => "10.1.0.1");
  return [a, () => world.agent({ rloc: ETR, database })];
});

Deno.test("a config by which no traffic can flow is a problem from the start", () => {
  const world = new World();
  mapServer(world);
  const a = monitored(world, sidecar({ xtr: { addresses: [] }, proxy_etrs: [ETR] }));
  assert.deepEqual(a.status.problems.map(({ code }) => code), ["config_warning"]);
  a.machine.reload({ xtr: { addresses: [XTR] } });
  assert.equal(a.status.healthy, true);
});

Deno.test("declined copies are no problem, but a stranger that keeps asking is named", () => {
  const world = new World();
  const server = monitored(world, { rloc: SERVER, server: { ...site(), bulk_allow: [] } });
  const a = monitored(world, sidecar());
  for (const _ of range(6)) {
    const client = new BulkClient(
      a.machine.agent.host,
      { type: DEFAULT_BULK_TYPE, timeout: 3000 },
      { address: ip(SERVER), port: CONTROL_PORT },
      () => {},
    );
    client.request([encodeFilter(ANY_FILTER)], () => client.close());
    world.run(1000);
  }
  const { drops, problems } = server.status;
  assert.deepEqual([drops.untrusted_source, problems], [6, []]);
  const stranger = world.station(STRANGER);
  world.every(200, () => stranger.send(ip(A), ecm(STRANGER, "10.0.0.1")));
  a.until(({ problems }) => problems.some(({ message }) => message.includes(STRANGER)));
});
