/** Pairs of agents behind one address, which Debian's keepalived moves with the shipped configs. */

import assert from "node:assert/strict";
import {
  across,
  bothWays,
  cutOff,
  farSide,
  routerPair,
  SERVICE,
  sidecarPair,
  through,
} from "../support/faults.js";
import { eventually, ITR_AGENT, sleep } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { needs } from "../support/needs.js";
import { farMappings, RIGHT, rloc, Sites } from "../support/sites.js";

const NEEDS = needs("root", "ip", "ping", "keepalived", "curl", "iperf3");

/** At 1,000 packets a second. VRRP's own timers take 170 to 200 ms of that. */
const MOST_LOST = 250;

const lookup = (sites, resolver, family = 4) =>
  sites.run(
    sites.inside(
      "a",
      ...ITR_AGENT,
      "lookup",
      "10.64.0.1",
      "--resolver",
      resolver,
      "--source",
      rloc("a", family),
      "--timeout",
      "1",
    ),
  );

Deno.test(
  "an agent starts without its service addresses, and answers from each once it has it",
  NEEDS,
  async () => {
    await using sites = new Sites();
    await sites.startServer({ mappings: farMappings(1) });
    const addresses = [SERVICE, rloc("service", 6)];
    const both = (name) => [rloc(name), rloc(name, 6)];
    const agent = await sites.startSidecar({
      rloc: both("sidecar"),
      service_address: addresses,
      xtr: { addresses: both("a") },
    });
    const present = async () =>
      (await agent.status()).service_addresses.map(({ present }) => present);
    assert.deepEqual(await present(), [false, false]);
    sites.ip("sidecar", ...addresses.map((address) => `address add ${address} dev wan`));
    await eventually(async () => `${await present()}` === "true,true");
    for (const [index, address] of addresses.entries()) {
      const { stdout } = await lookup(sites, address, [4, 6][index]);
      assert.ok(stdout.includes(` ${address} `) && stdout.includes(rloc("far")), stdout);
    }
  },
);

Deno.test(
  "a sidecar's machine is cut off with the mapping system down, and a later change still reaches the xTR",
  NEEDS,
  async () => {
    await using sites = new Sites();
    sites.raisePriority();
    const server = await farSide(sites, 100);
    const { agents, roles } = await sidecarPair(sites, 100);
    const [active, standby] = await roles();
    assert.equal((await lookup(sites, SERVICE)).code, 0);
    await server.stop();
    const { lost } = await across(sites, through(SERVICE, 100), () => cutOff(sites, active));
    assert.ok(lost > 0 && lost <= MOST_LOST, `${lost} packets were lost`);

    const xtr = sites.spawn(sites.inside("a", "socat", "-u", "UDP-RECV:4342", "-"));
    server.configure({
      server: { ...server.config.server, mappings: [entry("10.64.0.0/24", "192.0.2.21")] },
    });
    await server.start();
    await agents[standby].until(({ counters }) => counters.xtr_smrs_sent > 0);
    await eventually(() => xtr.stdout.startsWith("\x11"));
    assert.match((await lookup(sites, SERVICE)).stdout, /192\.0\.2\.21/);
  },
);

Deno.test(
  "drain moves the service address to the other sidecar, and returns when the traffic has followed",
  NEEDS,
  async () => {
    await using sites = new Sites();
    sites.raisePriority();
    await farSide(sites, 100);
    const { agents, roles } = await sidecarPair(sites, 100);
    const [active, standby] = await roles();
    const { lost } = await across(sites, through(SERVICE, 100), async () => {
      assert.equal((await agents[active].cli("drain")).code, 0);
      cutOff(sites, active);
    });
    // The old holder may drop the address a moment before its neighbours have heard of the new one.
    assert.ok(lost <= 10, `${lost} packets were lost`);
    assert.deepEqual(await roles(), [standby, active]);
  },
);

Deno.test(
  "a TCP stream in each direction survives the loss of either router of a pair",
  NEEDS,
  async () => {
    await using sites = new Sites();
    sites.raisePriority();
    const { agents, roles } = await routerPair(sites);
    for (const _ of ["a", "b"]) {
      const [active, standby] = await roles();
      const streams = sites.iperf(RIGHT, "--bidir", "--bitrate", "10M", "--time", "4");
      const { lost } = await across(sites, bothWays(), () => cutOff(sites, active));
      assert.ok(lost > 0 && lost <= MOST_LOST, `${lost} packets were lost`);
      const { sum_received, sum_received_bidir_reverse } = await streams;
      for (const { bytes } of [sum_received, sum_received_bidir_reverse]) {
        assert.ok(
          bytes > 4e6,
          `${bytes}`,
        );
      }
      cutOff(sites, active, "up");
      await agents[active].until(({ peers }) => peers.ready === 1);
      await sleep(500);
      assert.deepEqual(await roles(), [standby, active]);
    }
  },
);

Deno.test(
  "a router that is cut from one network, and keeps its carrier, does not keep or take the addresses",
  NEEDS,
  async () => {
    await using sites = new Sites();
    sites.raisePriority();
    const { roles } = await routerPair(sites);
    const [active, standby] = await roles();
    const plug = (name, network, how) => sites.ip(network, `link set to-${name} ${how}`);
    for (const network of ["core", "left"]) {
      const { lost } = await across(sites, bothWays(), () => plug(standby, network, "nomaster"));
      assert.equal(lost, 0, `the stand-by is cut from ${network}`);
      plug(standby, network, "master br0");
    }
    await sleep(3500);
    plug(active, "core", "nomaster");
    await eventually(async () => (await roles())[0] === standby);
    await sites.connected();
  },
);

Deno.test("drain moves both addresses of a router pair", NEEDS, async () => {
  await using sites = new Sites();
  sites.raisePriority();
  const { agents, roles } = await routerPair(sites);
  const [active] = await roles();
  const { lost } = await across(sites, bothWays(), async () => {
    assert.equal((await agents[active].cli("drain")).stderr, "");
    cutOff(sites, active);
  });
  assert.ok(lost <= 10, `${lost} packets were lost`);
});
