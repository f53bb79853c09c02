import assert from "node:assert/strict";
import { Paths } from "../../../../src/io/sockets/uplinks/paths.ts";
import { RlocSet } from "../../../../src/io/sockets/uplinks/rloc-set.ts";
import { ip } from "../../../support/messages.js";

Deno.test("an ICMP error narrows a path for 10 minutes, and a link's brief change for a second", () => {
  let now = 0;
  const clock = { now: () => now };
  const paths = new Paths(clock, new RlocSet(clock, [ip("192.0.2.11")], 1500));
  const [far, near] = [ip("192.0.2.20"), ip("192.0.2.21")];
  const mtusAt = (time) => {
    now = time;
    paths.renew(undefined, false);
    return [far, near].map((to) => paths.to(to).mtu);
  };
  mtusAt(0);
  paths.tooBig(far, 1400);
  paths.tooBig(near, 1200, true);
  assert.deepEqual([500, 1500, 600_000].map(mtusAt), [[1400, 1200], [1400, 1500], [1500, 1500]]);
});
