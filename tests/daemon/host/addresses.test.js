/** Addresses and links that come and go under an agent with one RLOC, and what its sockets take. */

import assert from "node:assert/strict";
import { eventually, ITR_AGENT, sleep } from "../../support/lab.js";
import { dataPacket } from "../../support/messages.js";
import { needs } from "../../support/needs.js";
import { LEFT, rloc, Sites } from "../../support/sites.js";
import { IN_TIME, uplink, Uplinks } from "../../support/uplinks.js";

const options = needs("root", "ip", "ping", "nft", "socat", "setpriv");

const peers = { key: "peer key", ready_after: "0" };
const trusts = (count) => ({ peers }) => peers.ready + peers.recovering === count;

for (const family of [4, 6]) {
  Deno.test(
    `a router outlasts the loss of its only IPv${family} address or link`,
    options,
    async () => {
      await using sites = new Uplinks();
      sites.ip("a", "link delete up2");
      await sites.startServer({}, family);
      const [a] = await Promise.all([
        sites.startHomed([uplink(1, family)]),
        sites.startRouter("far", { family }),
      ]);
      await sites.connected();
      await a.until(({ ready }) => ready);
      for (const name of ["no address", "no link", "no carrier"]) {
        const [cut, mend] = sites.cuts(1, family)[name];
        cut();
        await a.until(({ ready }) => !ready, IN_TIME);
        if (name === "no link") {
          const { code, stdout } = await sites.run(
            sites.inside("a", ...ITR_AGENT, "doctor", "-c", a.file),
          );
          assert.match(
            `${code}\n${stdout}`,
            /^1\nproblem +rloc +RLOC \S+ is not an address of this/,
          );
        }
        mend();
        await a.until(({ ready }) => ready, IN_TIME);
        await eventually(() => sites.ping("right", LEFT, 1, "-W", "0.2"), IN_TIME);
      }
      assert.equal(a.log.split(" is in use, on up1").length, 4, a.log);
    },
  );

  Deno.test(
    `the IPv${family} group is joined where the link is, as that comes and goes`,
    options,
    async () => {
      await using sites = new Sites();
      const [own, other] = family === 4
        ? ["10.9.0.1", "10.9.0.2"]
        : ["2001:db8:9::1", "2001:db8:9::2"];
      const [, , , namespace] = sites.inside("b");
      const length = family === 4 ? 24 : 64;
      const address = () => sites.ip("a", `address replace ${own}/${length} dev pair`);
      const plug = () => {
        sites.ip(
          "a",
          `link add pair address 02:00:00:00:03:01 type veth peer name pair netns ${namespace}`,
          "link set pair up",
        );
        sites.ip("b", `address add ${other}/${length} dev pair`, "link set pair up");
        address();
      };
      const a = await sites.agent("a", { peers: { ...peers, interface: "pair" } }, family);
      assert.match(a.log, /cannot join \S+: there is no interface pair; create it/);
      plug();
      await a.until(({ host_problems }) => host_problems.length === 0, IN_TIME);
      await a.stop();

      a.configure({ rloc: own, peers });
      await a.start();
      const faults = [
        [
          () => sites.ip("a", "link set pair down"),
          () => (sites.ip("a", "link set pair up"), address()),
        ],
        [() => sites.ip("a", "link delete pair"), plug],
        [() => sites.ip("a", `address delete ${own}/${length} dev pair`), address],
      ];
      for (const [index, [cut, mend]] of faults.entries()) {
        cut();
        await a.until(({ rlocs }) => rlocs[0].state !== "up", IN_TIME);
        mend();
        await a.until(({ counters }) => counters.host_repairs === index + 1, IN_TIME);
        // b's first message must arrive.
        for (const name of ["a", "b"]) sites.awaitIpv6(name);
        const b = await sites.agent("b", { rloc: other, peers });
        await a.until(({ multicast_last_seen: age }) => age !== null && age < 0.5, IN_TIME);
        await b.until(trusts(1), IN_TIME);
        await b.stop();
        await sleep(500);
      }
      assert.equal(a.log.split(" again, on pair").length, 4, a.log);
    },
  );

  Deno.test(
    `agents with IPv${family} RLOCs on lo find each other by multicast`,
    options,
    async () => {
      await using sites = new Sites();
      const onLo = (name) =>
        `${family === 4 ? "198.51.102." : "2001:db8:f3::"}${name === "a" ? 1 : 2}`;
      const agents = await Promise.all(
        [["a", "b", {}], ["b", "a", { interface: "wan" }]].map(([name, other, more]) => {
          sites.ip(
            name,
            `address add ${onLo(name)} dev lo`,
            `route add ${onLo(other)} via ${rloc(other, family)}`,
          );
          return sites.agent(name, { rloc: onLo(name), peers: { ...peers, ...more } });
        }),
      );
      for (const each of agents) assert.equal((await each.until(trusts(1), 10_000)).mtu, 1500);
    },
  );
}

for (const io of ["batched", "portable"]) {
  Deno.test(
    `${io} sockets wait for a tentative RLOC, and pick up one that comes later`,
    options,
    async () => {
      await using sites = new Sites();
      const [first, second] = ["2001:db8:ffff::31", "2001:db8:ffff::32"];
      sites.sh("server", "echo 1 > /proc/sys/net/ipv6/conf/wan/accept_dad");
      const starting = sites.agent("server", { io, rloc: [first, second], server: {} });
      await sleep(1500);
      sites.ip("server", `address add ${first}/64 dev wan`);
      const server = await starting;
      const answers = async (address) => {
        const words = [...ITR_AGENT, "lookup", LEFT, "--resolver", address, "--json"];
        assert.match(
          (await sites.run(sites.inside("b", ...words))).stdout,
          new RegExp(`"from": ?"${address}"`),
        );
      };
      await answers(first);
      const { ready, rlocs } = await server.status();
      assert.deepEqual([ready, ...rlocs.map(({ state }) => state)], [true, "up", "absent"]);
      sites.ip("server", `address add ${second}/64 dev wan nodad`);
      await server.until(({ rlocs }) => rlocs[1].state === "up", IN_TIME);
      await answers(second);
      sites.ip("server", ...[first, second].map((each) => `address delete ${each}/64 dev wan`));
      await server.until(({ ready }) => !ready, IN_TIME);
    },
  );
}

Deno.test("every address takes IPv6 data packets with a zero UDP checksum", options, async () => {
  await using sites = new Sites();
  const addresses = [rloc("far", 6), "2001:db8:ffff::21", rloc("service", 6)];
  sites.ip("far", ...addresses.slice(1).map((each) => `address add ${each}/64 dev wan`));
  const far = await sites.startRouter("far", {
    family: 6,
    rloc: addresses.slice(0, 2),
    service_address: addresses[2],
  });
  Deno.writeFileSync(sites.path("packet"), dataPacket("10.2.0.2"));
  // UDP_NO_CHECK6_TX
  const send = (to, port) =>
    sites.sh(
      "a",
      `socat -u OPEN:${sites.path("packet")} 'UDP6:[${to}]:${port},setsockopt-int=17:101:1'`,
    );
  for (const address of addresses) send(address, 4341);
  await far.until(({ counters }) => counters.delivered === addresses.length, 10_000);
  send(addresses[0], 4342);
  await eventually(
    () => /Udp6InCsumErrors\s+1\b/.test(sites.sh("far", "cat /proc/net/snmp6")),
    IN_TIME,
  );
});

const rmemMax = () => Number(Deno.readTextFileSync("/proc/sys/net/core/rmem_max"));

Deno.test("a small socket buffer is reported, and does not fail readiness", {
  ignore: options.ignore || rmemMax() >= 8 << 20,
}, async () => {
  await using sites = new Sites();
  const command = sites.inside("server", "setpriv", "--bounding-set=-net_admin", ...ITR_AGENT);
  const server = await sites.daemon({ rloc: rloc("server"), server: {} }, { command });
  assert.match(
    server.log,
    new RegExp(`receive buffer is ${rmemMax()} bytes.*net.core.rmem_max=8388608`),
  );
  const { ready, host_problems } = await server.status();
  assert.deepEqual([ready, host_problems[0].check], [true, "buffers"]);
});

Deno.test("portable sockets take a zero UDP checksum too", options, async () => {
  await using sites = new Sites();
  const a = await sites.agent("a", { io: "portable", peers }, 6);
  sites.sh("b", `echo short | socat -u - 'UDP6:[${rloc("a", 6)}]:4341,setsockopt-int=17:101:1'`);
  await a.until(({ drops }) => drops.malformed_packet === 1, 10_000);
});

Deno.test(
  "doctor finds a dead link, a missing interface and an unserved locator before the start",
  options,
  async () => {
    await using sites = new Uplinks();
    sites.cuts(2, 4)["no carrier"][0]();
    const { file } = sites.prepare({
      rloc: [uplink(1), uplink(2)],
      peers: { ...peers, interface: "typo" },
      database: [{ eid: "10.1.0.0/24", locators: [{ address: "10.1.0.11" }] }],
    });
    const { stdout } = await sites.run(sites.inside("a", ...ITR_AGENT, "doctor", "-c", file));
    assert.match(stdout, /^problem +rloc +RLOC \S+ is on up2, which has no carrier/m);
    assert.match(stdout, /^problem +multicast +cannot join \S+: there is no interface typo/m);
    assert.match(stdout, /^note +locator +locator 10.1.0.11 is an address of this machine/m);
  },
);
