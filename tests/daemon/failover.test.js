/** The main job, between real processes. */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, Lab } from "../support/lab.js";
import { entry, nth, range } from "../support/messages.js";

const COUNT = 1000;
const mappingsOf = (lab) => [
  ...range(COUNT - 2, (index) => entry(`${nth(index)}/24`, lab.etr)),
  entry("2001:db8::/32", lab.etr),
  entry("[7]10.0.0.0/8", lab.etr),
];
const DESTINATIONS = ["2001:db8::1", "[7]10.0.0.1", ...range(COUNT - 2, (index) => nth(index, 1))];

for (const io of ["batched", "portable"]) {
  Deno.test(`with the resolver stopped and one warm peer, a restarted agent loses nothing (${io} sockets)`, async () => {
    await using lab = new Lab();
    const { deliver, deliverAcross } = await lab.traffic();
    const server = await lab.mapServer(mappingsOf(lab));
    const config = (rloc) =>
      lab.sidecar(rloc, {
        io,
        resolvers: [{ address: lab.server }],
        peers: { ...lab.peers, ready_after: "1h" },
      });
    const [a, b] = await Promise.all([lab.a, lab.b].map((rloc) => lab.daemon(config(rloc))));
    await b.until(({ ready, cache }) => ready && cache.entries === COUNT);
    await server.stop("SIGTERM");
    await a.stop();
    await deliverAcross(a, DESTINATIONS, () => a.start());
    assert.equal((await a.until(({ ready, cache }) => ready && cache.entries === COUNT)).io, io);
    await b.stop();
    for (let first = 0; first < COUNT; first += 125) {
      assert.deepEqual(await deliver(a, DESTINATIONS.slice(first, first + 125)), new Set([lab.a]));
    }
  });
}

Deno.test("without any copy, a cold agent's packets go through its peer", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  const server = await lab.mapServer(mappingsOf(lab));
  const b = await lab.daemon(lab.sidecar(lab.b));
  await deliver(b, DESTINATIONS);
  await server.stop();
  await b.until(({ ready }) => ready);
  const a = await lab.daemon(lab.sidecar(lab.a, { bulk: { fetch: false } }));
  assert.deepEqual(await deliver(a, DESTINATIONS), new Set([lab.b]));
  await a.until(({ cache }) => cache.entries > COUNT * 0.9);
  assert.equal((await a.query("peers"))[0].redirected, COUNT);
});

Deno.test("an agent restarts and loses nothing for prefixes that only it had ever resolved", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  const server = await lab.mapServer(mappingsOf(lab));
  const [a, b] = await Promise.all(
    [lab.a, lab.b].map((rloc) =>
      lab.daemon(lab.sidecar(rloc, { peers: { ...lab.peers, ready_after: "1h" } }))
    ),
  );
  await b.until(({ recovery }) => recovery.sources[0]?.state === "following");
  await deliver(a, DESTINATIONS);
  assert.equal(
    (await b.until(({ cache }) => cache.entries === COUNT)).counters.map_requests_sent,
    0,
  );
  await Promise.all([server.stop(), a.stop()]);
  await a.start();
  await deliver(a, DESTINATIONS);
});

Deno.test("all agents are killed at once, and come back from their snapshots without loss", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  const server = await lab.mapServer(mappingsOf(lab));
  const config = (rloc) =>
    lab.sidecar(rloc, { state_dir: lab.path(rloc), cache: { snapshot_interval: "200ms" } });
  const agents = await Promise.all([lab.a, lab.b].map((rloc) => lab.daemon(config(rloc))));
  await deliver(agents[0], DESTINATIONS);
  const saved = (agent) =>
    Deno.readFileSync(lab.path(`${agent.address}/map-cache.snapshot`)).length > COUNT * 28;
  for (const agent of agents) {
    await agent.until(({ snapshot }) => existsSync(snapshot.path) && saved(agent));
  }
  await Promise.all([server, ...agents].map((each) => each.stop()));
  await Promise.all(agents.map((agent) => agent.start()));
  for (const agent of agents) await deliver(agent, DESTINATIONS);
  await server.start();
  for (const agent of agents) {
    // An idle mapping is not asked for, and the requests of the earlier packets may have lapsed.
    await eventually(async () => {
      if ((await agent.query("cache")).every(({ origin }) => origin !== "snapshot")) return true;
      await deliver(agent, DESTINATIONS);
    });
  }
});
