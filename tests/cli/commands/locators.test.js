import assert from "node:assert/strict";
import { decodeEcm } from "../../../src/wire/ecm.ts";
import { encodeMapReply } from "../../../src/wire/map-reply.ts";
import { Lab } from "../../support/lab.js";
import { lcaf, named, wrapped } from "../../support/lcaf.js";
import { mapRegister, SITE } from "../../support/registration.js";

Deno.test("the commands show a locator in an LCAF, and name a form that cannot be served", async () => {
  await using lab = new Lab();
  const { deliver } = await lab.traffic();
  const server = await lab.mapServer([], { sites: [SITE] });
  const records = [wrapped("10.1.0.0/16", named(lab.etr)), wrapped("10.2.0.0/16", lcaf(200, "ab"))];
  (await lab.udp(lab.stranger)).send(server, mapRegister(records));
  await server.until((status) => status.server.registrations === 2);
  const agent = await lab.daemon(lab.sidecar(lab.a, { proxy_etrs: [lab.etr] }));
  await deliver(agent, ["10.1.0.1", "10.2.0.1"]);
  for (
    const { stdout } of await Promise.all([
      agent.cli("cache"),
      server.cli("registrations"),
      lab.cli("lookup", "10.1.0.1", "--resolver", lab.server, "--source", lab.b),
      lab.cli("bulk", lab.server, "--source", lab.b),
    ])
  ) assert.ok(stdout.includes(`${lab.etr} "vm" (1/100)`), stdout);
  const { stdout } = await agent.cli("cache", "10.2.0.1");
  assert.match(stdout, /unusable: unknown LCAF type 200[^]*Proxy-ETR[^]*because +no locator has/);
  const { locators, forwarding } = JSON.parse(
    (await agent.cli("cache", "10.2.0.1", "--json")).stdout,
  );
  assert.deepEqual([locators[0].unusable, forwarding.action], [
    "unknown LCAF type 200",
    "proxy-etr",
  ]);
});

Deno.test("lookup takes a reply from another address", async () => {
  await using lab = new Lab();
  const [resolver, etr] = [await lab.udp(lab.server, 4342), await lab.udp(lab.etr)];
  resolver.listeners.add((bytes) => {
    const { request: { nonce }, replyPort } = decodeEcm(bytes);
    etr.send(
      lab.b,
      encodeMapReply({ nonce, records: [wrapped("10.1.0.0/16", lab.etr)] }),
      replyPort,
    );
  });
  const { stdout } = await lab.cli(
    "lookup",
    "10.1.0.1",
    "--resolver",
    lab.server,
    "--source",
    lab.b,
    "--json",
  );
  assert.equal(JSON.parse(stdout)[0].from, lab.etr);
});
