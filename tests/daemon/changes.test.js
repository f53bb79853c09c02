/** Changes of the mapping system, between real processes. */

import assert from "node:assert/strict";
import { changesUnderTraffic } from "../support/changes.js";
import { eventually, Lab } from "../support/lab.js";
import { dataPacket, ecm, entry, repliesIn, summary } from "../support/messages.js";
import { needs } from "../support/needs.js";
import { rloc } from "../support/sites.js";

for (const bulk of [true, false]) {
  Deno.test(
    `a router's traffic outlasts a Map-Server restart, a move and a withdrawal, ${
      bulk ? "with" : "without"
    } +follow`,
    needs("root", "ip", "ping"),
    () =>
      changesUnderTraffic((sites) =>
        sites.startRouter("a", { resolvers: [{ address: rloc("server"), bulk }] })
      ),
  );
}

const SITES = [{ name: "site", key: "site", prefixes: ["10.0.0.0/8"] }];
const startEtr = (lab, servers) =>
  lab.daemon({
    rloc: lab.etr,
    database: [entry("10.1.0.0/24", lab.etr)],
    map_servers: servers.map((address) => ({ address, key: "site" })),
  });
const lookup = async (lab, server) => {
  const { stdout } = await lab.cli("lookup", "10.1.0.1", "--resolver", server.address, "--json");
  return JSON.stringify(JSON.parse(stdout));
};

Deno.test("a killed Map-Server answers from its file, and sets a damaged one aside", async () => {
  await using lab = new Lab();
  const server = await lab.daemon({
    rloc: lab.server,
    state_dir: "state",
    server: { sites: SITES },
  });
  const etr = await startEtr(lab, [lab.server]);
  await server.until(({ counters }) => counters.registration_snapshots_written > 0);
  await server.stop();
  await etr.stop();
  await server.start();
  assert.match(await lookup(lab, server), new RegExp(`"ttl":1,.*${lab.etr}`));
  assert.match(server.log, /loaded 1 registration /);

  await server.stop();
  const file = lab.path("state/registrations.snapshot");
  Deno.writeFileSync(file, Deno.readFileSync(file).with(30, 0xff));
  await server.start();
  const { snapshot, server: { registrations } } = await server.status();
  assert.deepEqual([/checksum.*set aside/.test(snapshot.problem), registrations], [true, 0]);
});

Deno.test("a Map-Server that starts empty answers from its sibling", async () => {
  await using lab = new Lab();
  const server = { sites: SITES, siblings: [lab.server, lab.c] };
  const sibling = await lab.daemon({ rloc: lab.c, server });
  await startEtr(lab, [lab.c]);
  await sibling.until((status) => status.server.registrations === 1);
  const fresh = await lab.daemon({ rloc: lab.server, server });
  assert.match(await lookup(lab, fresh), new RegExp(`10.1.0.0/24.*${lab.etr}`));
  assert.match((await fresh.cli("status")).stdout, new RegExp(`sibling +${lab.c}: copied`));
});

Deno.test("an xTR hears of a move that its agent slept through, and cache shows the standing", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([
    entry("10.1.0.0/24", lab.etr),
    entry("10.2.0.0/24", lab.etr),
  ]);
  const agent = await lab.daemon(lab.sidecar(lab.a, { state_dir: "state" }));
  const xtr = await lab.udp(lab.xtr, 4342);
  const heard = [];
  xtr.listeners.add((bytes) => heard.push({ bytes: bytes.slice() }));
  xtr.send(agent, ecm(lab.xtr, "10.1.0.1"));
  xtr.send(agent, dataPacket("10.2.0.1"), 4341);
  await agent.until(({ cache }) => cache.entries === 2);
  await agent.stop("SIGTERM");
  assert.deepEqual(repliesIn(heard.splice(0))[0].records.map(summary), [`10.1.0.0/24 ${lab.etr}`]);

  await server.reload({ server: { mappings: [entry("10.1.0.0/24", lab.c)] } });
  await agent.start();
  await eventually(() => heard.some(({ bytes }) => bytes[0] === 0x11));
  const { counters } = await agent.status();
  assert.deepEqual([counters.corrections, counters.xtr_smrs_sent > 0], [1, true]);
  assert.deepEqual((await agent.query("cache")).map(({ standing }) => standing), [
    "confirmed",
    "unconfirmed",
  ]);
  assert.match((await agent.cli("cache")).stdout, /STANDING[^]*10\.2\.0\.0\/24 .* unconfirmed/);
  assert.match((await agent.cli("cache", "10.2.0.1")).stdout, /^standing +unconfirmed: /m);
});
