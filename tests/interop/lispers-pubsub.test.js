/** Publish/subscribe and refill's unasked replies, with lispers.net at either end. */

import assert from "node:assert/strict";
import { eventually } from "../support/lab.js";
import { lig, lispersMapServer, lispersXtr, WITH_LISPERS } from "../support/lispers.js";
import { entry } from "../support/messages.js";
import { prefixesOf, RIGHT, rloc, SITE_KEY, Sites } from "../support/sites.js";

const NEW_PLACE = "192.0.2.21";
const subscribers = [{ addresses: ["192.0.2.0/24"], key: "pubsub" }];

/**
 * The right site gets another locator, which the old one's router does not listen on. No ETR
 * solicits, since both are static mappings of the Map-Server.
 */
async function movingSite(sites, more) {
  const mappings = (locator) => [entry("10.1.0.0/24", rloc("a")), entry("10.2.0.0/24", locator)];
  const settings = (locator) => ({ server: { ...more, mappings: mappings(locator) } });
  const server = await sites.agent("server", settings(rloc("far")));
  const far = await sites.startRouter("far", { map_servers: [] });
  const move = async () => {
    await far.stop();
    sites.ip("far", `address add ${NEW_PLACE}/24 dev wan`);
    await sites.startRouter("far", { rloc: NEW_PLACE, map_servers: [] });
    await server.reload(settings(NEW_PLACE));
  };
  return { server, move };
}

Deno.test("its ITR subscribes at our Map-Server, and follows a move", WITH_LISPERS, async () => {
  await using sites = new Sites();
  const { server, move } = await movingSite(sites, { subscribers });
  await lispersXtr(sites, "a", prefixesOf("a"), { subscribe: ["10.2.0.0/16"] });
  await sites.connected();
  await move();
  await sites.connected();
  assert.equal(await sites.ping("left", RIGHT, 20), 20);
  assert.ok((await server.status()).counters.publications_sent > 0);
});

Deno.test(
  "its ITR subscribes through our sidecar, and is answered in an outage",
  WITH_LISPERS,
  async () => {
    await using sites = new Sites();
    const { server } = await movingSite(sites, { subscribers });
    const sidecar = await sites.startSidecar();
    const start = () =>
      lispersXtr(sites, "a", prefixesOf("a"), { resolver: "sidecar", subscribe: ["10.2.0.0/16"] });
    const xtr = await start();
    await sites.connected();
    assert.ok((await server.status()).server.subscriptions > 0);
    await sidecar.until(({ cache }) => cache.entries > 0);
    await Promise.all([server.stop(), xtr.stop()]);
    await start();
    await sites.connected();
    assert.equal(await sites.ping("left", RIGHT, 20), 20);
  },
);

Deno.test(
  "its ITR ignores SMRs, and follows a move through a sidecar that refills",
  WITH_LISPERS,
  async () => {
    await using sites = new Sites();
    const { move } = await movingSite(sites, { subscribers });
    await sites.startSidecar({
      xtr: { addresses: [rloc("a")], refill: true },
      resolvers: [{ address: rloc("server"), bulk: false, subscribe: true, key: "pubsub" }],
    });
    await lispersXtr(sites, "a", prefixesOf("a"), { resolver: "sidecar" });
    await sites.connected();
    await move();
    await sites.connected();
    assert.equal(await sites.ping("left", RIGHT, 20), 20);
  },
);

Deno.test("its lig subscribes at our Map-Server, and prints a change", WITH_LISPERS, async () => {
  await using sites = new Sites();
  const { move } = await movingSite(sites, { subscribers });
  const asking = lig(sites, "b", RIGHT, { subscribe: true });
  await eventually(() => asking.stdout.includes("Waiting for map-notify"));
  assert.match(asking.stdout, /RLOC: 192\.0\.2\.20/);
  await move();
  await eventually(() => asking.stdout.includes(`RLOC: ${NEW_PLACE}`));
});

Deno.test(
  "our sidecar subscribes at its Map-Server, and asks again when that publishes",
  WITH_LISPERS,
  async () => {
    await using sites = new Sites();
    await lispersMapServer(sites);
    const map_servers = [{
      address: rloc("server"),
      key: SITE_KEY,
      proxy_reply: true,
      reliable: false,
      merge: false,
    }];
    const far = await sites.startRouter("far", { map_servers });
    const sidecar = await sites.startSidecar({
      resolvers: [{ address: rloc("server"), bulk: false, subscribe: true, key: "unused" }],
    });
    await sidecar.until(({ resolvers }) => resolvers[0].subscriptions.state === "unsigned");
    await eventually(async () =>
      /RLOC: 192\.0\.2\.20/.test(
        (await lig(sites, "a", RIGHT, { resolver: "sidecar" }).exited).stdout,
      )
    );
    await far.reload({ database: [entry("10.2.0.0/24", NEW_PLACE)] });
    await eventually(async () =>
      (await sidecar.query("cache")).some(({ eid, locators }) =>
        eid === "10.2.0.0/24" && locators[0].address === NEW_PLACE
      )
    );
    assert.equal((await sidecar.status()).counters.smrs_received, 0);
  },
);
