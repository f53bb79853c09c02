/** What the Map-Server knows after a restart. */

import assert from "node:assert/strict";
import { registrationRows } from "../../src/control/queries.ts";
import { concat } from "../../src/wire/bytes.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { ETR, OTHER_ETR, SERVER } from "../support/domain.js";
import { Fabric, hosts, SECOND_SERVER, SITE, subnets } from "../support/fabric.js";

const [SUBNET, NEXT_SUBNET] = subnets(2);
const [HOST, NEXT_HOST] = hosts(2);
const STATE = { state_dir: "state" };
const rows = ({ agent }) =>
  [...registrationRows(agent)].map(({ eid, peer, state }) => `${eid} ${peer} ${state}`);

Deno.test("saved registrations answer for a minute at a time, until their ETRs return or time out", () => {
  const fabric = new Fabric({}, STATE);
  fabric.plainEtr(ETR, [SUBNET], { proxyReply: false });
  fabric.router(OTHER_ETR, [NEXT_SUBNET]);
  fabric.server.save();
  fabric.server.kill();
  fabric.world.taps.push(({ from }) => `${from}` !== OTHER_ETR);
  fabric.world.run(10 * MINUTE);
  fabric.server.start();
  const answers = () => [HOST, NEXT_HOST].map((host) => fabric.answer(fabric.server, host, 10));
  assert.deepEqual(answers(), [`${SUBNET} ${ETR} for 1`, `${NEXT_SUBNET} ${OTHER_ETR} for 1`]);
  fabric.world.run(MINUTE);
  assert.deepEqual(rows(fabric.server), [
    `${SUBNET} ${ETR} registered`,
    `${NEXT_SUBNET} ${OTHER_ETR} held`,
  ]);
  fabric.world.run(2 * MINUTE + 500);
  assert.deepEqual(answers(), [`${SUBNET} ${ETR} for 1440`, `${NEXT_SUBNET} for 1`]);
});

Deno.test("a move still stands after a restart, whichever ETR returns first", () => {
  const fabric = new Fabric({}, STATE);
  const etrs = [ETR, OTHER_ETR].map((each) => fabric.plainEtr(each, [SUBNET]));
  fabric.server.stop().start();
  for (const etr of etrs.toReversed()) {
    etr.register();
    fabric.world.run(10);
    assert.match(fabric.answer(fabric.server, HOST), new RegExp(`^${SUBNET} ${OTHER_ETR} for`));
  }
});

Deno.test("a saved registration is not merged with a live one until its own ETR returns", () => {
  const fabric = new Fabric({}, STATE);
  const terms = { merge: true, proxyReply: false };
  const etrs = [ETR, OTHER_ETR].map((each) => fabric.plainEtr(each, [SUBNET], terms));
  fabric.server.stop().start();
  const answers = etrs.map((etr) => {
    etr.register();
    fabric.world.run(10);
    return fabric.answer(fabric.server, HOST);
  });
  assert.deepEqual(answers, [`${SUBNET} ${ETR} for 1`, `${SUBNET} ${ETR} ${OTHER_ETR} for 1440`]);
});

Deno.test("saved registrations are checked against today's sites", () => {
  const site = { name: "site", key: "site", prefixes: [SITE] };
  const changes = {
    "no site has this prefix": { prefixes: ["10.2.0.0/16"] },
    "changed sites": { name: "other" },
    "takes no more-specifics": { accept_more_specifics: false },
    "allowed_locators": { allowed_locators: [OTHER_ETR] },
  };
  for (const [why, change] of Object.entries(changes)) {
    const fabric = new Fabric({}, STATE);
    fabric.plainEtr(ETR, [SUBNET]);
    fabric.server.stop().reload({ server: { sites: [{ ...site, ...change }] } });
    fabric.server.start();
    assert.deepEqual(rows(fabric.server), [`${SUBNET} ${ETR} refused`]);
    assert.match(fabric.server.logged("registration_refused")[0], new RegExp(why));
  }
});

const LOSSES = {
  "a crash of the Map-Server": (fabric, withdraw) => {
    fabric.server.save();
    withdraw();
    fabric.world.run(10);
    fabric.server.kill().start();
  },
  "a restart of its ETR": (_, withdraw, etr) => {
    etr.kill();
    withdraw();
    etr.start();
  },
};

for (const [when, lose] of Object.entries(LOSSES)) {
  Deno.test(`a prefix whose withdrawal is lost in ${when} goes once the new session omits it`, () => {
    const fabric = new Fabric({}, STATE);
    const etr = fabric.router(ETR, [SUBNET]);
    fabric.world.run(MINUTE);
    etr.holds([SUBNET, NEXT_SUBNET]);
    fabric.router(OTHER_ETR, ["10.1.9.0/24"]).kill();
    lose(fabric, () => etr.holds([SUBNET]), etr);
    fabric.world.run(4000);
    assert.deepEqual(rows(fabric.server), [
      `${SUBNET} ${ETR} registered`,
      `10.1.9.0/24 ${OTHER_ETR} held`,
    ]);
  });
}

Deno.test("over UDP, a saved prefix goes once those that came with it have come again", () => {
  const fabric = new Fabric({}, STATE);
  const etr = fabric.plainEtr(ETR, subnets(3));
  fabric.server.stop().start().succeed();
  for (const record of etr.database.slice(0, 2)) {
    etr.register([record]);
    fabric.world.run(2000);
    assert.equal(rows(fabric.server).length, 3);
  }
  fabric.world.run(2000);
  assert.deepEqual(rows(fabric.server), subnets(2).map((each) => `${each} ${ETR} registered`));
});

Deno.test("a saved prefix stays if its ETR registers it apart, or has only sent a change", () => {
  for (const apart of [true, false]) {
    const fabric = new Fabric({}, STATE);
    const etr = fabric.plainEtr(ETR, [SUBNET, NEXT_SUBNET]);
    const [, next] = etr.database;
    fabric.world.run(20_000);
    if (apart) etr.register([next]);
    fabric.world.run(10);
    fabric.server.stop().start();
    etr.register([apart ? next : { ...next, ttl: 5 }]);
    fabric.world.run(30_000);
    assert.equal(fabric.answer(fabric.server, HOST), `${SUBNET} ${ETR} for 1`);
  }
});

Deno.test("a saved registration is not loaded once its TTL, or a day, has passed", () => {
  const HOUR = 60 * MINUTE;
  for (
    const [ttl, age, kept] of [
      [1440, 23 * HOUR, 1],
      [1440, 25 * HOUR, 0],
      [0xffffffff, 365 * 24 * HOUR, 0],
      [1, 10 * MINUTE, 1],
      [1, HOUR, 0],
    ]
  ) {
    const fabric = new Fabric({}, STATE);
    fabric.plainEtr(ETR, [SUBNET], { ttl }).kill();
    const [file] = fabric.server.agent.files;
    const bytes = file.encode(fabric.server.agent.host.wallTime() - age).reduce(concat);
    fabric.server.kill().disk = { [file.name]: bytes };
    assert.equal(rows(fabric.server.start()).length, kept, `${ttl} minutes, after ${age} ms`);
  }
});

Deno.test("the file is written again while nothing changes, so that its age is that of the outage", () => {
  const fabric = new Fabric({}, STATE);
  const [file] = fabric.server.agent.files;
  fabric.world.run(10 * MINUTE);
  assert.equal(file.revision(), 0);
  fabric.router(ETR, [SUBNET]);
  const before = file.revision();
  fabric.world.run(10 * MINUTE);
  assert.notEqual(file.revision(), before);
});

function siblings(more) {
  const server = { siblings: [SERVER, SECOND_SERVER], bulk_allow: [] };
  const fabric = new Fabric(server, more);
  return { fabric, sibling: fabric.mapServer(SECOND_SERVER, server), servers: server.siblings };
}

Deno.test("a Map-Server copies its sibling before it says that anything is unregistered", () => {
  const { fabric, servers } = siblings();
  const etr = fabric.plainEtr(ETR, subnets(200), { servers });
  fabric.server.kill().start();
  const answers = [hosts(200).at(-1), "10.1.250.1"].map((host) =>
    fabric.answer(fabric.server, host)
  );
  assert.deepEqual(answers, [`10.1.199.0/24 ${ETR} for 1`, "10.1.224.0/19 for 1"]);
  assert.deepEqual(fabric.server.status.siblings, [
    { address: SECOND_SERVER, state: "copied", records: 200, problem: null },
  ]);
  assert.ok(registrationRows(fabric.server.agent).every(({ copied }) => copied));
  etr.holds([SUBNET]);
  etr.register();
  fabric.world.run(10);
  assert.deepEqual(rows(fabric.server), [`${SUBNET} ${ETR} registered`]);
});

Deno.test("a sibling's copy names both twins until both are back, and beats an outdated file", () => {
  const { fabric, servers } = siblings(STATE);
  const etrs = [ETR, OTHER_ETR].map((each) => fabric.plainEtr(each, [], { servers, merge: true }));
  etrs[0].holds([SUBNET]);
  fabric.world.run(10);
  fabric.server.stop();
  etrs[1].holds([SUBNET]);
  fabric.world.run(10);
  fabric.server.start();
  for (const [etr, ttl] of [[undefined, 1], [etrs[0], 1], [etrs[1], 1440]]) {
    etr?.register();
    fabric.world.run(20);
    assert.equal(fabric.answer(fabric.server, HOST), `${SUBNET} ${ETR} ${OTHER_ETR} for ${ttl}`);
  }
});

Deno.test("a sibling that is dead or silent holds answers up for a second at most, and is tried again", () => {
  for (const silent of [false, true]) {
    const { fabric, sibling, servers } = siblings();
    fabric.plainEtr(ETR, [SUBNET], { servers: servers.slice(1) });
    if (silent) fabric.world.island = new Set([sibling.address.key]);
    else sibling.kill();
    fabric.server.kill().start();
    assert.equal(fabric.answer(fabric.server, "203.0.113.1", 5), "200.0.0.0/5 for 15");
    assert.equal(fabric.answer(fabric.server, HOST, silent ? 1300 : 20), `${SITE} for 1`);
    if (!silent) continue;
    fabric.world.run(5000);
    fabric.world.island = new Set();
    fabric.world.run(10_000);
    assert.equal(fabric.answer(fabric.server, HOST), `${SUBNET} ${ETR} for 1`);
  }
});
