/** A Map-Server restart, a move and a withdrawal, under traffic between real hosts. */

import assert from "node:assert/strict";
import { sleep } from "./lab.js";
import { entry, range } from "./messages.js";
import { rloc, SITE_KEY, Sites } from "./sites.js";

const COUNT = 50;
const PREFIXES = range(COUNT, (index) => `10.64.${index}.0/24`);
const NEW_PLACE = "192.0.2.21";

/** Six seconds of traffic, in which a change may cost two. */
const ROUNDS = 240;
const LEAST = COUNT * ROUNDS * 2 / 3;

/** `startSender(sites)` starts what sends for the left site, and returns its agent. */
export async function changesUnderTraffic(startSender) {
  await using sites = new Sites();
  const prefixes = ["10.0.0.0/8", "2001:db8::/40"];
  const server = await sites.startServer({ sites: [{ name: "all", key: SITE_KEY, prefixes }] });
  // Over UDP, the ETR stays away from a restarted Map-Server for up to a minute.
  const map_servers = [{ address: rloc("server"), key: SITE_KEY, reliable: false }];
  const far = await sites.startRouter("far", { prefixes: PREFIXES, map_servers });
  const agent = await startSender(sites);
  await server.until((status) => status.server.registrations >= COUNT);
  const during = async (change) => {
    const [arrived] = await Promise.all([sites.sweep(COUNT, ROUNDS), sleep(1500).then(change)]);
    return arrived;
  };
  const allArrive = async (when) => assert.equal(await sites.sweep(COUNT, 4), 4 * COUNT, when);
  await allArrive("at first");

  const acrossRestart = await during(async () => {
    await server.stop();
    await server.start();
    await sites.ping("left", "10.64.200.1", 1, "-W", "0.2");
  });
  assert.equal(acrossRestart, COUNT * ROUNDS, "across the restart");

  sites.ip("far", `address add ${NEW_PLACE}/24 dev wan`);
  const moved = await sites.agent("far", {
    rloc: NEW_PLACE,
    tun: { name: "lisp1", routes: false },
    map_servers,
  });
  const acrossMove = await during(async () => {
    await moved.reload({ database: PREFIXES.map((eid) => entry(eid, NEW_PLACE)) });
    await far.reload({ database: [entry("10.2.0.0/24", rloc("far"))] });
  });
  assert.ok(acrossMove >= LEAST, `${acrossMove} arrived across the move`);
  await allArrive("after the move");

  // Their site is only unregistered then, so it takes a specific route to reach them without LISP.
  for (const name of ["a", "sidecar"]) sites.ip(name, `route add 10.64.0.0/10 via ${rloc("far")}`);
  const acrossWithdrawal = await during(async () => {
    await moved.reload({ database: [] });
  });
  assert.ok(acrossWithdrawal >= LEAST, `${acrossWithdrawal} arrived across the withdrawal`);
  const { counters: before } = await agent.status();
  await allArrive("after the withdrawal");
  assert.equal((await agent.status()).counters.encapsulated, before.encapsulated);
}
