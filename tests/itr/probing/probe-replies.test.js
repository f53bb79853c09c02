/** A probe's reply may come from any address of the ETR (RFC 9301 section 7.1). */

import assert from "node:assert/strict";
import { decodeMapReply, encodeMapReply } from "../../../src/wire/map-reply.ts";
import { encodeMapRequest } from "../../../src/wire/map-request.ts";
import { CONTROL_PORT, MessageType } from "../../../src/wire/types.ts";
import { A, ETR, OTHER_ETR, SERVER } from "../../support/domain.js";
import { DAY, Fabric, PROXY_ETR } from "../../support/fabric.js";
import { named, wrapped } from "../../support/lcaf.js";
import { eid, entry, ip, repliesIn, typeOf } from "../../support/messages.js";

const [PREFIX, HOST, ELSEWHERE] = ["10.1.0.0/24", "10.1.0.1", "192.0.2.77"];

/** The Map-Replies of `address` leave from another address and port, as `change` makes them. */
function replyFromElsewhere({ world }, address, change = (reply) => reply) {
  world.taps.push((datagram) => {
    const { from, to, port, bytes } = datagram;
    if (`${from}` !== address || port !== CONTROL_PORT) return;
    if (typeOf(datagram) !== MessageType.mapReply) return;
    world.send(ip(ELSEWHERE), 50_000, to, port, encodeMapReply(change(decodeMapReply(bytes))));
    return false;
  });
}

for (const [what, locator] of Object.entries({ plain: ETR, named: named(ETR) })) {
  Deno.test(`such a reply keeps a ${what} locator up, and speaks for its mapping`, () => {
    const fabric = new Fabric();
    const database = [wrapped(PREFIX, [locator, { address: OTHER_ETR, priority: 2 }], DAY)];
    const etr = fabric.plainEtr(ETR, [], { database });
    const other = fabric.plainEtr(OTHER_ETR, [], { database, servers: [] });
    for (const address of [ETR, PROXY_ETR]) replyFromElsewhere(fabric, address);
    const a = fabric.sidecar(A);
    assert.deepEqual(fabric.traffic(a, [HOST, "203.0.113.1"], 40_000), {
      [ETR]: 200,
      [PROXY_ETR]: 200,
    });
    assert.deepEqual([a.logged("locator_down"), a.drops.unknown_nonce], [[], 0]);

    // An inquiry.
    other.kill();
    etr.servers = [];
    fabric.server.kill().start();
    a.agent.cacheOwner.apply({
      kind: "subscriptions-lost",
      resolver: ip(SERVER),
      within: eid(PREFIX),
      covers: () => false,
    });
    assert.deepEqual(fabric.traffic(a, HOST, 10_000), { [ETR]: 50 });

    // The shelf.
    etr.kill();
    fabric.traffic(a, HOST, 15_000);
    assert.deepEqual(fabric.traffic(a, HOST, 1000), { [PROXY_ETR]: 5 });
    etr.start();
    fabric.traffic(a, HOST, 2000);
    assert.deepEqual(fabric.traffic(a, HOST, 1000), { [ETR]: 5 });
  });
}

Deno.test("the nonce says which locator has answered, whichever the p bit marks", () => {
  const fabric = new Fabric();
  const database = [wrapped(PREFIX, [ETR, OTHER_ETR])];
  fabric.plainEtr(ETR, [], { database });
  const records = [wrapped(PREFIX, [ETR, { address: OTHER_ETR, probed: true }])];
  replyFromElsewhere(fabric, ETR, (reply) => ({ ...reply, records }));
  const a = fabric.sidecar(A);
  fabric.traffic(a, HOST, 10_000);
  assert.deepEqual(a.status.locators_down, [OTHER_ETR]);
});

Deno.test("our ETR's p bit marks the address that was probed", () => {
  const fabric = new Fabric();
  const service = "192.0.2.100";
  const database = [entry(PREFIX, [ETR, OTHER_ETR, service])];
  const router = fabric.router(ETR, [], { database, service_address: service });
  fabric.world.attach(ip(service), router);
  const { stranger } = fabric;
  for (const to of [ETR, service]) {
    const probe = { nonce: 1n, probe: true, itrRlocs: stranger.rlocs, eids: [eid(PREFIX)] };
    stranger.send(ip(to), encodeMapRequest(probe));
    fabric.world.run(10);
    const [{ records: [{ locators }] }] = repliesIn(stranger.messages.splice(0));
    const marked = locators.list().filter(({ probed }) => probed);
    assert.deepEqual(marked.map(({ address }) => `${address}`), [to]);
  }
});
