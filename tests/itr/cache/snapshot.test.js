import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { importAnswer } from "../../../src/itr/cache/answers.ts";
import { MapCache } from "../../../src/itr/cache/map-cache.ts";
import { encodeSnapshot, openSnapshot, restoreSnapshot } from "../../../src/itr/cache/snapshot.ts";
import { NONE } from "../../../src/table/columns.ts";
import { concat, WireError, Writer } from "../../../src/wire/bytes.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { eid, hex, ip, nth, range, record, summary } from "../../support/messages.js";
import { VirtualClock } from "../../support/virtual-clock.js";

const FIXTURE = Deno.readFileSync(new URL("../../fixtures/snapshot-v1.bin", import.meta.url));
const newCache = () =>
  new MapCache(new VirtualClock(), { maxEntries: 10_000, staleFor: 60 * MINUTE });

function restored(bytes, elapsed, cache = newCache()) {
  Array.from(restoreSnapshot(cache, openSnapshot(bytes), elapsed));
  return cache;
}

const contents = (cache) =>
  Array.from(
    cache.table.slots(),
    (
      slot,
    ) => [summary(cache.recordWithTtl(slot, 0)), cache.actionOf(slot), cache.expiryOf(slot) / 1000],
  );

Deno.test("a version-1 snapshot opens whole, with the elapsed time taken off", () => {
  assert.equal(openSnapshot(FIXTURE).savedAt, Date.UTC(2026, 0, 1));
  assert.deepEqual(contents(restored(FIXTURE, 100_000)), [
    ["10.1.0.0/16 192.0.2.21", 0, 3500],
    ["10.0.0.0/8 192.0.2.20", 0, 3500],
    ["203.0.113.0/24", 1, -40],
    ["[7]2001:db8::/32 192.0.2.20 2001:db8:ffff::20", 0, 86_300],
  ]);
});

Deno.test("a snapshot has the documented layout", () => {
  const cache = newCache();
  importAnswer(cache, {
    asked: [],
    records: [record("10.0.0.0/8", "192.0.2.20", 1)],
    source: ip("192.0.2.1"),
  });
  const body = hex(`4954524341434845 00000001 00000000000003e8
    0000003c 01 08 0000 0000 0001 0a000000 01 64 ff 00 0001 0001 c0000214  00000001`);
  assert.deepEqual(
    [...encodeSnapshot(cache, 1000)].reduce(concat),
    new Writer().raw(body).u32(crc32(body)).finish(),
  );
});

Deno.test("a large cache comes back from its snapshot as it was", () => {
  const cache = newCache();
  importAnswer(cache, {
    asked: [],
    records: range(5000, (i) => record(`${nth(i)}/24`, nth(i % 7, 9), 1 + i % 100)),
    source: ip("192.0.2.1"),
  });
  assert.deepEqual(
    contents(restored([...encodeSnapshot(cache, 0)].reduce(concat), 0)),
    contents(cache),
  );
});

Deno.test("any torn or changed snapshot is refused", () => {
  for (const at of range(FIXTURE.length)) {
    assert.throws(() => openSnapshot(FIXTURE.subarray(0, at)), WireError);
    assert.throws(() => openSnapshot(FIXTURE.with(at, FIXTURE[at] ^ 16)), WireError);
  }
  assert.throws(() => openSnapshot(FIXTURE.with(11, 2)), /has format 2/);
});

Deno.test("a snapshot of unknown age is usable, but is never fresh", () => {
  const cache = restored(FIXTURE, undefined);
  const slot = cache.peek(eid("10.0.0.1"));
  assert.notEqual(slot, NONE);
  assert.equal(cache.standingOf(slot), "stale");
  assert.equal(cache.recordAt(slot), undefined);
});

Deno.test("a snapshot does not overwrite what was learned since the start", () => {
  const cache = newCache();
  importAnswer(cache, {
    asked: [],
    records: [record("10.1.0.0/16", "192.0.2.99")],
    source: ip("192.0.2.1"),
  });
  assert.equal(contents(restored(FIXTURE, 0, cache))[0][0], "10.1.0.0/16 192.0.2.99");
});
