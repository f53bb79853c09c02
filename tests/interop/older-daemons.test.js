/** Today's command line against the daemons that an upgrade finds running. */

import assert from "node:assert/strict";
import { Lab } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { hasRelease, release } from "../support/releases.js";

for (const commit of ["8a9114b", "c6e2d57"]) {
  Deno.test(`a daemon of ${commit} clears nothing for a part, and is listed rightly`, {
    ignore: !hasRelease(commit),
  }, async () => {
    await using lab = new Lab();
    await lab.mapServer(["10.0.0.0/24", "[7]10.0.0.0/24"].map((eid) => entry(eid, lab.etr)));
    const config = lab.sidecar(lab.a, { resolvers: [{ address: lab.server }] });
    const old = await lab.daemon(config, release(lab, commit));
    await old.until(({ cache }) => cache.entries === 2);
    for (
      const line of ["cache clear --instance 7", "cache clear 10.0.0.0/24", "trace", "traffic"]
    ) {
      const { code, stderr } = await old.cli(...line.split(" "));
      assert.deepEqual([code, /older release/.test(stderr)], [1, true], line);
    }
    assert.equal((await old.status()).cache.entries, 2);
    const { stdout } = await old.cli("cache", "--instance", "7");
    assert.match(stdout, /^EID .*\n\[7\]10.0.0.0\/24 .*\n$/);
    assert.match((await old.cli("cache", "10.0.0.1")).stdout, /^eid +10.0.0.0\/24\n/);
  });
}
