import assert from "node:assert/strict";
import { GsoPolicy } from "../../../src/io/sockets/batched/gso-policy.ts";
import { ip } from "../../support/messages.js";
import { VirtualClock } from "../../support/virtual-clock.js";

const clock = new VirtualClock();

Deno.test("datagrams are joined only towards an RLOC that sends from UDP sockets", () => {
  for (
    const [who, ports, joins] of [
      ["nobody", [], false],
      ["an agent", [32_768, 60_999], true],
      ["Open Overlay Router", [4341], false],
      ["lispers.net", [0xf000], false],
      ["a router that hashes", [50_000, 65_000, 50_000], false],
      ["an agent, and then Open Overlay Router", [40_000, 4341], false],
      ["Open Overlay Router, and then an agent", [4341, 40_000], true],
    ]
  ) {
    const policy = new GsoPolicy(clock, "auto");
    for (const port of ports) policy.note(ip("192.0.2.20"), port, 4341);
    assert.equal(policy.allows({ to: ip("192.0.2.20"), cutsUp: false }), joins, who);
  }
});

Deno.test("an agent that answers gets joined datagrams, and its successor must earn them", () => {
  const path = { to: ip("192.0.2.20"), cutsUp: false };
  const policy = new GsoPolicy(clock, "auto");
  for (const end of [() => clock.run(1000), () => policy.note(path.to, 4341, 4341)]) {
    policy.noteAgent(path.to, 1000);
    assert.equal(policy.allows(path), true);
    end();
    assert.equal(policy.allows(path), false);
  }
  policy.note(path.to, 40_000, 4341);
  policy.noteAgent(path.to, 0);
  assert.equal(policy.allows(path), false);
  policy.note(path.to, 40_000, 4341);
  assert.equal(policy.allows(path), true);
});

Deno.test("a link that cuts datagrams up takes them joined, unless the config forbids it", () => {
  const path = { to: ip("192.0.2.20"), cutsUp: true };
  assert.deepEqual(["auto", false].map((mode) => new GsoPolicy(clock, mode).allows(path)), [
    true,
    false,
  ]);
});
