import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { NONE } from "../../../src/table/columns.ts";
import { openFile } from "../../../src/table/state-file.ts";
import { WireError, Writer } from "../../../src/wire/bytes.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { loadSnapshot, newCache, snapshotOf } from "../../support/cache.js";
import { eid, hex, nth, range, record, summary } from "../../support/messages.js";

const FIXTURE = Deno.readFileSync(new URL("../../fixtures/snapshot-v1.bin", import.meta.url));
const empty = () => newCache(10_000, 60 * MINUTE);
const openSnapshot = (bytes) => openFile(empty().owner.stored.file.format, bytes);

function restored(bytes, elapsed, owner = empty().owner) {
  loadSnapshot(owner, bytes, elapsed);
  return owner.view;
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
  const { owner, learn } = empty();
  learn(record("10.0.0.0/8", "192.0.2.20", 1));
  const body = hex(`4954524341434845 00000001 00000000000003e8
    0000003c 01 08 0000 0000 0001 0a000000 01 64 ff 00 0001 0001 c0000214  00000001`);
  assert.deepEqual(
    snapshotOf(owner, 1000),
    new Writer().raw(body).u32(crc32(body)).finish(),
  );
});

Deno.test("a large cache comes back from its snapshot as it was", () => {
  const { owner, learn } = empty();
  learn(...range(5000, (i) => record(`${nth(i)}/24`, nth(i % 7, 9), 1 + i % 100)));
  assert.deepEqual(
    contents(restored(snapshotOf(owner, 0), 0)),
    contents(owner.view),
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
  const { owner, learn } = empty();
  learn(record("10.1.0.0/16", "192.0.2.99"));
  assert.equal(contents(restored(FIXTURE, 0, owner))[0][0], "10.1.0.0/16 192.0.2.99");
});
