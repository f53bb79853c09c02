/** A router of the last release is upgraded between real hosts, with its Map-Server frozen. */

import assert from "node:assert/strict";
import { across, bothWays } from "../support/faults.js";
import { counter, MODES } from "../support/host.js";
import { eventually, ITR_AGENT } from "../support/lab.js";
import {
  ELSEWHERE,
  MASQUERADE,
  NatSites,
  OUTSIDE,
  OUTSIDE6,
  ruleset,
} from "../support/nat-sites.js";
import { needs } from "../support/needs.js";
import { RIGHT, RIGHT6, rloc, SITE_KEY, Sites } from "../support/sites.js";
import {
  assertKept,
  CHANGING,
  crash,
  downgradeByRestart,
  json,
  listing,
  NEEDS_RELEASE,
  startOld,
  upgradeByNewSupervisor,
  upgradeByRestart,
} from "../support/upgrade.js";

const NEEDS = { ignore: needs("root", "ip", "ping", "nft").ignore || NEEDS_RELEASE.ignore };
const SPARE_PREFIX = "10.3.0.0/24";

/** Every agent starts on the last release. */
class OldSites extends Sites {
  agent(name, config, family = 4, { supervised } = {}) {
    const options = { supervised, inside: this.inside(name) };
    return startOld(this, { rloc: rloc(name, family), ...config }, options);
  }

  /** Starts the Map-Server and both routers, and waits until hosts reach each other. */
  async startAll(config) {
    const server = await this.startServer({ membership: true });
    const far = await this.startRouter("far");
    await server.until((status) => status.server.sessions === 1);
    const a = await this.startRouter("a", { supervised: true, ...config });
    await server.until((status) => status.server.registrations === 2 + a.config.database.length);
    for (const host of [RIGHT, RIGHT6]) await this.connected(host);
    return { server, far, a };
  }

  /** A new device would have another index. */
  get device() {
    return this.ip("a", "link show lisp0");
  }

  get rules() {
    return this.sh("a", "ip rule; ip -6 rule");
  }

  async assertNoLoss(router, event) {
    const { lost, twice } = await across(this, bothWays(), event, { before: 200, wait: 1000 });
    assert.deepEqual({ lost, twice }, { lost: 0, twice: 0 }, router.log);
  }
}

const mapServers = (more) => [{ address: rloc("server"), key: SITE_KEY, ...more }];

/** What the Map-Server has of router "a", such as "10.1.0.0/24 registered udp, priority 1". */
const registered = async (server) =>
  (await server.query("registrations")).filter(({ peer }) => peer === rloc("a"))
    .map(({ eid, state, transport, locators }) =>
      `${eid} ${state} ${transport}, priority ${locators[0].priority}`
    ).sort();

Deno.test(
  "upgraded by restart, a router with a reliable session keeps its cache, members and device",
  NEEDS,
  async () => {
    await using sites = new OldSites();
    const { server, a } = await sites.startAll({
      map_servers: mapServers({ membership: true }),
      resolvers: [{ address: rloc("server") }],
      bulk: { timeout: "1m" },
      etr: { decapsulation_filter: true },
    });
    await a.until(({ recovery, map_servers: [{ membership }] }) =>
      recovery.sources[0].state === "following" && membership[0]?.members === 2
    );
    const [cache, members] = [await listing(a, "cache"), await listing(a, "members")];
    assert.ok(cache.rows.some(({ state }) => state === "followed"));
    const [device, registrations] = [sites.device, await registered(server)];
    const received = ({ counters }) => counters.reliable_registrations_received;
    const receivedBefore = received(await server.status());

    server.process.signal("SIGSTOP");
    await sites.assertNoLoss(a, async () => {
      await upgradeByRestart(a, "--if-unedited");
      const after = await listing(a, "cache");
      // Without the Map-Server, what was followed becomes unconfirmed 10 s after a hand-over.
      if ((await a.status()).uptime >= 10) {
        for (const row of [...cache.rows, ...after.rows]) {
          if (row.state === "followed") row.state = row.standing = "unconfirmed";
        }
      }
      assertKept(cache, after, { except: CHANGING });
    });
    assertKept(members, await listing(a, "members"));
    assert.equal(sites.device, device);
    assert.doesNotMatch(
      sites.rules,
      /^4341:.* lookup main|^4343:\s+from (10|2001)/m,
      "the old rules",
    );

    server.process.signal("SIGCONT");
    await server.until((status) =>
      received(status) >= receivedBefore + 2 && status.server.sessions === 2
    );
    assert.deepEqual(await registered(server), registrations);

    // The Debian package goes on to replace the supervisor.
    await sites.assertNoLoss(a, () => upgradeByNewSupervisor(a));
    assert.equal(sites.device, device);
  },
);

Deno.test(
  "upgraded by restart, a drained router that registers by UDP stays drained, also through a crash",
  NEEDS,
  async () => {
    await using sites = new OldSites();
    const { server, a } = await sites.startAll({
      map_servers: mapServers({ reliable: false }),
      prefixes: [SPARE_PREFIX],
    });
    await a.cli("drain", "--timeout", "0.1");
    const drained = ["10.1.0.0/24", "2001:db8:1::/64"]
      .map((prefix) => `${prefix} registered udp, priority 254`);
    await eventually(async () => (await registered(server)).includes(drained[1]));
    const [cache, device] = [await listing(a, "cache"), sites.device];

    // Only the old daemon knows that this prefix was registered, and must now be withdrawn.
    a.configure({ database: a.config.database.filter(({ eid }) => eid !== SPARE_PREFIX) });
    server.process.signal("SIGSTOP");
    await sites.assertNoLoss(a, () => upgradeByRestart(a));
    assertKept(cache, await listing(a, "cache"), { except: CHANGING });
    await crash(a);
    for (const host of [RIGHT, RIGHT6]) assert.equal(await sites.ping("left", host, 10), 10);
    assert.equal((await json(a, "status")).drained, true);
    assert.equal(sites.device, device);

    server.process.signal("SIGCONT");
    await a.until(({ map_servers: [{ pending, unconfirmed }] }) => !pending && unconfirmed === 0);
    await eventually(async () => (await registered(server)).length === 2);
    assert.deepEqual(await registered(server), drained);

    // The new daemon takes away what the old one has put into the kernel.
    await a.stop("SIGTERM");
    await sites.run(sites.inside("a", ...ITR_AGENT, "fence", "--remove", "-c", a.file));
    assert.doesNotMatch(sites.sh("a", "ip rule; ip -6 rule; ip link"), /proto 142|lisp0/);
  },
);

for (const [mode, tun] of Object.entries(MODES)) {
  Deno.test(
    `upgraded by restart, a masquerading router keeps its connections, overlay ${mode}`,
    NEEDS,
    async () => {
      await using sites = new NatSites();
      sites.agent = OldSites.prototype.agent;
      sites.nft("a", ruleset({ snat: MASQUERADE }));
      const { a } = await sites.startAll({ supervised: true });
      const ends = await Promise.all(
        [OUTSIDE, OUTSIDE6, RIGHT].map((to) => sites.stream("left", to)),
      );
      const leaked = counter(sites, "core", `ip daddr ${RIGHT}`);
      a.configure({ tun });
      const { lost } = await across(sites, bothWays(5000), () => upgradeByRestart(a));
      assert.equal(lost, 0);
      for (const end of ends) assert.deepEqual(await end(), { missing: 0, error: null });
      assert.deepEqual([await sites.burst("left", ELSEWHERE, 10), sites.leaked, leaked()], [
        10,
        0,
        0,
      ]);
      assert.doesNotMatch(sites.ip("a", "route show table 4341"), /proto 143|^default/m);
    },
  );
}

Deno.test(
  "a router with NAT and a tenant goes back to the last release by restart",
  NEEDS,
  async () => {
    await using sites = new NatSites();
    sites.agent = OldSites.prototype.agent;
    sites.nft("a", ruleset({ snat: MASQUERADE }));
    sites.ip("a", "link add red type veth peer name red1");
    const tun = { instances: [{ id: 7, interfaces: ["red"] }] };
    const { a } = await sites.startAll({ supervised: true, tun, prefixes: ["[7]10.9.0.0/24"] });
    // The rules for this release's marks and its link group stay behind.
    const rules = () =>
      sites.sh("a", "(ip rule; ip -6 rule) | grep -v -e fwmark -e nop -e ^32765 | sort");
    const before = rules();
    await upgradeByRestart(a);
    const { lost } = await across(sites, bothWays(), () => downgradeByRestart(a));
    assert.equal(lost, 0, a.log);
    assert.deepEqual([await sites.burst("left", ELSEWHERE, 10), sites.leaked], [10, 0]);
    assert.equal(rules(), before);
  },
);
