import assert from "node:assert/strict";
import { NONE } from "../../src/table/columns.ts";
import { LocatorStore } from "../../src/table/locator-store.ts";
import { PrefixTable } from "../../src/table/prefix-table.ts";
import { nth, range, record } from "../support/messages.js";
import { fc, holds, hosts, longest, prefixes } from "../support/property.js";

const changes = fc.array(fc.tuple(fc.constantFrom(true, true, false), prefixes), {
  maxLength: 80,
  size: "max",
});

function apply(table, naive, [add, prefix]) {
  if (add) {
    table.insert(prefix);
    naive.set(prefix.key, prefix);
  } else if (naive.delete(prefix.key)) table.remove(table.find(prefix));
}

Deno.test("the trie matches as a naive table does, through inserts and removals", async () => {
  await holds([changes, fc.array(prefixes, { minLength: 20 })], (steps, keys) => {
    const [table, naive] = [new PrefixTable(), new Map()];
    for (const step of steps) apply(table, naive, step);
    const all = [...naive.values()];
    assert.equal(table.size, all.length);
    for (const key of [...keys, ...all]) {
      const slot = table.match(key);
      assert.equal(slot === NONE ? undefined : table.prefixOf(slot).key, longest(all, key)?.key);
      const inside = Array.from(table.slots(key), (each) => table.prefixOf(each));
      assert.deepEqual(
        inside.map(String).sort(),
        all.filter((each) => key.covers(each)).map(String).sort(),
      );
      assert.ok(
        inside.every((prefix, i) => !inside.slice(i + 1).some((later) => prefix.covers(later))),
        "children first",
      );
    }
  }, 400);
});

Deno.test("a walk that starts at the last insert or find finds what one from the root finds", async () => {
  await holds([changes, fc.array(prefixes, { minLength: 5 })], (steps, keys) => {
    const [table, naive] = [new PrefixTable(), new Map()];
    const keyOf = (slot) => slot === NONE ? undefined : table.prefixOf(slot).key;
    for (const step of steps) {
      apply(table, naive, step);
      const all = [...naive.values()];
      for (const key of [...keys, ...all]) {
        assert.equal(keyOf(table.matchNear(key)), longest(all, key)?.key);
        assert.equal(keyOf(table.matchAgain(key)), longest(all, key)?.key);
        assert.equal(keyOf(table.find(key)), naive.get(key.key)?.key);
        assert.equal(table.hasAnyIn(key), all.some((each) => key.covers(each)));
      }
      for (const prefix of all) {
        const others = all.filter((each) => each !== prefix);
        assert.equal(keyOf(table.parentOf(table.find(prefix))), longest(others, prefix)?.key);
      }
    }
  }, 60);
});

Deno.test("a cursor visits every entry that stays, once, while the table changes", async () => {
  await holds([changes, changes], (before, during) => {
    const [table, naive] = [new PrefixTable(), new Map()];
    for (const step of before) apply(table, naive, step);
    const stable = new Set(naive.keys());
    const seen = [];
    for (const slot of table.slots()) {
      seen.push(table.prefixOf(slot).key);
      for (const step of during.splice(0, 3)) {
        apply(table, naive, step);
        if (!step[0]) stable.delete(step[1].key);
      }
    }
    assert.equal(new Set(seen).size, seen.length);
    assert.deepEqual(stable.difference(new Set(seen)), new Set());
  });
});

Deno.test("the uniform prefix around a host is the widest that holds no other entry", async () => {
  await holds([fc.array(prefixes), hosts], (all, host) => {
    const table = new PrefixTable();
    for (const prefix of all) table.insert(prefix);
    const uniform = (around) => all.every((each) => each.covers(around) || !around.covers(each));
    const widest = range(host.length + 1).find((length) => uniform(host.masked(length)));
    assert.equal(`${table.uniformAround(host)}`, `${host.masked(widest)}`);
  }, 500);
});

Deno.test("the locator store shares equal sets, reuses freed room and stays within its bound", () => {
  const store = new LocatorStore(16);
  const setOf = (index) => record("::/0", range(80, (i) => nth(index, i))).locators;
  const sets = range(1500, (index) => store.intern(setOf(index))).filter((set) => set !== NONE);
  assert.ok(sets.length > 512 && sets.length < 1500, "past a rehash, and up to the bound");
  assert.equal(store.intern(setOf(0)), sets[0]);
  store.release(sets[0]);
  assert.equal(store.intern(setOf(2000)), NONE, "one user is left");
  store.release(sets[0]);
  assert.deepEqual(store.get(store.intern(setOf(2000))), setOf(2000));
  assert.deepEqual(store.get(sets[1]), setOf(1));
});
