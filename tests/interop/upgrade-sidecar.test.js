/** A sidecar of the last release is upgraded under traffic. */

import assert from "node:assert/strict";
import { Action } from "../../src/wire/record.ts";
import { eventually, Lab } from "../support/lab.js";
import { entry, nth, range, record, summary } from "../support/messages.js";
import { scriptedResolver, scriptedXtr } from "../support/scripted.js";
import {
  assertKept,
  CHANGING,
  crash,
  hostIn,
  json,
  listing,
  NEEDS_RELEASE,
  startOld,
  upgradeByNewSupervisor,
  upgradeByRestart,
} from "../support/upgrade.js";

const subnet = (index) => `${nth(index)}/24`;

/** The xTR sends packets to the first, and only asks for the second. */
const BUSY = range(20, subnet);
const ASKED = [...range(4, (index) => subnet(100 + index)), "2001:db8:1::/64", "[7]10.0.0.0/24"];
const [DISPUTED, SOLICITED, CHALLENGED, COPIED, NEGATIVE] = range(5, (each) => subnet(200 + each));
const OWN = "172.16.0.0/24";

/** Waits until the cache has `prefix` in `state`. */
const reaches = (agent, prefix, state) =>
  eventually(async () =>
    (await agent.query("cache")).some((row) => row.eid === prefix && row.state === state)
  );

Deno.test(
  "upgraded by restart, a sidecar keeps its cache, its peer, and what its xTR holds and uses",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const { deliver, lostAcross } = await lab.traffic();
    const database = [...BUSY, ...ASKED, DISPUTED, SOLICITED, CHALLENGED]
      .map((prefix) => record(prefix, lab.etr));
    const resolver = await scriptedResolver(lab);
    const xtr = await scriptedXtr(lab, lab.xtr);
    await scriptedXtr(lab, lab.etr, { database });
    // The peer will be frozen. It must not count as dead for that.
    const peers = { ...lab.peers, dead_after: "10m" };
    const a = await startOld(
      lab,
      lab.sidecar(lab.a, { peers, xtr: { addresses: [lab.xtr], refill: true } }),
      { supervised: true },
    );

    // The cache gets an entry in each state that a sidecar without a bulk copy can have.
    resolver.answers(a, [...database, record(NEGATIVE, [], 15, Action.drop)]);
    await deliver(a, [...BUSY, SOLICITED, CHALLENGED].map(hostIn));
    for (const prefix of [...ASKED, NEGATIVE]) await xtr.ask(a, hostIn(prefix));
    resolver.answers(a, []);
    resolver.solicit(a, SOLICITED);
    await reaches(a, SOLICITED, "solicited");
    const b = await startOld(lab, lab.sidecar(lab.b, { peers, bulk: { fetch: false } }));
    resolver.answers(b, [
      record(CHALLENGED, lab.c),
      ...[COPIED, DISPUTED].map((prefix) => record(prefix, lab.etr)),
    ]);
    for (const prefix of [CHALLENGED, COPIED, DISPUTED]) await xtr.ask(b, hostIn(prefix));
    await reaches(a, CHALLENGED, "challenged");
    await reaches(a, DISPUTED, "unconfirmed");
    resolver.answers(a, [record(DISPUTED, [], 1, Action["natively-forward"])]);
    await deliver(a, [hostIn(DISPUTED)]);
    await reaches(a, DISPUTED, "disputed");
    resolver.answers(a, []);
    await reaches(a, COPIED, "unconfirmed");
    await a.until(({ peers }) => peers.ready === 1);
    b.process.signal("SIGSTOP");

    const [cache, peerList] = [await listing(a, "cache"), await listing(a, "peers")];
    const usedOf = ({ xtr }) => xtr.routers.map(({ address, used }) => [address, used]);
    const used = usedOf(await a.status());
    assert.equal(await lostAcross(a, BUSY.map(hostIn), () => upgradeByRestart(a)), 0, a.log);
    assertKept(cache, await listing(a, "cache"), { except: CHANGING });
    assertKept(peerList, await listing(a, "peers"), {
      except: ["last_seen", "rtt_ms", "copy", "redirected", "sent", "received"],
    });
    const status = await json(a, "status");
    assert.deepEqual([status.ready, usedOf(status)], [true, used]);

    // Only the old daemon has given the xTR this mapping.
    const move = async (prefix) => {
      assert.ok(!xtr.wasSolicited(a, prefix));
      resolver.answers(a, [record(prefix, lab.c)]);
      resolver.solicit(a, prefix);
      await eventually(() => xtr.wasSolicited(a, prefix));
      assert.equal(summary((await xtr.ask(a, hostIn(prefix))).at(0)), `${prefix} ${lab.c}`);
    };
    await move(ASKED[0]);

    await crash(a);
    assert.deepEqual(await deliver(a, BUSY.map(hostIn)), new Set([lab.a]));
    await move(ASKED[1]);

    // The xTR asks for what it should hold, so it has lost its cache, and gets the rest too.
    const nonce = xtr.request(a, hostIn(ASKED[2]));
    await eventually(() => xtr.replies.get(nonce)?.some(({ eid }) => `${eid}` === ASKED[3]));
  },
);

Deno.test(
  "upgraded by a new supervisor, a sidecar keeps its drain, its dead locators and its held packets",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const { lostAcross } = await lab.traffic();
    const database = [record(subnet(1), [lab.etr, lab.c])];
    const resolver = await scriptedResolver(lab);
    await scriptedXtr(lab, lab.etr, { database });
    const config = lab.sidecar(lab.a, {
      peers: undefined,
      probing: { interval: "1s" },
      limits: { hold_time: "1m", hold_packets: 1 << 18, hold_bytes: 1 << 26 },
    });
    const a = await startOld(lab, config, { supervised: true });
    resolver.answers(a, database);
    const lostToDeadLocator = await lostAcross(a, [nth(1, 1)], async () => {
      await a.until(({ locators_down }) => locators_down.includes(lab.c));
      // It exits with 1, since packets still come, and the agent stays drained.
      assert.equal((await a.cli("drain", "--timeout", "0.1")).code, 1);
    });
    assert.ok(lostToDeadLocator > 0);
    resolver.answers(a, []);

    const assertRemembered = async () => {
      const { drained, locators_down } = await json(a, "status");
      assert.deepEqual({ drained, locators_down }, { drained: true, locators_down: [lab.c] });
    };
    // The second host's mapping is given only to the new daemon.
    const lost = await lostAcross(a, [nth(1, 1), nth(2, 1)], async () => {
      await a.until(({ cache }) => cache.held_packets > 0);
      await upgradeByNewSupervisor(a);
      resolver.answers(a, [record(subnet(2), lab.etr)]);
      await a.until(({ cache }) => cache.entries === 2 && cache.held_packets === 0);
    });
    assert.equal(lost, 0, a.log);
    await assertRemembered();
    await crash(a);
    await assertRemembered();
  },
);

Deno.test(
  "upgraded by restart, a sidecar keeps its subscriptions, and its session has no gap",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const { deliver, lostAcross } = await lab.traffic();
    const [moving, ...busy] = BUSY;
    const xtr = await scriptedXtr(lab, lab.xtr);
    await scriptedXtr(lab, lab.etr, { database: busy.map((prefix) => record(prefix, lab.etr)) });
    const serving = (locator) => ({
      mappings: [entry(moving, locator), ...busy.map((prefix) => entry(prefix, lab.etr))],
      subscribers: [{ addresses: [lab.a], key: "pubsub" }],
      sites: [{ name: "site", key: "site", prefixes: [OWN] }],
    });
    const server = await startOld(lab, { rloc: lab.server, server: serving(lab.etr) });
    const resolvers = [{ address: lab.server, bulk: false, subscribe: true, key: "pubsub" }];
    const config = lab.sidecar(lab.a, {
      peers: undefined,
      resolvers,
      database: [entry(OWN, lab.a)],
      map_servers: [{ address: lab.server, key: "site" }],
    });
    const a = await startOld(lab, config, { supervised: true });
    await a.until(({ resolvers }) => resolvers[0].subscriptions.state === "active");
    const registeredTimes = (count) =>
      server.until(({ counters }) => counters.reliable_registrations_received >= count);
    await registeredTimes(1);
    await deliver(a, busy.map(hostIn));
    await xtr.ask(a, hostIn(moving));

    const [cache, subscriptions] = [await listing(a, "cache"), await listing(a, "subscriptions")];
    assert.equal(subscriptions.rows.length, BUSY.length);
    assert.equal(await lostAcross(a, busy.map(hostIn), () => upgradeByRestart(a)), 0, a.log);
    assertKept(cache, await listing(a, "cache"), { except: CHANGING });
    assertKept(subscriptions, await listing(a, "subscriptions"));
    await registeredTimes(2);
    assert.doesNotMatch(server.log, /is down/);

    await server.reload({ server: serving(lab.c) });
    await eventually(() => xtr.wasSolicited(a, moving));
    assert.deepEqual((await xtr.ask(a, hostIn(moving))).map(summary), [`${moving} ${lab.c}`]);
  },
);
