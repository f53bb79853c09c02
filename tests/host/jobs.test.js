import assert from "node:assert/strict";
import { Jobs, Pause } from "../../src/host/jobs.ts";
import { VirtualClock } from "../support/virtual-clock.js";

Deno.test("a job's first slice runs at once, a pause is kept, and a stop ends it", () => {
  const clock = new VirtualClock();
  const [jobs, times] = [new Jobs(clock), []];
  jobs.run(function* () {
    for (;;) {
      times.push(clock.time);
      yield new Pause(100);
    }
  }());
  assert.deepEqual(times, [0]);
  clock.run(250);
  jobs.stop();
  clock.run(250);
  assert.deepEqual(times, [0, 100, 200]);
});

Deno.test("a periodic job runs again after it has thrown", () => {
  const clock = new VirtualClock();
  let runs = 0;
  new Jobs(clock).every(100, function* () {
    if (++runs === 1) throw new Error("first");
    yield;
  });
  assert.throws(() => clock.run(150), /first/);
  clock.run(150);
  assert.equal(runs, 2);
});
