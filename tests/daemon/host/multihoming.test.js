/** A router with two uplinks. tests/support/uplinks.js draws the topology. */

import assert from "node:assert/strict";
import { untilProblem } from "../../support/host.js";
import { eventually, ITR_AGENT, sleep } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { oorMapServer, oorXtr, WITH_OOR } from "../../support/oor.js";
import { LEFT, prefixesOf, RIGHT, rloc, SITE_KEY, Sites } from "../../support/sites.js";
import { IN_TIME, settles, statesOf, uplink, Uplinks, usableAt } from "../../support/uplinks.js";

const options = needs("root", "ip", "ping", "nft", "socat", "setpriv");

Deno.test(
  "a spare and a restart take over while an uplink is down, and use it when it returns",
  options,
  async () => {
    await using sites = new Uplinks();
    const [, a, far] = await sites.startAll(4, { supervised: true });
    const flow = await sites.streams(4);
    for (const number of [1, 2]) {
      const [cut, mend] = sites.cuts(number, 4)["no link"];
      await a.covered();
      cut();
      await settles(sites, far, 4, [3 - number], "cut");
      if (number === 1) await a.replace("SIGKILL");
      else assert.equal((await a.cli("restart")).code, 0);
      await flow();
      assert.deepEqual(await usableAt(far), [uplink(3 - number)]);
      mend();
      await settles(sites, far, 4, [1, 2], `mended\n${a.log}`);
      await flow();
    }
  },
);

Deno.test(
  "an uplink that dies beyond its carrier is given up, and taken back",
  options,
  async () => {
    await using sites = new Uplinks();
    const [, a, far] = await sites.startAll(4);
    sites.filter("core", "dead", `iifname isp1 drop; ip daddr ${uplink(1)} drop;`);
    await settles(sites, far, 4, [2], "silent", 10_000);
    assert.deepEqual(await statesOf(a), ["silent", "up"]);
    sites.filter("core", "dead", "");
    await settles(sites, far, 4, [1, 2], "answers again", 6000);
  },
);

Deno.test(
  "two RLOCs on one link, and one on lo, serve; a locator without a socket is reported",
  options,
  async () => {
    await using sites = new Uplinks();
    const [second, third, onLo] = [uplink(1, 4, 12), uplink(1, 4, 13), "198.51.102.1"];
    sites.ip(
      "a",
      ...[second, third].map((each) => `address add ${each}/32 dev up1`),
      `address add ${onLo}/32 dev lo`,
    );
    sites.ip("core", `route add ${onLo} via ${uplink(2)}`);
    await sites.startServer();
    const [a] = await Promise.all([
      sites.startHomed([second, uplink(1), onLo]),
      sites.startRouter("far"),
    ]);
    await sites.connected();
    sites.ip("a", `address delete ${second}/32 dev up1`);
    await eventually(() => sites.ping("right", LEFT, 1, "-W", "0.2"), IN_TIME);
    assert.deepEqual(await statesOf(a), ["absent", "up", "up"]);
    sites.cuts(1, 4)["no carrier"][0]();
    await eventually(() => sites.ping("left", RIGHT, 1, "-W", "0.2"), IN_TIME);

    await a.reload({
      database: [{ eid: "10.1.0.0/24", locators: [{ address: onLo }, { address: third }] }],
    });
    const message = new RegExp(`locator ${third} is an address of this machine, but`);
    assert.match(a.log, message);
    assert.match((await a.cli("status")).stdout, message);
    const doctor = await sites.run(sites.inside("a", ...ITR_AGENT, "doctor", "-c", a.file));
    assert.match(doctor.stdout, new RegExp(`^problem +locator +${message.source}`, "m"));
    assert.match(
      doctor.stdout,
      /^problem +rloc +RLOC 198.51.100.11 is on up1, which has no carrier/m,
    );
  },
);

Deno.test("peers see one agent, before and after it changes its uplink", options, async () => {
  await using sites = new Uplinks();
  const peers = { key: "peer key", multicast: false, ready_after: "0" };
  await sites.startServer();
  const [a, b] = await Promise.all([
    sites.startHomed([uplink(1), uplink(2)], { peers: { ...peers, static: [rloc("b")] } }),
    sites.agent("b", { peers: { ...peers, static: [uplink(1), uplink(2)] } }),
  ]);
  const seesOnly = (address) =>
    eventually(async () => {
      const rows = await b.query("peers");
      return rows.length === 1 && rows[0].address === address &&
        /ready|recovering/.test(rows[0].state);
    }, IN_TIME);
  await seesOnly(uplink(1));
  const [cut, mend] = sites.cuts(1, 4)["no carrier"];
  cut();
  await seesOnly(uplink(2));
  mend();
  await seesOnly(uplink(1));
  await sleep(1500);
  await seesOnly(uplink(1));
  assert.equal((await a.query("peers")).length, 1);
});

Deno.test(
  "a router with an RLOC in each family goes on in the one that is left",
  options,
  async () => {
    await using sites = new Uplinks();
    const both = (name) => [rloc(name), rloc(name, 6)];
    const database = (name, addresses) =>
      prefixesOf(name).map((eid) => ({
        eid,
        locators: addresses.map((address, index) => ({ address, priority: 2 - index })),
      }));
    const own = [uplink(1), uplink(2, 6)];
    await sites.startServer();
    const [a, far] = await Promise.all([
      sites.startHomed(own, { database: database("a", own) }),
      sites.startRouter("far", { rloc: both("far"), database: database("far", both("far")) }),
    ]);
    await sites.connected();
    sites.cuts(2, 6)["no address"][0]();
    await settles(sites, far, 4, [1], "without IPv6");
    assert.equal((await a.status()).ready, true);
  },
);

Deno.test("subscriptions move to the uplink that is left", options, async () => {
  await using sites = new Uplinks();
  const server = await sites.startServer({
    subscribers: [{ addresses: ["198.51.100.0/23"], key: SITE_KEY }],
  });
  const resolvers = [{ address: rloc("server"), bulk: false, subscribe: true, key: SITE_KEY }];
  const [a] = await Promise.all([
    sites.startHomed([uplink(1), uplink(2)], { resolvers }),
    sites.startRouter("far"),
  ]);
  await a.until(({ resolvers }) => resolvers[0].subscriptions.state === "active");
  await sites.connected();
  await a.until(({ resolvers }) => resolvers[0].subscriptions.count > 0);
  sites.cuts(1, 4)["no carrier"][0]();
  await eventually(async () => {
    await sites.ping("left", RIGHT, 1, "-W", "0.2");
    const rows = await server.query("subscriptions");
    return JSON.stringify(rows.filter((row) => JSON.stringify(row).includes("10.2.0.0/24")))
      .includes(uplink(2));
  }, IN_TIME);
});

Deno.test(
  "without CAP_NET_RAW, IPv6 uplinks need rules, and the agent says so",
  options,
  async () => {
    await using sites = new Uplinks();
    const command = sites.inside("a", "setpriv", "--bounding-set=-net_raw", ...ITR_AGENT);
    const a = await sites.daemon({ rloc: [uplink(1, 6), uplink(2, 6)], server: {} }, { command });
    assert.match(a.log, /f2::11 leave through up1, which is another RLOC's; grant CAP_NET_RAW/);
    sites.cuts(1, 6)["no carrier"][0]();
    await a.until(({ ready }) => !ready, IN_TIME);
    sites.sh("a", `ip -6 route add ${sites.defaultRoute(2, 6)} table 102`);
    sites.sh("a", `ip -6 rule add from ${uplink(2, 6)} table 102`);
    await a.until(({ ready }) => ready, IN_TIME);
  },
);

Deno.test("Open Overlay Router, as Map-Server and as ITR, follows each change", {
  ignore: options.ignore || WITH_OOR.ignore,
}, async () => {
  await using sites = new Uplinks();
  await oorMapServer(sites);
  await Promise.all([
    sites.startHomed([uplink(1), uplink(2)]),
    oorXtr(sites, "far", prefixesOf("far")),
  ]);
  await sites.connected();
  for (const number of [1, 2]) {
    const [cut, mend] = sites.cuts(number, 4)["no carrier"];
    cut();
    await eventually(() => sites.ping("right", LEFT, 1, "-W", "0.2"), IN_TIME);
    mend();
    await sleep(2000);
  }
});

Deno.test(
  "a restart adds an uplink to a router that runs, and takes it away",
  options,
  async () => {
    await using sites = new Uplinks();
    await sites.startServer();
    const [a] = await Promise.all([
      sites.startHomed([uplink(1)], { supervised: true }),
      sites.startRouter("far"),
    ]);
    for (const addresses of [[uplink(1), uplink(2)], [uplink(1)]]) {
      a.configure({ rloc: addresses });
      const { code, stderr } = await a.cli("restart");
      assert.equal(code, 0, stderr);
      for (const each of addresses) {
        sites.sh(
          "b",
          `socat -u /dev/null TCP:${each}:4342,connect-timeout=2`,
        );
      }
      assert.equal(await sites.ping("left", RIGHT, 3), 3);
    }
  },
);

Deno.test(
  "uplinks are cut and restored in turn while the Map-Server is down",
  options,
  async () => {
    await using sites = new Uplinks();
    const [server, a, far] = await sites.startAll(4);
    const [[cutFirst, mendFirst], [cutSecond]] = [1, 2].map((number) =>
      sites.cuts(number, 4)["no carrier"]
    );
    cutFirst();
    await settles(sites, far, 4, [2], "the first cut");
    const words = sites.inside("a", ...ITR_AGENT);
    assert.match((await sites.run([...words, "doctor", "-c", a.file])).stdout, /^ok +resolver/m);
    const lookup = await sites.run([
      ...words,
      "lookup",
      RIGHT,
      "--resolver",
      rloc("server"),
      "-c",
      a.file,
    ]);
    assert.equal(lookup.code, 0, lookup.stderr);
    await server.stop();
    mendFirst();
    await settles(sites, far, 4, [1, 2], "the return");
    cutSecond();
    await settles(sites, far, 4, [1], "the second cut");

    // By now, repeats of the registration are many seconds apart.
    await sleep(8000);
    await server.start();
    await a.until(({ map_servers }) => map_servers[0].transport === "tcp", 3000 + IN_TIME);
  },
);

Deno.test(
  "an RLOC on the loopback link is not ready without its uplink's carrier",
  options,
  async () => {
    await using sites = new Sites();
    sites.ip("a", "address add 198.18.0.1/32 dev lo");
    const a = await sites.startRouter("a", { rloc: "198.18.0.1" });
    sites.ip("core", "link set to-a down");
    await untilProblem(a, /no route to/);
    sites.ip("core", "link set to-a up");
    await untilProblem(a, undefined);
  },
);
