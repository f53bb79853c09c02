/** A site's key gives power over that site alone. */

import assert from "node:assert/strict";
import { registrationRows } from "../../src/control/queries.ts";
import { Key } from "../../src/wire/auth.ts";
import { decodeEcm } from "../../src/wire/ecm.ts";
import { encodeMapReply } from "../../src/wire/map-reply.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { MessageType } from "../../src/wire/types.ts";
import { A, ETR, OTHER_ETR, SERVER, STRANGER, XTR } from "../support/domain.js";
import { Fabric, hosts, PROXY_ETR, SITE, subnets } from "../support/fabric.js";
import { inherit } from "../support/hand-over.js";
import { ecm, entry, record, summary, typeOf } from "../support/messages.js";
import { MappingSystem, mapRegister, SITE as SITE_OF_KEY } from "../support/registration.js";

const [SUBNET, NEXT_SUBNET] = subnets(2);
const [HOST, NEXT_HOST] = hosts(2);
const THIRD = "192.0.2.22";

for (const terms of [{}, { allowed_locators: [ETR], proxy_reply: false }]) {
  Deno.test(`an ETR cannot answer for another site: ${JSON.stringify(terms)}`, () => {
    const fabric = new Fabric({
      sites: [
        { name: "greedy", key: "site key", prefixes: [SUBNET], ...terms },
        { name: "other", key: "site", prefixes: [NEXT_SUBNET] },
      ],
    });
    const { etr, server } = fabric;
    etr.onMessage = ({ bytes }) => {
      if (typeOf({ bytes }) !== MessageType.ecm) return;
      const { nonce, itrRlocs: [to] } = decodeEcm(bytes).request;
      etr.send(to, encodeMapReply({ nonce, records: [record("10.0.0.0/8", STRANGER, 1440)] }));
    };
    etr.send(server, mapRegister([record(SUBNET, ETR)], { proxyReply: false, wantNotify: false }));
    fabric.plainEtr(OTHER_ETR, [NEXT_SUBNET]);
    const a = fabric.sidecar(A);
    fabric.traffic(a, HOST, 1000);
    assert.deepEqual(fabric.traffic(a, NEXT_HOST, 2000), { [OTHER_ETR]: 10 });
    assert.deepEqual([a.cached.toSorted(), fabric.stranger.packets], [[SUBNET, NEXT_SUBNET], []]);
  });
}

Deno.test("a reload that sets allowed_locators ends the forwarding of requests at once", () => {
  const system = new MappingSystem({}, { proxy_reply: false });
  system.register([record(SUBNET, ETR)], { proxyReply: false });
  assert.equal(system.ask(system.server, HOST).length, 0);
  system.reconfigure({}, { proxy_reply: false, allowed_locators: [ETR] });
  assert.equal(system.ask(system.server, HOST).length, 1);
});

/** An ETR that only registers, so that it sees neither packets nor probes. */
function registering(fabric, database, rloc = THIRD) {
  const map_servers = [{ address: SERVER, key: "site" }];
  const etr = fabric.world.agent({ rloc, database, map_servers });
  fabric.world.run(300);
  return etr;
}

const MOVES = {
  "a new locator": (_, etr) => etr.reload({ database: [entry(SUBNET, OTHER_ETR)] }),
  "a more-specific elsewhere": (fabric) =>
    registering(fabric, [entry(`${HOST}/32`, OTHER_ETR)], "192.0.2.23"),
  "another ETR, after the first has stopped": (fabric, etr) => {
    etr.stop();
    fabric.world.run(10_000);
    registering(fabric, [entry(SUBNET, OTHER_ETR)], "192.0.2.23");
  },
};

for (const [name, move] of Object.entries(MOVES)) {
  for (const succession of [undefined, { planned: true }, { planned: false }]) {
    const after = succession ? succession.planned ? ", after a hand-over" : ", after a crash" : "";
    Deno.test(`an idle ITR that the Map-Server has answered hears of ${name}${after}`, () => {
      const fabric = new Fabric();
      for (const each of [ETR, OTHER_ETR]) fabric.plainEtr(each, []);
      const etr = registering(fabric, [entry(SUBNET, ETR)]);
      const xtr = fabric.plainXtr(fabric.sidecar(A, { probing: { enabled: false } }));
      fabric.traffic(xtr, HOST, 1000);
      assert.deepEqual(fabric.traffic(xtr, HOST, 1000), { [ETR]: 5 });
      if (succession) fabric.server.succeed(succession);
      fabric.world.run(MINUTE);
      move(fabric, etr);
      fabric.world.run(1000);
      assert.deepEqual(fabric.traffic(xtr, HOST, 1000), { [OTHER_ETR]: 5 });
    });
  }
}

Deno.test("the Map-Server repeats an SMR once, and only to an ITR that has not asked again", () => {
  const fabric = new Fabric();
  const { world, server, xtr, stranger } = fabric;
  const etr = registering(fabric, [entry(SUBNET, ETR)]);
  const smrs = [XTR, STRANGER, A].map((each) => fabric.requestsOfKind("smr", each));
  for (const from of [xtr, stranger]) fabric.ask(server, HOST, {}, { from });
  stranger.send(server, ecm(A, HOST));
  world.run(10);
  etr.reload({ database: [entry(SUBNET, OTHER_ETR)] });
  world.run(1000);
  fabric.ask(server, HOST);
  world.run(5 * MINUTE);
  assert.deepEqual(smrs.map((all) => all.map(({ eid }) => eid)), [[SUBNET], [SUBNET, SUBNET], []]);
});

Deno.test("an ETR's restart and a mistyped site draw no SMR, since the ITRs' mapping is good", () => {
  const mappings = [entry("0.0.0.0/0", PROXY_ETR)];
  const fabric = new Fabric({ mappings });
  const { world, server } = fabric;
  const etr = registering(fabric, [entry(SUBNET, ETR)]);
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.ask(server, HOST);
  etr.stop();
  world.run(5000);
  etr.start();
  for (const prefix of [SITE, "10.10.0.0/16", SITE]) {
    server.reload({
      server: { mappings, sites: [{ name: "site", key: "site", prefixes: [prefix] }] },
    });
    world.run(5000);
  }
  assert.deepEqual(smrs, []);
});

Deno.test("an SMR names the more-specific that has changed, once, and each time", () => {
  const fabric = new Fabric();
  registering(fabric, [entry(SITE, ETR)]);
  const etr = registering(fabric, [entry(SUBNET, ETR)], "192.0.2.23");
  const smrs = fabric.requestsOfKind("smr", XTR);
  for (const host of [HOST, NEXT_HOST]) fabric.ask(fabric.server, host);
  for (const locator of [OTHER_ETR, ETR]) {
    etr.reload({ database: [entry(SUBNET, locator)] });
    fabric.world.run(1000);
    assert.deepEqual(smrs.splice(0).map(({ eid }) => eid), [SUBNET]);
    fabric.world.run(MINUTE);
    smrs.length = 0;
  }
});

for (const restarts of [false, true]) {
  const when = restarts ? "before the covering prefix has registered again" : "at once";
  Deno.test(`an ITR hears of a more-specific under another ETR's proxy reply, ${when}`, () => {
    const fabric = new Fabric({}, { state_dir: "state" });
    fabric.plainEtr(ETR, [SITE]);
    const smrs = fabric.requestsOfKind("smr", XTR);
    fabric.ask(fabric.server, HOST);
    if (restarts) fabric.server.stop().start();
    fabric.world.run(1000);
    registering(fabric, [entry(NEXT_SUBNET, OTHER_ETR)]);
    fabric.world.run(1000);
    assert.deepEqual(smrs.map(({ eid }) => eid), [NEXT_SUBNET]);
  });
}

Deno.test("the Map-Server leaves the SMRs for a host to an ETR that has asked for proxy replies", () => {
  const fabric = new Fabric();
  const etr = fabric.plainEtr(ETR, [`${HOST}/32`]);
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.ask(fabric.server, HOST);
  etr.holds([]);
  fabric.plainEtr(OTHER_ETR, [`${HOST}/32`]);
  fabric.world.run(5000);
  assert.deepEqual(smrs, []);
});

Deno.test("a covering prefix that is the first to register again draws no SMR", () => {
  const fabric = new Fabric();
  const etr = registering(fabric, [entry(SUBNET, ETR)]);
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.ask(fabric.server, HOST);
  etr.stop();
  fabric.world.run(1000);
  registering(fabric, [entry(SITE, OTHER_ETR)], "192.0.2.23");
  fabric.world.run(5000);
  assert.deepEqual(smrs, []);
});

Deno.test("an ITR hears of a move that was made while the Map-Server was stopped", () => {
  const fabric = new Fabric();
  const { server, world } = fabric;
  server.kill().reload({ state_dir: "state" });
  server.start();
  const etr = registering(fabric, [entry(SUBNET, ETR)]);
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.ask(server, HOST);
  server.stop().start();
  world.run(MINUTE);
  assert.deepEqual(smrs, []);
  server.stop();
  etr.reload({ database: [entry(SUBNET, OTHER_ETR)] });
  server.start();
  world.run(MINUTE);
  assert.deepEqual(smrs.map(({ eid }) => eid), [SUBNET, SUBNET]);
});

Deno.test("version-1 requesters open whole, and are written in the documented layout", () => {
  const fixture = Deno.readFileSync(new URL("../fixtures/requesters-v1.bin", import.meta.url));
  const fabric = new Fabric();
  const { server, world } = fabric;
  server.kill().reload({ state_dir: "state" });
  server.disk = { "requesters.snapshot": fixture };
  server.start().save();
  const entries = (bytes) => bytes.subarray(20, -8).toHex();
  assert.equal(entries(server.disk["requesters.snapshot"]), entries(fixture));
  assert.match(entries(fixture), /^1800010a010000.{8}000000010001c000020a0000$/);
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.plainEtr(OTHER_ETR, [SUBNET]);
  world.run(1000);
  assert.deepEqual(smrs.map(({ eid }) => eid), [SUBNET]);
});

Deno.test("the ITRs in a hand-over of format 1 are solicited", () => {
  const fabric = new Fabric();
  const next = fabric.mapServer("192.0.2.2");
  const bytes = Deno.readFileSync(new URL("../fixtures/hand-over-v1-server.bin", import.meta.url));
  inherit(next.agent, [bytes]).start();
  const smrs = fabric.requestsOfKind("smr", XTR);
  fabric.plainEtr(OTHER_ETR, [SUBNET], { servers: [next.address] });
  fabric.world.run(1000);
  assert.deepEqual(smrs.map(({ eid }) => eid), [SUBNET, "198.51.100.1/32"]);
});

const registered = ({ server }) =>
  [...registrationRows(server.agent)].filter(({ state }) => state !== "refused")
    .map(({ eid }) => eid);

const REKEYINGS = {
  "a reload": (server, changes) => server.reload(changes),
  "a restart": (server, changes) => server.succeed({ planned: true, changes }),
  "a reload and a crash": (server, changes) => {
    server.reload(changes);
    server.succeed();
  },
};

for (const [how, apply] of Object.entries(REKEYINGS)) {
  Deno.test(`what a key has registered for a week times out when ${how} replaces that key`, () => {
    const other = { name: "other", key: SITE_OF_KEY.key, prefixes: ["172.16.0.0/12"] };
    const system = new MappingSystem({ sites: [SITE_OF_KEY, other] });
    const records = [SUBNET, "172.16.0.0/12"].map((each) => record(each, ETR, 7 * 1440));
    system.register(records, { useTtl: true });
    system.world.run(10 * MINUTE);
    apply(system.server, { server: { sites: [{ ...SITE_OF_KEY, key: "new" }, other] } });
    system.world.run(3 * MINUTE - 1000);
    assert.deepEqual(registered(system), [SUBNET, "172.16.0.0/12"]);
    system.world.run(2000);
    assert.deepEqual(registered(system), ["172.16.0.0/12"]);
  });
}

Deno.test("in a rotation, what the new key has registered keeps its time", () => {
  const system = new MappingSystem({}, { accept_keys: [{ key: "new" }] });
  system.register([record(SUBNET, ETR, 1440)], { useTtl: true });
  system.register([record(NEXT_SUBNET, ETR, 1440)], { useTtl: true, key: new Key("new") });
  system.reconfigure({}, { key: "new" });
  system.world.run(10 * MINUTE);
  assert.deepEqual(registered(system), [NEXT_SUBNET]);
});

Deno.test("a refresh that differs only in the proxy bit does not take a moved prefix back", () => {
  const system = new MappingSystem();
  system.register([record(SUBNET, ETR)]);
  system.register([record(SUBNET, OTHER_ETR)], {}, system.world.station(OTHER_ETR));
  system.world.run(MINUTE);
  system.register([record(SUBNET, ETR)], { proxyReply: false });
  assert.equal(summary(system.ask(system.server, HOST)[0].records[0]), `${SUBNET} ${OTHER_ETR}`);
});
