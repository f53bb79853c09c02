/** What a message that anybody may send can cost, and what it can change. */

import assert from "node:assert/strict";
import { encodeMapRequest } from "../../src/wire/map-request.ts";
import { Key } from "../../src/wire/auth.ts";
import { CONTROL_PORT } from "../../src/wire/types.ts";
import { A, Domain, ETR, flat, OTHER_ETR, SERVER, STRANGER, XTR } from "../support/domain.js";
import { Fabric, FORWARDING, hosts, standings, subnets } from "../support/fabric.js";
import { ecm, eid, entry, ip, nth, range, record, repliesIn } from "../support/messages.js";
import { PUBLISHES, ScriptedSubscriber } from "../support/pubsub.js";
import { MappingSystem, mapRegister } from "../support/registration.js";

const [SUBNET] = subnets(1);
const [HOST] = hosts(1);

/** A record with these takes more than half of a datagram. */
const MANY_LOCATORS = range(70, (index) => `192.0.2.${100 + index}`);
const large = (count) => range(count, (index) => entry(`${nth(index)}/24`, MANY_LOCATORS));
const firstHosts = (count) => range(count, (index) => nth(index, 1));

/** The datagrams to `victim` that one message of the stranger's draws. */
function drawn({ world, stranger }, target, bytes, victim = XTR) {
  const sent = world.record(({ from, to }) => `${to}` === victim && from !== stranger.address);
  stranger.send(target, bytes);
  world.run(20);
  return sent.splice(0);
}

const SAME_MAPPING = {
  "one EID": Array(170).fill(HOST),
  "the hosts of one prefix": range(170, (index) => `10.1.0.${index}`),
};

for (const [what, eids] of Object.entries(SAME_MAPPING)) {
  Deno.test(`a request that names ${what} 170 times draws one answer`, () => {
    for (const server of [{}, FORWARDING]) {
      const fabric = new Fabric(server);
      const etr = fabric.router(ETR, [SUBNET]);
      for (const target of [fabric.server, etr]) {
        assert.equal(drawn(fabric, target, ecm(XTR, eids)).length, 1);
      }
    }
    const fabric = new Fabric(PUBLISHES);
    fabric.router(ETR, [SUBNET]);
    assert.equal(new ScriptedSubscriber(fabric, fabric.xtr).subscribe(eids, 5n).length, 1);
  });
}

Deno.test("a request for many large mappings draws 16 datagrams, the last without the M bit", () => {
  const domain = new Domain(large(170));
  const etr = domain.world.agent({ rloc: ETR, database: large(170) });
  for (const target of [domain.server, etr]) {
    const replies = repliesIn(drawn(domain, target, ecm(XTR, firstHosts(170))));
    assert.deepEqual(replies.map(({ more }) => more), range(16, (index) => index < 15));
    assert.equal(target.drops.rate_limited, 1);
  }
});

Deno.test("of a request for many sites, the Map-Server forwards a few, and answers the rest", () => {
  const fabric = new Fabric(FORWARDING);
  fabric.router(ETR, subnets(170));
  const replies = repliesIn(drawn(fabric, fabric.server, ecm(XTR, hosts(170))));
  assert.equal(replies.flatMap(({ records }) => records).length, 170);
  assert.deepEqual([fabric.server.counters.map_requests_forwarded, replies.length], [8, 12]);
});

Deno.test("the rate counts datagrams, and a stranger cannot use up another's", () => {
  const domain = new Domain(large(10));
  domain.server.reload({ limits: { replies_per_second: 4 } });
  for (const count of [4, 0]) {
    assert.equal(drawn(domain, domain.server, ecm(XTR, firstHosts(10))).length, count);
  }
  const other = { ...domain, stranger: domain.world.station("192.0.2.67") };
  assert.equal(drawn(other, domain.server, ecm(XTR, firstHosts(1))).length, 0);
  assert.equal(domain.ask(domain.server, firstHosts(4)).length, 4);
});

Deno.test("no answer goes to the machine itself, or to its links alone, at a stranger's word", () => {
  const fabric = new Fabric(FORWARDING, { rloc: [SERVER, "2001:db8:ffff::1"] });
  const etr = fabric.router(ETR, [SUBNET]);
  const management = "172.16.0.1";
  for (const target of [fabric.server, etr]) {
    target.otherAddresses = [management];
    const targets = ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1", "169.254.1.1", "fe80::1"];
    for (const rloc of [...targets, management, `${target.address}`]) {
      const request = ecm(rloc, target === etr ? HOST : "203.0.113.1", {}, 5353);
      assert.deepEqual(drawn(fabric, target, request, `${ip(rloc)}`), [], rloc);
    }
  }
  assert.deepEqual(drawn(fabric, fabric.server, ecm(ETR, HOST, {}, 53), ETR).length, 1);
  assert.equal(etr.counters.map_requests_answered, 0, "not by way of the Map-Server either");
  assert.equal(drawn(fabric, fabric.server, ecm(ETR, HOST, {}, 40_000), ETR).length, 2);

  const forwarded = fabric.requestsTo(ETR);
  drawn(fabric, fabric.server, ecm(XTR, HOST, { itrRlocs: [ip("127.0.0.1"), ip(XTR)] }));
  assert.deepEqual(forwarded.map(({ itrRlocs }) => `${itrRlocs}`), [XTR]);
});

Deno.test("a locator on the loopback network gets neither packets nor probes", () => {
  const domain = new Domain([entry("10.0.0.0/24", "127.0.0.1")]);
  const sent = domain.world.record(({ to }) => `${to}` === "127.0.0.1");
  const a = domain.agent(A);
  domain.send(a, "10.0.0.1");
  domain.world.run(2000);
  assert.deepEqual([sent, a.drops.no_locator], [[], 1]);
});

Deno.test("a stranger cannot have an ETR's SMRs sent to another address", () => {
  const fabric = new Fabric();
  const etr = fabric.router(ETR, [SUBNET]);
  drawn(fabric, etr, ecm(XTR, HOST));
  const smrs = fabric.requestsOfKind("smr", XTR);
  etr.reload({ database: [entry(SUBNET, [ETR, OTHER_ETR])] });
  fabric.world.run(5000);
  assert.deepEqual(smrs, []);
});

const smr = (from, eids, sourceEid) =>
  encodeMapRequest({
    nonce: 1n,
    itrRlocs: [ip(from)],
    eids: eids.map(eid),
    sourceEid: sourceEid && eid(sourceEid),
    smr: true,
  });

Deno.test("a stranger's SMR draws a few requests, and leaves the map-cache as it is", () => {
  for (
    const [from, eids, sourceEid, most] of [
      [STRANGER, ["0.0.0.0/0"], "0.0.0.0", 1],
      [STRANGER, Array(170).fill(nth(0, 1)), undefined, 1],
      [STRANGER, firstHosts(170), undefined, 4],
      // That ETR has only the last mapping.
      [OTHER_ETR, ["10.0.0.0/8"], undefined, 2],
    ]
  ) {
    const domain = new Domain([...flat(170), entry("10.0.200.0/24", OTHER_ETR)]);
    const a = domain.warm(domain.agent(A, { peers: false }), 170);
    domain.ask(a, "10.0.200.1");
    domain.world.run(10_000);
    const requests = domain.requestsTo(SERVER);
    domain.world.send(ip(from), CONTROL_PORT, a.address, CONTROL_PORT, smr(from, eids, sourceEid));
    domain.world.run(1);
    const doubted = Object.entries(standings(a)).filter(([, each]) => each !== "confirmed");
    assert.deepEqual(doubted.map(([eid]) => eid), from === STRANGER ? [] : ["10.0.200.0/24"]);
    domain.world.run(5000);
    const asked = requests.flatMap(({ eids }) => eids).length;
    assert.ok(asked >= 1 && asked <= most, `${asked} EIDs were asked for`);
  }
});

Deno.test("a stranger's SMR does not end a mapping that a restarted Map-Server has yet to hear of", () => {
  const fabric = new Fabric();
  fabric.plainEtr(ETR, [SUBNET]);
  const a = fabric.sidecar(A);
  fabric.traffic(a, HOST, 2000);
  fabric.server.kill().start();
  fabric.stranger.send(a, smr(STRANGER, [SUBNET]));
  assert.deepEqual(fabric.traffic(a, HOST, 4000), { [ETR]: 20 });
});

Deno.test("the SMR of an ETR at a new address is followed", () => {
  const fabric = new Fabric();
  const old = fabric.plainEtr(ETR, [SUBNET]);
  const a = fabric.sidecar(A);
  fabric.traffic(a, HOST, 2000);
  old.kill();
  fabric.plainEtr(OTHER_ETR, [SUBNET]).solicit(a, eid(SUBNET));
  fabric.world.run(10);
  assert.deepEqual(fabric.traffic(a, HOST, 1000), { [OTHER_ETR]: 5 });
});

Deno.test("a forged Map-Register for many sites is checked against a few keys", () => {
  const sites = range(100, (id) => ({ name: `${id}`, key: `${id}`, prefixes: [`${nth(id)}/24`] }));
  const system = new MappingSystem({ sites });
  const records = sites.map(({ prefixes }) => record(prefixes[0], STRANGER));
  assert.deepEqual(
    drawn(system, system.server, mapRegister(records, { key: new Key("") }), STRANGER),
    [],
  );
  assert.deepEqual([system.server.drops.bad_auth, system.server.drops.registration_refused], [
    8,
    100,
  ]);
});
