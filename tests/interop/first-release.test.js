/** One domain with agents of the first release, which is taken from the repository's history. */

import assert from "node:assert/strict";
import { Lab } from "../support/lab.js";
import { entry, nth, range } from "../support/messages.js";
import { hasRelease, oldDaemon } from "../support/releases.js";

const RELEASE = "8a9114b";
const COUNT = 200;
const DESTINATIONS = range(COUNT, (index) => nth(index, 1));

const options = { ignore: !hasRelease(RELEASE) };

const startOld = (lab, config) => oldDaemon(lab, RELEASE, config);
const startNew = (lab, config) => lab.daemon(config);

for (const warmOne of ["old", "new"]) {
  Deno.test(
    `an old and a new agent copy, follow and redirect, the ${warmOne} one being warm`,
    options,
    async () => {
      await using lab = new Lab();
      const [startWarm, startCold] = warmOne === "old"
        ? [startOld, startNew]
        : [startNew, startOld];
      const { deliver } = await lab.traffic();
      const server = await lab.mapServer(
        range(COUNT, (index) => entry(`${nth(index)}/24`, lab.etr)),
      );
      const warm = await startWarm(lab, lab.sidecar(lab.b));
      await deliver(warm, DESTINATIONS.slice(0, COUNT / 2));
      const cold = await startCold(lab, lab.sidecar(lab.a));
      await cold.until(({ recovery, cache }) =>
        recovery.sources[0]?.state === "following" && cache.entries === COUNT / 2
      );
      await deliver(warm, DESTINATIONS);
      await cold.until(({ cache }) => cache.entries === COUNT);
      for (const { ttl } of await cold.query("cache")) {
        assert.ok(ttl > 1430 && ttl <= 1440, `${ttl}`);
      }

      await Promise.all([server.stop(), cold.stop()]);
      cold.configure({ bulk: { fetch: false } });
      await cold.start();
      assert.deepEqual(await deliver(cold, DESTINATIONS), new Set([lab.b]));
    },
  );
}

Deno.test(
  "an old agent and an old ETR work with a new Map-Server, and a new agent with an old one",
  options,
  async () => {
    await using lab = new Lab();
    const { deliver } = await lab.traffic();
    const sites = [{ name: "site", key: "site", prefixes: ["10.0.0.0/8"] }];
    for (const [startServer, startOther] of [[startNew, startOld], [startOld, startNew]]) {
      const server = await startServer(
        lab,
        { rloc: lab.server, server: { sites, bulk_allow: [lab.a] } },
      );
      const etr = await startOther(lab, {
        rloc: lab.etr,
        database: [entry("10.0.0.0/16", lab.etr)],
        map_servers: [{ address: lab.server, key: "site" }],
      });
      await server.until((status) => status.server.sessions === 1);
      const agent = await startOther(
        lab,
        lab.sidecar(lab.a, { resolvers: [{ address: lab.server }] }),
      );
      await agent.until(({ recovery }) => recovery.sources[0]?.state === "copied");
      assert.deepEqual(await deliver(agent, DESTINATIONS), new Set([lab.a]));
      await Promise.all([server, etr, agent].map((each) => each.stop()));
    }
  },
);

Deno.test(
  "old peers that die or freeze cost no redirect, and drop no packet of an agent with a service address",
  options,
  async () => {
    await using lab = new Lab();
    // The remaining peer must answer its probes in time, or no peer is left to redirect to.
    lab.raisePriority();
    const { lostAcross } = await lab.traffic();
    await lab.mapServer(range(2000, (index) => entry(`${nth(index)}/24`, lab.etr)));
    const peers = await Promise.all(
      [lab.b, lab.c].map((rloc) =>
        startOld(lab, lab.sidecar(rloc, { resolvers: [{ address: lab.server }] }))
      ),
    );
    const a = await lab.daemon(
      lab.sidecar(lab.a, {
        resolvers: [],
        bulk: { fetch: false },
        service_address: `${lab.net}.100`,
      }),
    );
    const fresh = range(2000, (index) => nth(index, 1));
    for (const signal of ["SIGSTOP", "SIGKILL"]) {
      await a.until(({ peers }) => peers.ready === 2);
      assert.equal(await lostAcross(a, fresh, () => peers[0].process.signal(signal)), 0);
      peers[0].process.signal("SIGCONT");
    }
    const { counters, drops } = await peers[1].status();
    assert.ok(counters.relayed > 100 && (await a.status()).counters.redirects_recalled > 0);
    // The old peer refuses our attempts to share what the xTR holds, and those back off.
    const { malformed_message: refused, ...others } = drops;
    assert.ok(refused < 12, `${refused} attempts`);
    assert.deepEqual(Object.entries(others).filter(([, count]) => count > 0), []);
  },
);

Deno.test(
  "an ETR's restart keeps its registration at an old Map-Server",
  options,
  async () => {
    await using lab = new Lab();
    const sites = [{ name: "site", key: "site", prefixes: ["10.0.0.0/8"] }];
    const server = await startOld(lab, { rloc: lab.server, server: { sites } });
    const config = {
      rloc: lab.etr,
      database: [entry("10.0.0.0/16", lab.etr)],
      map_servers: [{ address: lab.server, key: "site" }],
    };
    const etr = await lab.daemon(config, { supervised: true });
    await server.until(({ counters }) => counters.reliable_registrations_received === 1);
    assert.equal((await etr.cli("restart")).code, 0);
    const status = await server.until(({ counters }) =>
      counters.reliable_registrations_received === 2
    );
    assert.deepEqual([status.server.registrations, status.server.sessions], [1, 1]);
    assert.match((await server.cli("status")).stdout, /^state +ready/);
  },
);
