import assert from "node:assert/strict";
import { Child } from "../../../src/daemon/supervisor/children.ts";
import { loadLibc } from "../../../src/io/linux/libc.ts";
import { eventually, Lab, sleep } from "../../support/lab.js";

/** Whether a busy daemon that runs `script` is found to hang within 100 ticks. */
async function hangs(script) {
  await using lab = new Lab();
  loadLibc();
  const process = lab.spawn(["bash", "-c", `echo; ${script}`]);
  await eventually(() => process.stdout);
  const child = new Child(process.child.pid, "spare");
  child.enter("active");
  child.busy = true;
  for (let tick = 0; tick < 100; tick++) {
    await sleep(20);
    if (child.hangs()) return true;
  }
  return false;
}

Deno.test("a busy daemon may wait now and then, as for its garbage collector, but not for good", async () => {
  const pause = "read -t 0.03 <> <(:)";
  const scripts = [`while :; do ${pause}; for i in {1..20000}; do :; done; done`, "exec sleep 60"];
  assert.deepEqual(await Promise.all(scripts.map(hangs)), [false, true]);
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
