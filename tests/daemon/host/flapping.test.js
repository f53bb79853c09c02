/** Uplinks that come and go. tests/support/uplinks.js draws the topology. */

import assert from "node:assert/strict";
import { counter, HOST_NEEDS } from "../../support/host.js";
import { eventually, sleep } from "../../support/lab.js";
import { RIGHT } from "../../support/sites.js";
import { settles, uplink, Uplinks } from "../../support/uplinks.js";

/** A command that runs `ip` with `first` and `second` in turn, 20 times a second. */
const flapping = (times, first, second) => [
  "sh",
  "-c",
  `for i in $(seq ${times}); do ip ${first}; sleep 0.05; ip ${second}; sleep 0.05; done`,
];
const CARRIER = ["link set isp1 down", "link set isp1 up"];

Deno.test("an uplink that flaps is left alone until it is steady", HOST_NEEDS, async () => {
  await using sites = new Uplinks();
  const [, a, far] = await sites.startAll(4);
  const registrations = async () => {
    const { counters } = await a.status();
    return counters.map_registers_sent + counters.reliable_registrations_sent;
  };
  await a.until(({ map_servers }) => map_servers[0].transport === "tcp");
  const before = await registrations();
  await sites.run(sites.inside("core", ...flapping(25, ...CARRIER)));
  assert.ok(await registrations() - before <= 12, a.log);
  await settles(sites, far, 4, [1, 2], "steady");
  assert.ok(a.log.split("has no carrier;").length <= 3, a.log);
});

for (const family of [4, 6]) {
  Deno.test(`an IPv${family} uplink is seen to flap while nobody looks`, HOST_NEEDS, async () => {
    await using sites = new Uplinks();
    const [, a, far] = await sites.startAll(family);
    const unseen = (...changes) => {
      a.process.signal("SIGSTOP");
      try {
        for (const change of changes) change();
      } finally {
        a.process.signal("SIGCONT");
      }
    };
    const flaps = () => a.log.split("but is not steady;").length - 1;

    // A lease that is renewed, a new MTU, or a copy of the address on another link is no flap.
    unseen(() => sites.restore(1), () => sites.ip("a", "link set up1 mtu 1400"));
    for (const action of ["add", "delete"]) {
      sites.ip("a", `address ${action} ${uplink(1, family)}/${family === 4 ? 32 : 128} dev lo`);
      await sleep(1200);
    }
    assert.equal(flaps(), 0, a.log);

    // The kernel keeps no record of a route that was gone.
    const { "no route": _, ...cuts } = sites.cuts(1, family);
    for (const [i, [name, changes]] of Object.entries(cuts).entries()) {
      unseen(...changes);
      await eventually(() => a.log.split(`${uplink(1, family)} is in use`).length === i + 2)
        .catch((cause) => Promise.reject(new Error(`${name}\n${a.log}`, { cause })));
      await settles(sites, far, family, [1, 2], name);
    }
    assert.ok(flaps() > 0, a.log);
  });
}

for (const family of [4, 6]) {
  Deno.test(
    `a flapping IPv${family} route draws no packets from the other RLOC`,
    HOST_NEEDS,
    async () => {
      await using sites = new Uplinks();
      const [, , far] = await sites.startAll(family);
      sites.cuts(1, family)["no route"][0]();
      await settles(sites, far, family, [2], "cut");
      const source = `${family === 4 ? "ip" : "ip6"} saddr ${uplink(2, family)} udp dport 4341`;
      const [astray, proper] = [1, 2].map((number) =>
        counter(sites, "core", `iifname isp${number} ${source}`)
      );
      const route = (action) => `route ${action} ${sites.defaultRoute(1, family)}`;
      await Promise.all([
        sites.run(sites.inside("a", ...flapping(25, route("add"), route("delete")))),
        sites.ping("left", RIGHT, 150),
      ]);
      assert.ok(astray() === 0 && proper() > 0, `${astray()} astray, ${proper()} proper`);
    },
  );

  Deno.test(`an IPv${family} RLOC on lo stays off an uplink that flaps`, HOST_NEEDS, async () => {
    await using sites = new Uplinks();
    const onLo = family === 4 ? "198.51.102.1" : "2001:db8:f3::1";
    sites.ip("a", `address add ${onLo} dev lo`);
    sites.ip("core", `route add ${onLo} via ${uplink(2, family)}`);
    await sites.startServer({}, family);
    await Promise.all([sites.startHomed([onLo]), sites.startRouter("far", { family })]);
    await sites.connected();
    const flaps = sites.run(sites.inside("core", ...flapping(50, ...CARRIER)));
    await sleep(2000);
    assert.equal(await sites.ping("left", RIGHT, 100), 100);
    await flaps;

    sites.restore(1);
    const throughFirst = counter(sites, "core", "iifname isp1 udp dport 4341");
    await eventually(async () => {
      await sites.ping("left", RIGHT, 1, "-W", "0.2");
      return throughFirst() > 0;
    });
  });
}

Deno.test(
  "a successor does not call an uplink silent that has only been down",
  HOST_NEEDS,
  async () => {
    await using sites = new Uplinks();
    const [, a, far] = await sites.startAll(4, { supervised: true });
    const [cut, mend] = sites.cuts(1, 4)["no carrier"];
    await sleep(500);
    cut();
    await settles(sites, far, 4, [2], "cut");
    assert.equal((await a.cli("restart")).code, 0);
    await sleep(1500);
    mend();
    await settles(sites, far, 4, [1, 2], "mended", 6000);
    assert.doesNotMatch(a.log, /gets no answers/);
  },
);
