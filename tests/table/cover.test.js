import assert from "node:assert/strict";
import { Cover } from "../../src/table/cover.ts";
import { Prefix } from "../../src/wire/prefix.ts";
import { eid, range } from "../support/messages.js";
import { fc, holds } from "../support/property.js";

const ADDRESSES = range(256, (last) => new Prefix(0, 4, 32, last));

Deno.test("a cover holds all that was added, and nothing more while it says so", async () => {
  const prefix = fc.tuple(fc.nat(255), fc.integer({ min: 26, max: 32 }))
    .map(([last, length]) => ADDRESSES[last].masked(length));
  await holds([fc.array(prefix, { maxLength: 30, size: "max" })], (added) => {
    const { prefixes, exact } = new Cover(added);
    assert.ok(prefixes.length <= 8);
    for (const address of ADDRESSES) {
      const covering = prefixes.filter((each) => each.covers(address)).length;
      const wanted = Number(added.some((each) => each.covers(address)));
      assert.ok(exact ? covering === wanted : covering >= wanted && covering <= 1, `${address}`);
    }
  });
});

Deno.test("neighbours become one prefix, and the families stay apart", () => {
  const added = [...range(1024, (index) => `10.${index >> 8}.${index & 255}.0/24`), "[7]fd00::/64"];
  const { prefixes, exact } = new Cover(added.map((each) => eid(each)));
  assert.deepEqual([prefixes.map(String), exact], [["10.0.0.0/14", "fd00::/64"], true]);
});
