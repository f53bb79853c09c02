/** When datagrams leave joined for UDP GSO. tests/support/sites.js has the topology. */

import assert from "node:assert/strict";
import { DATA_PORT } from "../../../src/wire/types.ts";
import { eventually } from "../../support/lab.js";
import { entry } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { farMappings, rloc, Sites } from "../../support/sites.js";

const NEEDS = needs("root", "ip", "ping", "nft", "ethtool");

/** Whether more than a frame leaves the stack of `name` during `task`. */
async function joins(sites, name, port, task) {
  const rule = `udp dport ${port} meta length > 1500 counter`;
  sites.sh(
    name,
    `nft 'table ip joined { chain c { type filter hook output priority 0; ${rule}; }; }'`,
  );
  await task();
  return !sites.sh(name, "nft list table ip joined; nft delete table ip joined").includes(
    "packets 0 ",
  );
}

async function relay(sites) {
  await sites.startServer({ mappings: [entry("10.64.0.0/10", rloc("far"))] });
  await sites.startSidecar({ probing: { interval: "1s" } });
  return () => sites.run(sites.floodWords("a", "tunnel", 0.1, rloc("sidecar")));
}

Deno.test(
  "a relay to another make of router joins only where the link cuts up",
  NEEDS,
  async () => {
    await using sites = new Sites();
    await relay(sites);
    // On a busy machine, the first packets may still wait for their mapping when the count ends.
    const flood = () => sites.flood(["a", "tunnel", 0.1, rloc("sidecar")], ["far", DATA_PORT]);
    await eventually(async () => (await flood()).all > 0);
    const isJoined = () =>
      joins(sites, "sidecar", DATA_PORT, async () => {
        const counts = await flood();
        assert.ok(counts.all > 0);
        assert.equal(counts.joined, 0);
      });
    assert.equal(await isJoined(), false);
    sites.likeWire("sidecar");
    await eventually(isJoined);
  },
);

Deno.test(
  "a relay joins towards an agent that sends no data, until it has gone",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const burst = await relay(sites);
    const far = await sites.startRouter("far", { prefixes: ["10.64.0.0/10"] });
    sites.sh(
      "right",
      "nft 'table ip mute { chain c { type filter hook output priority 0; drop; }; }'",
    );
    const isJoined = () => joins(sites, "sidecar", DATA_PORT, burst);
    await eventually(isJoined);
    await far.stop();
    // A socket takes what comes, and answers no probe.
    const sink = sites.spawn(sites.floodWords("far", "count", DATA_PORT));
    await eventually(async () => !await isJoined());
    await burst();
    assert.ok(JSON.parse((await sink.stop("SIGTERM")).stdout.split("\n")[1]).all > 0);
  },
);

Deno.test("Map-Replies are joined only for who sends joined Map-Requests", NEEDS, async () => {
  await using sites = new Sites();
  sites.raisePriority();
  await sites.agent("server", { server: { mappings: farMappings(40) } });
  const client = sites.script("a", "request-client.js", rloc("a"), rloc("server"), 40, 0.2);
  const isJoined = () =>
    joins(sites, "server", 4342, async () => {
      assert.ok(JSON.parse((await sites.run(client)).stdout).rate > 0);
    });
  assert.equal(await isJoined(), true);
  sites.likeWire("a");
  assert.equal(await isJoined(), false);
});
