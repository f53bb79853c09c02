import assert from "node:assert/strict";
import { Batching } from "../../../src/io/linux/batching.ts";
import { Descriptors } from "../../../src/io/linux/descriptors.ts";
import { RealClock } from "../../../src/io/real-clock.ts";
import { openNetwork } from "../../../src/io/sockets/open-network.ts";
import { eventually, Lab, sleep } from "../../support/lab.js";
import { ip, range } from "../../support/messages.js";

Deno.test("a held daemon finishes each packet before it reads the next, and other work does not starve its queue", async () => {
  await using lab = new Lab();
  const clock = new RealClock(assert.ifError);
  const options = {
    rlocs: [ip(lab.a)],
    serviceAddresses: [],
    controlPort: 0,
    groups: [],
    tcpAuth: [],
  };
  const [steps, turns] = [[], new Set()];
  let turn = 0;
  const network = await openNetwork(
    "batched",
    clock,
    options,
    {
      control() {
        steps.push("read");
        turns.add(turn);
        network.poller.defer(() => steps.push("sent"));
      },
    },
    undefined,
    new Descriptors(),
  );
  lab.defer(() => network.close());
  const sender = await lab.udp(lab.xtr);
  for (const _ of range(128)) sender.send(lab.a, Uint8Array.of(1), network.controlPort);
  await sleep(10);
  const work = () => steps.length < 256 && ++turn && clock.soon(work);
  work();
  network.start();
  await eventually(() => steps.length === 256);
  assert.deepEqual(steps, range(128).flatMap(() => ["read", "sent"]));
  assert.ok(turns.size <= 2, `it took ${turns.size} turns`);
});

Deno.test("packets are read in batches under heavy load, and one by one again after it", () => {
  const batching = new Batching();
  batching.enable();
  let now = 0;
  const singleAt = (perMillisecond, length) => {
    for (const _ of range(100)) {
      batching.review(now++);
      for (const _ of range(perMillisecond)) batching.took(length);
    }
    return batching.single;
  };
  assert.deepEqual([singleAt(20, 100), singleAt(50, 100), singleAt(1, 100), singleAt(5, 65_000)], [
    true,
    false,
    true,
    false,
  ]);
});
