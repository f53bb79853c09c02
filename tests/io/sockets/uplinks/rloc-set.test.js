import assert from "node:assert/strict";
import { RlocSet } from "../../../../src/io/sockets/uplinks/rloc-set.ts";
import { ip } from "../../../support/messages.js";

/** How often the RLOCs in use change in a minute, while the last is up for `up` ms at a time. */
function changesIn(addresses, up) {
  let time = 0;
  const rlocs = new RlocSet({ now: () => time }, addresses.map(ip), 1500);
  let changes = 0;
  for (; time < 60_000; time += 50) {
    const before = rlocs.live;
    rlocs.all.at(-1).condition = time % (up + 50) < up ? "up" : "no carrier";
    rlocs.update([]);
    if (rlocs.live !== before) changes++;
  }
  return changes;
}

Deno.test("a flapping RLOC changes what is registered only at a bounded rate, in any family", () => {
  for (const second of ["192.0.2.2", "2001:db8::2"]) {
    assert.equal(changesIn(["192.0.2.1", second], 300), 1);
    const slow = changesIn(["192.0.2.1", second], 700);
    assert.ok(slow > 16 && slow <= 2 * (8 + 12) + 1, `${slow}`);
  }
  assert.equal(changesIn(["192.0.2.1"], 300), 0);
});

Deno.test("the last RLOC of a family is used though it is silent", () => {
  const [first, second] = [ip("192.0.2.1"), ip("192.0.2.2")];
  const rlocs = new RlocSet({ now: () => 0 }, [first, second], 1500);
  rlocs.update([first]);
  assert.deepEqual(rlocs.live, [second]);
  rlocs.get(second).condition = "absent";
  rlocs.update([first]);
  assert.deepEqual(rlocs.live, [first]);
});

Deno.test("an RLOC that is up at every look, and lost in between, is not steady", () => {
  const [first, second] = [ip("192.0.2.1"), ip("192.0.2.2")];
  let time = 0;
  const rlocs = new RlocSet({ now: () => time }, [first, second], 1500);
  const look = (...flapped) => {
    time += 300;
    for (const address of flapped) rlocs.get(address).linkEpochs = [`${time}`];
    rlocs.update([]);
    return rlocs.live;
  };
  assert.deepEqual(look(first, second), [first, second]);
  for (let i = 0; i < 10; i++) assert.deepEqual(look(second), [first]);
  assert.deepEqual([look(), look()], [[first], [first, second]]);
  assert.deepEqual(look(first, second), [first, second], "there is none better");
  rlocs.forget();
  assert.deepEqual(look(second), [first, second], "a spare has looked long ago");
});
