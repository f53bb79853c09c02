/** A supervised router between real hosts, under 1,000 packets a second each way. */

import assert from "node:assert/strict";
import { across, bothWays } from "../../support/faults.js";
import { connectedSites, stopAndUnfence } from "../../support/host.js";
import { eventually } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { RIGHT, Sites } from "../../support/sites.js";

const NEEDS = needs("root", "ip", "ping");
const prioritiesOf = (sites) =>
  `${[...new Set(sites.ip("a", "rule").match(/^\d+(?=:.*proto 142)/gm))]}`;

Deno.test(
  "a router's daemon dies or hands over with the Map-Server down, and its rules and device stay",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const { server, a } = await connectedSites(sites, { supervised: true });
    await server.stop();
    const monitor = sites.spawn(sites.inside("a", "ip", "monitor", "rule"));
    for (
      const [event, allowed] of [[() => a.replace("SIGKILL"), 1], [() => a.replace("SIGTERM"), 0], [
        () => a.cli("restart"),
        0,
      ]]
    ) {
      const { lost } = await across(sites, bothWays(), event);
      assert.ok(lost <= allowed, `${lost} packets were lost across ${event}\n${a.log}`);
    }
    assert.deepEqual([monitor.stdout, prioritiesOf(sites)], ["", "4341,4342,4343,4344"]);
    await stopAndUnfence(sites, a);
    assert.deepEqual([prioritiesOf(sites), sites.ip("a", "link").includes("lisp0")], ["", false]);
  },
);

Deno.test(
  "restart moves a router to another device and other rules, and a deleted device is made again",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const { a } = await connectedSites(sites, { supervised: true });
    for (
      const [tun, priorities] of [[{ priority: 4342, mtu: 1400 }, "4342,4343,4344,4345"], [{
        name: "lisp7",
        table: 500,
        priority: 900,
      }, "900,901,902,903"]]
    ) {
      a.configure({ tun });
      assert.equal((await a.cli("restart")).code, 0);
      assert.equal(prioritiesOf(sites), priorities);
      assert.equal(await sites.ping("left", RIGHT, 10), 10);
    }
    await eventually(() => !sites.ip("a", "link").includes("lisp0"));
    await a.covered();
    sites.ip("a", "link delete lisp7");
    await eventually(() => sites.ip("a", "link").includes("lisp7"));
    await sites.connected();
  },
);

Deno.test(
  "a drained router's inbound traffic moves to the site's other locator without loss",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const server = await sites.startServer();
    const [a] = await Promise.all(
      ["a", "b", "far"].map((name) =>
        sites.startRouter(name, name === "far" ? {} : { locators: ["a", "b"] })
      ),
    );
    await server.until((status) => status.server.registrations === 6);
    await sites.connected();
    const { lost } = await across(
      sites,
      [["right", { to: "10.1.0.2" }], ["left", {}]],
      async () => {
        assert.ok((await a.status()).counters.delivered > 100);
        assert.equal((await a.cli("drain")).code, 0);
        // It forwards no more. Its end would bring back its locator, which b registers too.
        a.process.signal("SIGSTOP");
      },
    );
    assert.equal(lost, 0);
  },
);
