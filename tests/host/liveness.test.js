import assert from "node:assert/strict";
import { LivenessMonitor } from "../../src/host/liveness.ts";
import { VirtualClock } from "../support/virtual-clock.js";

/** A target that is probed every 10 s, with three tries of a second. It answers in 5 ms. */
function monitored(more = {}) {
  const clock = new VirtualClock();
  const target = { answers: true, probes: [], changes: [] };
  const monitor = new LivenessMonitor(clock, {
    interval: () => 10_000,
    timeout: () => 1000,
    maxMisses: () => 3,
    probe() {
      target.probes.push(clock.time);
      if (target.answers) clock.after(5, () => monitor.heard());
      return true;
    },
    changed: (up) => target.changes.push([clock.time, up]),
    ...more,
  });
  monitor.start();
  return { clock, target, monitor };
}

Deno.test("misses are retried at once, and a target that is down is probed each interval", () => {
  const { clock, target } = monitored();
  clock.run(5000);
  target.answers = false;
  clock.run(20_000);
  target.answers = true;
  clock.run(20_000);
  assert.deepEqual(target.probes, [0, 10_000, 11_000, 12_000, 22_000, 32_000, 42_000]);
  assert.deepEqual(target.changes, [[13_000, false], [32_005, true]]);
});

Deno.test("a miss that is not the target's fault does not count", () => {
  const { clock, target } = monitored({ missed: () => false });
  target.answers = false;
  clock.run(25_000);
  assert.deepEqual([target.probes, target.changes], [[0, 10_000, 20_000], []]);
});

Deno.test("without an interval, only a check sends a probe, and one at a time", () => {
  const { clock, target, monitor } = monitored({ interval: () => Infinity });
  clock.run(50_000);
  monitor.check();
  monitor.check();
  clock.run(50_000);
  assert.deepEqual(target.probes, [0, 50_000]);
});
