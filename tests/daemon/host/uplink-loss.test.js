/** Each way to lose one of two uplinks. tests/support/uplinks.js draws the topology. */

import assert from "node:assert/strict";
import { ITR_AGENT, sleep } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { LEFT } from "../../support/sites.js";
import { IN_TIME, settles, statesOf, uplink, Uplinks } from "../../support/uplinks.js";

const options = needs("root", "ip", "ping", "nft", "socat");

for (const family of [4, 6]) {
  Deno.test(`TCP streams outlast each way to lose an IPv${family} uplink`, options, async () => {
    await using sites = new Uplinks();
    sites.sh("a", "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter");
    const [server, a, far] = await sites.startAll(family, { link: { merge: true } });
    const flow = await sites.streams(family);
    for (const number of [1, 2]) {
      for (const [name, [cut, mend]] of Object.entries(sites.cuts(number, family))) {
        cut();
        await settles(sites, far, family, [3 - number], `${name} on ${number}\n${a.log}`);
        await flow();
        const { ready, host_problems } = await a.until(
          ({ map_servers }) => map_servers[0].transport === "tcp",
          IN_TIME,
        );
        assert.deepEqual([ready, host_problems.length], [true, 1]);
        mend();
        await settles(sites, far, family, [1, 2], `after ${name} on ${number}\n${a.log}`);
      }
    }
    await flow();
    assert.equal((await server.status()).server.registrations, 4, "the Map-Server knows one ETR");
    assert.equal((await far.status()).drops.not_member, 0);
  });

  Deno.test(
    `each IPv${family} RLOC answers through its own uplink, whatever the routes`,
    options,
    async () => {
      await using sites = new Uplinks();
      const [, a, far] = await sites.startAll(family);
      const [first, second] = [uplink(1, family), uplink(2, family)];
      const answers = async (what) => {
        for (const address of [first, second]) {
          const host = family === 4 ? address : `[${address}]`;
          // The agent follows a change of the routes within moments, not at once.
          if (what !== "metrics" && address === first) await sleep(IN_TIME / 2);
          sites.sh("b", `socat -u /dev/null 'TCP:${host}:4342,connect-timeout=2'`);
          const { stdout } = await sites.run(
            sites.inside("b", ...ITR_AGENT, "lookup", LEFT, "--resolver", address, "--json"),
          );
          assert.ok(
            stdout.includes(`"from":"${address}"`) || stdout.includes(`"from": "${address}"`),
            `${what}: ${stdout}`,
          );
        }
        const [cut, mend] = sites.cuts(1, family)["no carrier"];
        cut();
        await settles(sites, far, family, [2], what);
        mend();
        await settles(sites, far, family, [1, 2], what);
      };
      await answers("metrics");
      const hops = [1, 2].map((number) =>
        `nexthop via ${uplink(number, family, 254)} dev up${number}`
      );
      sites.sh("a", `ip -${family} route add default metric 50 ${hops.join(" ")}`);
      await answers("multipath");
      for (const number of [1, 2]) {
        sites.sh(
          "a",
          `ip -${family} route add ${sites.defaultRoute(number, family)} table 10${number}`,
        );
        sites.sh("a", `ip -${family} rule add from ${uplink(number, family)} table 10${number}`);
      }
      await answers("rules");
      assert.deepEqual(await statesOf(a), ["up", "up"]);
    },
  );
}
