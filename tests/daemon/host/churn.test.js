/** A router on a host whose addresses change faster than they can be listed. */

import assert from "node:assert/strict";
import { connectedSites, HOST_NEEDS, stopAndUnfence } from "../../support/host.js";
import { sleep } from "../../support/lab.js";
import { range } from "../../support/messages.js";
import { Sites } from "../../support/sites.js";

Deno.test("a router forwards, reloads and stops while addresses churn", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const rules = () => sites.sh("a", "ip rule; ip -6 rule");
  const before = rules();
  const { a } = await connectedSites(sites);
  const address = (index) => `198.18.${index >>> 8}.${index & 255}/32 dev busy`;
  sites.ip("a", "link add busy type veth", ...range(8000, (n) => `address add ${address(n)}`));
  const changes = `address add ${address(9000)}\naddress delete ${address(9000)}\n`;
  Deno.writeTextFileSync(sites.path("churn"), changes.repeat(100_000));
  sites.spawn(sites.inside("a", "ip", "-batch", sites.path("churn")));
  await sleep(200);

  await a.reload();
  assert.doesNotMatch(a.log, /reload failed/);
  await sites.connected();
  assert.equal((await a.stop("SIGTERM")).code, 0, a.log);
  assert.equal(sites.ip("a", "route show table 4341"), "");
  await stopAndUnfence(sites, a);
  assert.equal(rules(), before);
});
