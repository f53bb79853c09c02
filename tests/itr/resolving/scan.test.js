/** One host scans, and the others must not notice. */

import assert from "node:assert/strict";
import { decodeEcm } from "../../../src/wire/ecm.ts";
import { encodeMapReply } from "../../../src/wire/map-reply.ts";
import { A, Domain, ETR, OTHER_ETR, SERVER } from "../../support/domain.js";
import { idOf, nth, range, record } from "../../support/messages.js";

const [SCANNER, HOST] = ["198.51.100.66", "198.51.100.1"];
const DELAY = 1500;

/** A resolver that answers each EID with a mapping of its own, after `delay`, at most `rate` a second. */
function slowResolver(domain, delay, rate) {
  const station = domain.world.station(SERVER);
  let busyUntil = 0;
  station.onMessage = ({ bytes, from }) => {
    station.messages.length = 0;
    const { nonce, eids } = decodeEcm(bytes).request;
    const records = eids.map((eid) => record(eid, eid.w0 >>> 24 === 12 ? OTHER_ETR : ETR));
    const { now, clock } = domain.world;
    busyUntil = Math.max(busyUntil, now) + 1000 / rate;
    clock.after(
      busyUntil - now + delay,
      () => station.send(from, encodeMapReply({ nonce, records })),
    );
  };
}

/** The wait of a single packet to a new destination, twice a second during a scan of 5,000 a second. */
function waitsDuringScan(delay, { limits, rate = Infinity } = {}) {
  const domain = new Domain(null);
  const { world } = domain;
  slowResolver(domain, delay, rate);
  const a = domain.agent(A, { peers: false, limits });
  let next = 0;
  world.every(10, () => {
    for (const end = next + 50; next < end; next++) {
      domain.send(a, `12.${next >>> 16}.${next >>> 8 & 255}.${next & 255}`, { source: SCANNER });
    }
  });
  const arrivals = world.record(({ to }) => `${to}` === ETR);
  const sentAt = range(12, (id) => {
    world.run(500);
    domain.send(a, nth(id, 1), { id, source: HOST });
    return world.now;
  });
  world.run(delay + 2000);
  const waits = sentAt.map((at, id) => arrivals.find((each) => idOf(each) === id)?.at - at);
  return { a, waits };
}

Deno.test("a scan behind a slow resolver delays no other host, and no valid reply is dropped", () => {
  const { a, waits } = waitsDuringScan(DELAY);
  assert.ok(waits.every((wait) => wait < DELAY + 300), `${waits}`);
  assert.equal(a.drops.unknown_nonce, 0);
  assert.deepEqual(a.logged("resolver_down"), []);
  const perMiss = a.counters.map_requests_sent / a.counters.misses;
  assert.ok(perMiss < 1.2, `${perMiss} requests for each miss`);
});

Deno.test("nor does a scan that exceeds the rate of requests, and fills the table of queries", () => {
  const { a, waits } = waitsDuringScan(10, {
    limits: { requests_per_second: 1000, lookups: 2000 },
  });
  assert.ok(waits.every((wait) => wait < 50), `${waits}`);
  assert.ok(a.drops.table_full > 0 && a.drops.hold_queue_full > 0);
});

Deno.test("nor does a scan whose replies come more slowly than it asks", () => {
  const { a, waits } = waitsDuringScan(DELAY, { rate: 2500 });
  assert.ok(waits.every((wait) => wait < DELAY + 1500), `${waits}`);
  assert.equal(a.drops.unknown_nonce, 0);
});
