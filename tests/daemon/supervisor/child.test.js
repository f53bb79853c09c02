import assert from "node:assert/strict";
import { Child } from "../../../src/daemon/supervisor/children.ts";
import { loadLibc } from "../../../src/io/linux/libc.ts";
import { eventually, Lab } from "../../support/lab.js";

Deno.test("a busy daemon may wait now and then, as for its garbage collector, but not for good", async () => {
  await using lab = new Lab();
  loadLibc();
  const script =
    '$SIG{USR1} = sub { $busy = !$busy; print "." }; $| = 1; print "\\n"; $busy or sleep while 1';
  const process = lab.spawn(["perl", "-e", script]);
  await eventually(() => process.stdout);
  const { pid } = process.child;
  const child = new Child(pid, "spare");
  child.enter("active");
  child.busy = true;
  /** Whether the daemon is found to hang within `ticks`, in which it runs ("R") or sleeps ("S"). */
  const hangs = async (state, ticks) => {
    await eventually(() => Deno.readTextFileSync(`/proc/${pid}/stat`).includes(`) ${state} `));
    const found = Array.from({ length: ticks }, () => child.hangs()).includes(true);
    const before = process.stdout;
    process.signal("SIGUSR1");
    await eventually(() => process.stdout !== before);
    return found;
  };
  for (let pause = 0; pause < 5; pause++) {
    assert.deepEqual([await hangs("S", 9), await hangs("R", 20)], [false, false]);
  }
  assert.equal(await hangs("S", 10), true);
});

Deno.test("a late message does not take a daemon back to an earlier state", () => {
  const child = new Child(1, "spare");
  const states = ["prepared", "copying", "promoted", "ready", "active", "gone", "retiring"]
    .map((state) => (child.enter(state), child.state));
  assert.deepEqual(states, [
    "prepared",
    "copying",
    "promoted",
    "promoted",
    "active",
    "gone",
    "gone",
  ]);
});
