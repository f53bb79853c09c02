/** A supervised router between real hosts, under 1,000 packets a second each way. */

import assert from "node:assert/strict";
import { across, bothWays } from "../../support/faults.js";
import { eventually } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { RIGHT, Sites } from "../../support/sites.js";

const NEEDS = needs("root", "ip", "ping");
const rulesOf = (sites) =>
  sites.ip("a", "rule").split("\n").filter((line) => line.includes("proto 142"));

async function supervisedRouter(sites) {
  const server = await sites.startServer();
  const [a] = await Promise.all([
    sites.startRouter("a", { supervised: true }),
    sites.startRouter("far"),
  ]);
  await server.until((status) => status.server.registrations === 4);
  await sites.connected();
  return { server, a };
}

Deno.test(
  "a router's daemon dies or hands over with the Map-Server down, and its rules and device stay",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const { server, a } = await supervisedRouter(sites);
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
    assert.deepEqual([monitor.stdout, rulesOf(sites).length], ["", 3]);
    await a.stop("SIGTERM");
    assert.deepEqual([rulesOf(sites), sites.ip("a", "link").includes("lisp0")], [[], false]);
  },
);

Deno.test(
  "restart moves a router to another device and other rules, and a deleted device is made again",
  NEEDS,
  async () => {
    await using sites = new Sites();
    const { a } = await supervisedRouter(sites);
    for (
      const [tun, priorities] of [[{ priority: 4342, mtu: 1400 }, "4342,4343,4344"], [{
        name: "lisp7",
        table: 500,
        priority: 900,
      }, "900,901,902"]]
    ) {
      a.configure({ tun });
      assert.equal((await a.cli("restart")).code, 0);
      assert.equal(`${rulesOf(sites).map((line) => parseInt(line))}`, priorities);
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
