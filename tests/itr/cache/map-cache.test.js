import assert from "node:assert/strict";
import { Origin } from "../../../src/itr/cache/states.ts";
import { answerFrom } from "../../../src/table/answer.ts";
import { NONE } from "../../../src/table/columns.ts";
import { TableExport } from "../../../src/table/table-export.ts";
import { MINUTE, recordSize } from "../../../src/wire/record.ts";
import { copyInto, give, newCache } from "../../support/cache.js";
import { eid, ip, nth, range, record, summary } from "../../support/messages.js";
import { fc, holds, hosts, longest, prefixes } from "../../support/property.js";

function setUp(maxEntries = 1000) {
  const { clock, owner, cache, learn } = newCache(maxEntries);
  const use = (prefix) => owner.use(cache.peek(prefix));
  const route = (text) =>
    cache.peek(eid(text)) === NONE
      ? undefined
      : summary(cache.recordWithTtl(cache.peek(eid(text)), 0));
  return { clock, owner, cache, learn, route, use };
}

/** Each prefix has a locator of its own. A default route for one minute would not be passed on. */
const tables = fc.uniqueArray(fc.tuple(prefixes, fc.integer({ min: 1, max: 5 })), {
  selector: ([{ key }]) => key,
  maxLength: 30,
  size: "max",
})
  .map((all) =>
    all.map(([prefix, ttl], index) =>
      record(prefix, nth(index, 1), prefix.length > 0 ? ttl : ttl + 1)
    )
  );

function assertRoutesRight(cache, truth) {
  for (const host of truth.map(({ eid }) => eid.firstHost())) {
    const slot = cache.peek(host);
    if (slot === NONE) continue;
    assert.deepEqual(
      cache.recordWithTtl(slot, 0).locators,
      longest(truth, host, ({ eid }) => eid).locators,
      `${host}`,
    );
  }
}

Deno.test("an entry lives for its TTL, even one beyond any timer, and TTL 0 deletes", () => {
  const { clock, cache, learn, route } = setUp();
  learn(
    record("10.0.0.0/8", "192.0.2.20", 2),
    record("11.0.0.0/8", "192.0.2.20", 0xfffffffe),
    record("12.0.0.0/8", "192.0.2.20"),
  );
  learn(record("12.0.0.0/8", [], 0));
  clock.run(1);
  assert.equal(cache.recordAt(cache.peek(eid("10.0.0.1"))).ttl, 1, "rounded down");
  clock.run(2 * MINUTE - 1);
  assert.deepEqual(["10.0.0.1", "11.0.0.1", "12.0.0.1"].map(route), [
    undefined,
    "11.0.0.0/8 192.0.2.20",
    undefined,
  ]);
});

Deno.test("a full cache evicts what is not used", () => {
  const { cache, learn, route, use } = setUp(50);
  for (const index of range(500)) {
    learn(record(`${nth(index)}/24`, "192.0.2.20"));
    use(eid(nth(0, 1)));
  }
  assert.deepEqual([cache.size, cache.evictions], [50, 450]);
  assert.ok(route(nth(0, 1)) && route(nth(499, 1)));
});

Deno.test("a peer's copy never overwrites what the mapping system said, but raises a doubt", () => {
  const { owner, cache, learn, route } = setUp();
  learn(record("10.0.0.0/8", "192.0.2.20"));
  give(owner, [record("10.0.0.0/8", "192.0.2.21", 600)], {
    origin: Origin.peer,
    current: true,
  });
  assert.equal(route("10.0.0.1"), "10.0.0.0/8 192.0.2.20");
  assert.equal(cache.standingOf(cache.peek(eid("10.0.0.1"))), "unconfirmed");
});

Deno.test("a resolver's bulk copy never overwrites a Map-Reply that came after it began", () => {
  const { clock, owner, learn, route } = setUp();
  learn(record("10.0.0.0/8", "192.0.2.20"));
  clock.run(10);
  const copy = owner.openImport({ origin: Origin["resolver-bulk"] });
  learn(record("11.0.0.0/8", "192.0.2.20"));
  copyInto(owner, copy, [record("10.0.0.0/8", "192.0.2.21"), record("11.0.0.0/8", "192.0.2.21")]);
  assert.deepEqual(["10.0.0.1", "11.0.0.1"].map(route), [
    "10.0.0.0/8 192.0.2.21",
    "11.0.0.0/8 192.0.2.20",
  ]);
});

Deno.test("no destination is misrouted after eviction, expiry or any answer", async () => {
  const step = fc.tuple(fc.nat(), fc.nat(90_000), fc.constantFrom(60, 200, 1400));
  await holds(
    [tables, fc.integer({ min: 1, max: 12 }), fc.array(step, { minLength: 10 })],
    (truth, size, steps) => {
      const source = setUp();
      const { clock, owner, cache } = setUp(size);
      source.learn(...truth);
      for (const [pick, pause, room] of truth.length > 0 ? steps : []) {
        const asked = truth[pick % truth.length].eid.firstHost();
        owner.apply({
          kind: "answer",
          asked: [asked],
          records: answerFrom(source.cache, asked, room),
          source: ip("192.0.2.1"),
        });
        assertRoutesRight(cache, truth);
        clock.run(pause);
        assertRoutesRight(cache, truth);
        assert.ok(cache.size <= size);
      }
    },
  );
});

Deno.test("a copy routes right at every step, while both caches lose entries", async () => {
  await holds(
    [tables, fc.array(fc.nat(), { minLength: 40 }), fc.integer({ min: 2, max: 40 })],
    (truth, dice, size) => {
      const [source, target] = [setUp(), setUp(size)];
      source.learn(...truth);
      for (const die of truth.length > 0 ? dice.slice(0, 5) : []) {
        source.use(
          truth[die % truth.length].eid,
        );
      }
      const copy = target.owner.openImport({ origin: Origin.peer });
      for (const each of new TableExport(source.cache).select()) {
        if (!each) continue;
        copyInto(target.owner, copy, [each]);
        assertRoutesRight(target.cache, truth);
        const loser = [source, target][(dice.pop() ?? 2) % 10]?.cache;
        if (loser?.size > 0) loser.evict();
      }
    },
  );
});

Deno.test("an undisturbed copy is whole, with children first and otherwise the most used", () => {
  const { cache, learn, use } = setUp();
  learn(
    ...["10.0.0.0/8", "11.0.0.0/8", "11.1.0.0/16", "12.0.0.0/8"].map((text) =>
      record(text, "192.0.2.20")
    ),
  );
  range(20, () => use(eid("12.0.0.1")));
  use(eid("11.0.0.1"));
  const order = [...new TableExport(cache).select()].filter(Boolean).map((each) => `${each.eid}`);
  assert.deepEqual(order, ["12.0.0.0/8", "11.1.0.0/16", "11.0.0.0/8", "10.0.0.0/8"]);
});

Deno.test("an answer fits its room and routes the asked host as the whole table does", async () => {
  await holds([tables, hosts, fc.constantFrom(60, 200, 1400)], (truth, host, room) => {
    const { cache, learn } = setUp();
    learn(...truth);
    const answer = answerFrom(cache, host, room) ?? [];
    const [given, expected] = [answer, truth].map((all) =>
      longest(all, host, ({ eid }) => eid)?.locators
    );
    assert.deepEqual(given, expected);
    assert.ok(answer.reduce((sum, each) => sum + recordSize(each), 0) <= room);
  }, 400);
});

Deno.test("effects come after all rows have changed: what has left first, and queries last", () => {
  const { owner, cache, learn } = setUp();
  learn(record("10.1.0.0/16", "192.0.2.20"), record("10.2.0.0/16", "192.0.2.20"));
  const seen = [];
  owner.observers.add(({ kind }) => seen.push(`${kind} ${cache.size}`));
  learn(
    record("10.3.0.0/24", "192.0.2.20"),
    record("10.1.0.0/16", [], 0),
    record("10.2.0.0/16", [], 0),
  );
  owner.apply({ kind: "smr", request: { eids: [eid("10.3.0.0/24")] }, from: ip("192.0.2.20") });
  assert.deepEqual(seen, ["removed 1", "removed 1", "learned 1", "invalidated 1", "query 1"]);
});

Deno.test("a handle notices that its slot holds another entry", () => {
  const { owner, cache, learn } = setUp();
  for (
    const leave of [() => learn(record("10.1.0.0/16", [], 0)), () => owner.apply({ kind: "clear" })]
  ) {
    owner.apply({ kind: "clear" });
    learn(record("10.1.0.0/16", "192.0.2.20"));
    const slot = cache.peek(eid("10.1.0.1"));
    const handle = cache.handleOf(slot);
    learn(record("10.1.0.0/16", "192.0.2.21"));
    assert.equal(cache.slotOf(handle), slot);
    leave();
    learn(record("10.2.0.0/16", "192.0.2.20"));
    assert.deepEqual([cache.peek(eid("10.2.0.1")), cache.slotOf(handle)], [slot, NONE]);
  }
});
