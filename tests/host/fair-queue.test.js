import assert from "node:assert/strict";
import { FairQueue } from "../../src/host/fair-queue.ts";
import { Random } from "../support/random.js";

Deno.test("a fair queue serves its senders in turn, like a naive one", () => {
  const random = new Random(1);
  const queue = new FairQueue();
  const places = new Map();
  /** The lines in the order of their turns. */
  let lines = [];
  for (let item = 0; item < 20_000; item++) {
    if (lines.length === 0 || random.chance(0.5)) {
      const sender = random.below(5);
      places.set(item, queue.add(sender, item));
      const line = lines.find((each) => each.sender === sender);
      if (line) line.items.push(item);
      else lines.push({ sender, items: [item] });
    } else {
      const gone = random.chance(0.7) ? lines[0].items[0] : random.pick(random.pick(lines).items);
      if (gone === lines[0].items[0]) lines.push(lines.shift());
      for (const line of lines) line.items = line.items.filter((each) => each !== gone);
      lines = lines.filter(({ items }) => items.length > 0);
      queue.delete(places.get(gone));
    }
    assert.equal(queue.first, lines[0]?.items[0]);
    assert.equal(queue.size, lines.reduce((sum, { items }) => sum + items.length, 0));
  }
});

Deno.test("only a much longer line makes room for another sender", () => {
  const queue = new FairQueue();
  for (const item of ["a1", "a2", "a3", "a4"]) queue.add(1, item);
  queue.add(2, "b1");
  assert.deepEqual([1, 2, 3].map((sender) => queue.victimFor(sender)), [undefined, "a1", "a1"]);
  queue.add(2, "b2");
  assert.equal(queue.victimFor(2), undefined);
});
