import assert from "node:assert/strict";
import { Child } from "../../../src/daemon/supervisor/child.ts";
import { loadLibc } from "../../../src/io/linux/libc.ts";
import { eventually, Lab, sleep } from "../../support/lab.js";

/** Whether a busy daemon that runs `script` is found to hang within 100 ticks. */
async function hangs(script) {
  await using lab = new Lab();
  loadLibc();
  const process = lab.spawn(["bash", "-c", `echo; ${script}`]);
  await eventually(() => process.stdout);
  const child = Object.assign(new Child(process.child.pid, "spare"), {
    phase: "active",
    busy: true,
  });
  for (let tick = 0; tick < 100; tick++) {
    await sleep(20);
    if (child.hangs()) return true;
  }
  return false;
}

Deno.test("a busy daemon may wait now and then, as for its garbage collector, but not for good", async () => {
  const pause = "read -t 0.03 <> <(:)";
  assert.equal(await hangs(`while :; do ${pause}; for i in {1..20000}; do :; done; done`), false);
  assert.equal(await hangs("exec sleep 60"), true);
});
