/** Tables for which the system has no more memory. */

import assert from "node:assert/strict";
import { Origin } from "../../../src/itr/cache/states.ts";
import { AdvertisedTable } from "../../../src/itr/sidecar/advertised.ts";
import { Registry } from "../../../src/server/registry.ts";
import { isMemoryShort, NONE } from "../../../src/table/columns.ts";
import { copyInto, give, newCache } from "../../support/cache.js";
import { eid, ip, nth, range, record, summary } from "../../support/messages.js";

const ETR = "192.0.2.20";

/** Until its disposal, the system refuses each buffer whose size `refuses`. */
function limit(refuses) {
  const Real = ArrayBuffer;
  const limited = { refusals: 0 };
  globalThis.ArrayBuffer = new Proxy(Real, {
    construct(_, [size, options]) {
      if (!refuses(options?.maxByteLength ?? size)) return new Real(size, options);
      limited.refusals++;
      throw new RangeError("Array buffer allocation failed");
    },
  });
  limited[Symbol.dispose] = () => {
    globalThis.ArrayBuffer = Real;
    isMemoryShort(true);
  };
  return limited;
}

const small = () => limit((size) => size > 100_000);

function assertLearns(owner, each) {
  const cache = owner.view;
  give(owner, [each]);
  const slot = cache.peek(each.eid);
  assert.notEqual(slot, NONE, `${each.eid}`);
  assert.equal(summary(cache.recordWithTtl(slot, 0)), summary(each));
}

Deno.test("a map-cache without memory evicts for every answer, and grows once there is some", () => {
  const { owner, cache } = newCache(1_000_000);
  {
    using limited = small();
    for (const index of range(5000)) assertLearns(owner, record(`${nth(index)}/24`, ETR));
    // Another family, and Locator-Sets of another size, fit in nothing that those leave.
    for (const index of range(5000)) {
      const locators = [ETR, nth(index, 1), nth(index, 2)];
      assertLearns(owner, record(`2001:db8:${index.toString(16)}::/48`, locators));
    }
    assert.ok(cache.size > 100 && cache.size <= 2048, `${cache.size}`);
    assert.equal([...cache.table.slots()].length, cache.size);
    assert.deepEqual([limited.refusals, isMemoryShort(false)], [1, true]);
  }
  const { evictions } = cache;
  for (const index of range(5000)) assertLearns(owner, record(`${nth(index)}/24`, ETR));
  assert.deepEqual([cache.evictions, isMemoryShort(false)], [evictions, false]);
});

Deno.test("a copy into a map-cache without memory ends as full, and evicts nothing", () => {
  using _ = small();
  const { owner, cache } = newCache(1_000_000);
  const copy = owner.openImport({ origin: Origin.peer });
  copyInto(owner, copy, range(5000, (index) => record(`${nth(index)}/24`, ETR)));
  assert.deepEqual([copy.full, cache.evictions, cache.size > 1000], [true, 0, true]);
});

Deno.test("a table doubles where there is no memory for the large step", () => {
  using _ = limit((size) => size > 100 << 20);
  const { owner, cache } = newCache(1_000_000);
  const records = range(
    70_000,
    (index) => record(`[${index >>> 16}]${nth(index & 0xffff)}/24`, ETR),
  );
  copyInto(owner, owner.openImport({ origin: Origin.peer }), records);
  assert.deepEqual([cache.size, isMemoryShort(false)], [70_000, false]);
});

Deno.test("a registry without memory refuses new rows, and lets the others move", () => {
  using _ = small();
  const registry = new Registry(1_000_000, () => {});
  const terms = { registrant: { id: "etr" }, proxyReply: true, merge: false, lease: 1000 };
  const put = (index, locator) => registry.put(record(`${nth(index)}/24`, locator), terms);
  const kept = range(5000).filter((index) => put(index, ETR));
  assert.ok(kept.length > 1000 && kept.length < 2048, `${kept.length}`);
  assert.ok(kept.every((index) => put(index, "192.0.2.21")));
  assert.deepEqual(
    Array.from(registry.table.slots(), (slot) => summary(registry.recordAt(slot))),
    kept.map((index) => `${nth(index)}/24 192.0.2.21`),
  );
});

Deno.test("whichever allocation fails, the table stays whole and can go on", () => {
  for (let failing = 0, failed = true; failed; failing++) {
    const told = new AdvertisedTable(ip("192.0.2.10"));
    const set = (index) => told.set(eid(`${nth(index)}/24`), index, 0, 1, true);
    let [count, allocations] = [0, 0];
    try {
      using _ = limit(() => allocations++ === failing);
      for (; count < 100; count++) set(count);
    } catch (error) {
      assert.ok(error instanceof RangeError, error);
    }
    failed = count < 100;
    assert.deepEqual([told.table.size, [...told.table.slots()].length], [count, count]);
    for (; count < 100; count++) set(count);
    assert.deepEqual(Array.from(told.table.slots(), (slot) => told.digestOf(slot)), range(100));
  }
});
