/** The router role, with real hosts behind it. tests/support/sites.js draws the topology. */

import assert from "node:assert/strict";
import { eventually, ITR_AGENT } from "../support/lab.js";
import { entry, range } from "../support/messages.js";
import { needs } from "../support/needs.js";
import { RIGHT, RIGHT6, rloc, Sites } from "../support/sites.js";
import { readFields } from "../support/tshark.js";

const options = needs("root", "ip", "ping", "iperf3", "socat", "tcpdump", "tshark", "setpriv");

async function twoRouters(sites, more = {}) {
  const server = await sites.startServer({}, more.family);
  const routers = await Promise.all(["a", "far"].map((name) => sites.startRouter(name, more)));
  await server.until((status) => status.server.registrations === 4);
  return routers;
}

for (const family of [4, 6]) {
  Deno.test(
    `over IPv${family} RLOCs, an ITR is killed and restarted under traffic, with the Map-Server down`,
    options,
    async () => {
      await using sites = new Sites();
      // If a peer is slow to answer its probes, the packets redirected to it are sent twice.
      sites.raisePriority();
      const server = await sites.startServer({}, family);
      const left = { family, locators: ["b", "a"], peers: { key: "peer key", ready_after: "0" } };
      const [a, b] = await Promise.all([
        sites.startRouter("a", left),
        sites.startRouter("b", left),
        sites.startRouter("far", { family }),
      ]);
      await server.until((status) => status.server.registrations === 6);
      for (const to of [RIGHT, RIGHT6]) {
        assert.equal(await sites.ping("left", to, 5), 5, "not even the first is lost");
      }
      assert.notEqual(
        (await b.until(({ ready, cache }) => ready && cache.entries === 2)).multicast_last_seen,
        null,
      );
      await server.stop();

      // Without a copy, the first packets after the restart must go through the peer.
      a.configure({ bulk: { fetch: false } });
      const transfer = sites.iperf(RIGHT, "--time", "3", "--bitrate", "20M");
      await a.until(({ counters }) => counters.encapsulated > 400);
      await a.stop();
      await a.start();
      for (const to of [RIGHT6, RIGHT]) assert.equal(await sites.ping("left", to, 50), 50);
      assert.ok((await transfer).sum_received.bytes > 1e6);
      assert.ok(
        (await a.status()).counters.redirected > 0 && (await b.status()).counters.relayed > 0,
      );
    },
  );
}

for (const [family, offloads] of [[4, true], [6, true], [4, false]]) {
  Deno.test(
    `a large transfer arrives intact over IPv${family} RLOCs, offloads ${offloads ? "on" : "off"}`,
    options,
    async () => {
      await using sites = new Sites();
      const routers = await twoRouters(sites, { family, tun: { offloads } });
      sites.sh("left", `head -c 50000000 /dev/urandom > ${sites.path("file")}`);
      const expected = (await sites.run(["sh", "-c", "sha256sum < file"])).stdout;
      for (const [version, to] of [[4, RIGHT], [6, `[${RIGHT6}]`]]) {
        const sink = sites.spawn(
          sites.inside(
            "right",
            "sh",
            "-c",
            `socat -u -T 20 TCP${version}-LISTEN:900${version},accept-timeout=20 - | sha256sum`,
          ),
        );
        await sites.run(
          sites.inside(
            "left",
            "socat",
            "-u",
            "-T",
            "20",
            "file:file",
            `TCP${version}:${to}:900${version},retry=50,interval=0.1`,
          ),
        );
        assert.equal((await sink.exited).stdout, expected);
      }
      const { sum } = await sites.iperf(
        RIGHT,
        "--udp",
        "--length",
        "64",
        "--bitrate",
        "2M",
        "--blockcount",
        "1000",
        "--window",
        "200K",
      );
      assert.ok(sum.packets > 900 && sum.lost_percent < 50);
      assert.match(sites.sh("right", "cat /proc/net/snmp"), /^Tcp: .* 0$/m, "no checksum errors");
      for (const router of routers) assert.equal((await router.status()).drops.malformed_packet, 0);
    },
  );
}

Deno.test(
  "the outer header copies TTL, DSCP and ECN, and its source port follows the flow",
  options,
  async () => {
    await using sites = new Sites();
    await twoRouters(sites);
    await sites.connected();
    const capture = sites.spawn(
      sites.inside(
        "core",
        "tcpdump",
        "-Z",
        "root",
        "-i",
        "to-a",
        "-c",
        "41",
        "-w",
        "capture",
        `udp dst port 4341 and src ${rloc("a")}`,
      ),
    );
    await eventually(() => capture.stderr.includes("listening"));
    assert.equal(await sites.ping("left", RIGHT, 1, "-t", "10", "-Q", "0xba"), 1);
    sites.sh(
      "left",
      `for port in ${
        range(40, (index) => 5000 + index % 20).join(" ")
      }; do echo x | socat -u - UDP:${RIGHT}:9,sp=$port,reuseaddr; done`,
    );
    await capture.exited;
    const [ping, ...flows] = readFields(sites.path("capture"), [
      "ip.ttl",
      "ip.dsfield",
      "udp.srcport",
    ]);
    assert.deepEqual([ping["ip.ttl"], ping["ip.dsfield"]], [["9", "9"], ["0xba", "0xba"]]);
    // Packets of different flows may overtake each other in a batch.
    const ports = flows.map((frame) => frame["udp.srcport"]);
    const pairs = new Set(ports.map(([outer, inner]) => `${outer} ${inner}`));
    assert.deepEqual([ports.length, pairs.size], [40, 20]);
    assert.ok(new Set(ports.map(([outer]) => outer)).size > 8);
  },
);

Deno.test(
  "hosts learn the tunnel's MTU, and non-LISP traffic leaves natively",
  options,
  async () => {
    await using sites = new Sites();
    const [a] = await twoRouters(sites);
    assert.equal(await sites.ping("left", RIGHT, 1, "-M", "dont", "-s", "3000"), 1);
    for (const [to, headers] of [[RIGHT, 28], [RIGHT6, 48]]) {
      assert.equal(await sites.ping("left", to, 1, "-M", "do", "-s", `${1464 - headers}`), 1);
      assert.equal(await sites.ping("left", to, 1, "-M", "do", "-s", `${1465 - headers}`), 0);
      assert.match(sites.ip("left", `route get ${to}`), /mtu 1464/);
    }
    sites.ip("core", `route add 10.1.0.0/24 via ${rloc("a")}`);
    assert.equal(await sites.ping("left", "203.0.113.1", 3), 3);
    assert.equal((await a.status()).counters.native, 1, "the kernel forwards the rest by itself");
  },
);

Deno.test("RLOC probes move traffic to the site's other router", options, async () => {
  await using sites = new Sites();
  const server = await sites.startServer();
  const left = { locators: ["b", "a"] };
  const [, b, far] = await Promise.all([
    sites.startRouter("a", left),
    sites.startRouter("b", left),
    sites.startRouter("far", { probing: { interval: "200ms" } }),
  ]);
  await server.until((status) => status.server.registrations === 6);
  assert.equal(await sites.ping("left", RIGHT, 5), 5);
  assert.ok((await b.status()).counters.delivered >= 5);
  await b.stop();
  await sites.connected();
  assert.deepEqual((await far.status()).locators_down, [rloc("b")]);
});

Deno.test(
  "the device and its rules follow the database, and go, also after a crash",
  options,
  async () => {
    await using sites = new Sites();
    const state = () => sites.sh("a", "ip rule; ip -6 rule; ip -br link | cut -d' ' -f1");
    sites.ip("a", "rule add priority 4342 from 172.16.0.0/12 lookup 77");
    const clean = state();
    const a = await sites.startRouter("a");
    const running = state();
    assert.match(
      running,
      /from 10\.1\.0\.0\/24 lookup 4341[^]*from 2001:db8:1::\/64 lookup 4341[^]*lisp0/,
    );
    const { database } = a.config;
    await a.reload({ database: [entry("10.9.0.0/24", rloc("a"))] });
    assert.ok(state().includes("from 10.9.0.0/24") && !state().includes("from 10.1.0.0/24"));
    await eventually(() => !state().includes("10.1.0.0/24"));
    await a.stop();
    a.configure({ database });
    await a.start();
    assert.equal(state(), running);
    await a.stop("SIGTERM");
    assert.equal(state(), clean);
  },
);

Deno.test("without CAP_NET_ADMIN, the router says what is missing", options, async () => {
  await using sites = new Sites();
  const command = sites.inside("a", "setpriv", "--bounding-set=-net_admin", ...ITR_AGENT);
  const { code, stderr } = await sites.prepare({ rloc: rloc("a"), tun: {} }, { command }).spawn()
    .exited;
  assert.deepEqual([code, stderr], [
    1,
    "itr-agent: cannot create the TUN device lisp0: it needs CAP_NET_ADMIN; run as root, or add AmbientCapabilities=CAP_NET_ADMIN\n",
  ]);
});

Deno.test(
  "both ends notice a session whose other end vanishes without closing",
  options,
  async () => {
    await using sites = new Sites();
    const server = await sites.agent("server", {
      tcp_timeout: "3s",
      server: { sites: [{ name: "left", key: "site-key", prefixes: ["10.1.0.0/24"] }] },
    });
    const a = await sites.startRouter("a", { tcp_timeout: "3s" });
    await a.until(({ map_servers }) => map_servers[0].transport === "tcp");
    sites.ip("core", "link set to-a nomaster");
    await server.until((status) => status.server.sessions === 0, 15_000);
    await a.until(({ map_servers }) => map_servers[0].transport === "udp", 15_000);
    assert.equal(
      (await server.query("registrations")).find(({ eid }) => eid === "10.1.0.0/24").state,
      "held",
    );
  },
);

Deno.test(
  "the portable sockets find peers by multicast over a bridge, in both families",
  options,
  async () => {
    await using sites = new Sites();
    for (const family of [4, 6]) {
      const agents = await Promise.all(
        ["a", "b"].map((name) =>
          sites.agent(name, { io: "portable", peers: { key: "k" } }, family)
        ),
      );
      for (const agent of agents) await agent.until(({ peers }) => peers.recovering === 1);
    }
  },
);
