import assert from "node:assert/strict";
import { ticksUpTo } from "../../../src/daemon/web/browser/plot.ts";
import { extended } from "../../../src/daemon/web/browser/timeline.ts";
import { dropLines } from "../../../src/daemon/web/browser/traffic.ts";
import { scaled } from "../../../src/daemon/web/browser/words.ts";
import { History } from "../../../src/daemon/web/history.ts";
import { DROP_REASONS, Stats } from "../../../src/host/stats.ts";
import { range } from "../../support/messages.js";
import { VirtualClock } from "../../support/virtual-clock.js";

Deno.test("the history keeps the last ten minutes, and nothing from before its start", () => {
  const [clock, stats] = [new VirtualClock(), new Stats()];
  stats.counters.delivered = 500;
  const history = new History(clock, stats);
  assert.deepEqual(history.read(), { ages: [0], counters: {}, drops: {}, dropped: [] });
  stats.drops.too_big = 7;
  for (const step of range(1000)) {
    stats.counters.encapsulated_bytes += 2 ** 32 + step;
    clock.run(2000);
    if (step === 0) assert.deepEqual(history.read().drops, { too_big: [7] });
  }
  const expected = {
    ages: range(301, (row) => 600 - 2 * row),
    counters: { encapsulated_bytes: range(300, (row) => 2 ** 32 + 700 + row) },
    drops: {},
    dropped: [{ reason: "too_big", count: 7, because: DROP_REASONS.too_big }],
  };
  assert.deepEqual(history.read(), expected);
  history.stop();
  clock.run(10_000);
  assert.equal(history.read().ages.at(-1), 10);
});

Deno.test("a page keeps an earlier daemon's history for ten minutes, apart from the next one's", () => {
  const report = (run, ages, encapsulated) => (
    { run, history: { ages, counters: { encapsulated }, drops: {} } }
  );
  const listed = (all) => all.map(({ from, to, counts }) => [from, to, counts.encapsulated]);
  let known = extended([], report("old", [2, 0], [900]), 2000);
  known = extended(known, report("old", [4, 2, 0], [900, 800]), 4000);
  known = extended(known, report("new", [3, 1], [5]), 10_000);
  assert.deepEqual(listed(known), [[0, 2000, 900], [2000, 4000, 800], [7000, 9000, 5]]);
  known = extended(known, report("new", [2, 0], [6]), 603_000);
  assert.deepEqual(listed(known), [[2000, 4000, 800], [601_000, 603_000, 6]]);
});

Deno.test("an axis has few round marks that reach the peak, at any scale", () => {
  const marks = (peak) => ticksUpTo(peak).map((tick) => scaled(tick)).join(", ");
  assert.equal(marks(0), "0, 1");
  assert.equal(marks(0.5), "0, 0.2, 0.4, 0.6");
  assert.equal(marks(400), "0, 100, 200, 300, 400");
  assert.equal(marks(1001), "0, 500, 1 k, 1.5 k");
  assert.equal(marks(9.4e9), "0, 5 G, 10 G");
  assert.equal(scaled(999_900, "bit/s"), "1 Mbit/s");
});

Deno.test("the plot of drops has five lines at most, which leave no reason out", () => {
  const counts = { a: 1, b: 60, c: 2, d: 40, e: 50, f: 30, g: 0 };
  const lines = dropLines({ intervals: [{ counts, reasons: Object.keys(counts) }] });
  assert.deepEqual(lines.map(({ names }) => names.join("")), ["b", "d", "e", "f", "ca"]);
});
