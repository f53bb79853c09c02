/** A spare takes over from a daemon that dies or hangs, under 1,000 packets a second. */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { eventually, Lab } from "../../support/lab.js";
import { entry, nth, range } from "../../support/messages.js";
import { DESTINATIONS, warmSidecar } from "../../support/supervised.js";

for (const [signal, allowed] of [["SIGKILL", 1], ["SIGTERM", 0], ["SIGSTOP", 1]]) {
  Deno.test(`a sidecar's daemon is replaced after ${signal}, with no mapping system, peer or state_dir`, async () => {
    await using lab = new Lab();
    const { a, lostAcross } = await warmSidecar(lab);
    for (const round of range(2)) {
      const lost = await lostAcross(a, DESTINATIONS, () => a.replace(signal));
      assert.ok(lost <= allowed, `${lost} packets were lost in round ${round}\n${a.log}`);
    }
    const { ready, counters, supervisor } = await a.covered();
    assert.deepEqual([ready, counters.misses, supervisor.crashes], [
      true,
      0,
      signal === "SIGTERM" ? 0 : 2,
    ]);
  });
}

Deno.test("a daemon that starts from its snapshot after a double crash overflows no hold queue", async () => {
  await using lab = new Lab();
  const { lostAcross } = await lab.traffic();
  const count = 60_000;
  const server = await lab.mapServer(range(count, (index) => entry(`${nth(index)}/24`, lab.etr)));
  const a = await lab.daemon({
    ...lab.sidecar(lab.a, { resolvers: [{ address: lab.server }], peers: undefined }),
    state_dir: "state",
    cache: { snapshot_interval: "100ms" },
    limits: { hold_packets: 4, hold_time: "1ms" },
  }, { supervised: true });
  await a.until(({ snapshot }) =>
    existsSync(snapshot.path) && Deno.statSync(snapshot.path).size > count * 28
  );
  await server.stop();
  const { pid, supervisor } = await a.covered();
  const lost = await lostAcross(a, range(100, (index) => nth(count - 1 - index, 1)), async () => {
    for (const each of [supervisor.spare, pid]) Deno.kill(each, "SIGKILL");
    await eventually(() => a.log.includes(`loaded ${count.toLocaleString("en")} mappings`));
  });
  const { hold_queue_full, unresolved } = (await a.status()).drops;
  assert.deepEqual([hold_queue_full, unresolved], [0, 0]);
  // Without root, the kernel's own queue may be too short for a whole start.
  if (Deno.uid() === 0) assert.ok(lost <= 2, `${lost} packets were lost`);
});
