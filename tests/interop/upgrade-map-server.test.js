/** A Map-Server of the last release is upgraded while it is asked, and while its ETRs say nothing. */

import assert from "node:assert/strict";
import { eventually, Lab } from "../support/lab.js";
import { entry, nth, range, record, summary } from "../support/messages.js";
import { scriptedXtr } from "../support/scripted.js";
import {
  assertKept,
  crash,
  hostIn,
  listing,
  NEEDS_RELEASE,
  startOld,
  upgradeByRestart,
} from "../support/upgrade.js";

const BY_UDP = range(20, (index) => `${nth(index)}/24`);
const [BY_SESSION, STATIC] = ["10.1.0.0/16", "172.16.0.0/16"];

/** Asks for `prefixes` in turn during `event`. Returns the set of answers, once all have come. */
async function answersAcross(itr, server, prefixes, event) {
  const nonces = [];
  const ask = () =>
    nonces.push(itr.request(server, hostIn(prefixes[nonces.length % prefixes.length])));
  const timer = setInterval(ask, 5);
  try {
    await eventually(() => nonces.length >= prefixes.length);
    await event();
  } finally {
    clearInterval(timer);
  }
  prefixes.forEach(ask);
  await eventually(() => nonces.every((nonce) => itr.replies.has(nonce)));
  return new Set(nonces.map((nonce) => `${itr.replies.get(nonce).map(summary)}`));
}

Deno.test(
  "upgraded by restart, a Map-Server keeps its registrations, members, subscribers and followers",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const site = (name, prefix, more) => ({ name, key: name, prefixes: [prefix], ...more });
    const server = await startOld(lab, {
      rloc: lab.server,
      server: {
        sites: [site("udp", "10.0.0.0/16", { replay_protection: true }), site("tcp", BY_SESSION)],
        mappings: [entry(STATIC, lab.etr)],
        membership: true,
        subscribers: [{ addresses: [lab.c], key: "pubsub" }],
        bulk_allow: [lab.a],
      },
    }, { supervised: true });
    const udpEtr = await scriptedXtr(lab, lab.etr, { key: "udp" });
    const subscriber = await scriptedXtr(lab, lab.c, { key: "pubsub" });
    const itr = await scriptedXtr(lab, lab.xtr);
    udpEtr.register(server, 100n, BY_UDP.map((prefix) => record(prefix, lab.etr)));
    const etr = await startOld(lab, {
      rloc: lab.b,
      database: [entry(BY_SESSION, lab.b)],
      map_servers: [{ address: lab.server, key: "tcp", membership: true, proxy_reply: true }],
    });
    const follower = await startOld(
      lab,
      lab.sidecar(lab.a, { peers: undefined, resolvers: [{ address: lab.server }] }),
    );
    // A row that was handed over already says "tcp", and says "udp" again before the new session.
    const hasSession = async () => {
      await server.until((status) => status.server.sessions === 1);
      await eventually(async () =>
        (await server.query("registrations")).some(({ state, transport }) =>
          state === "registered" && transport === "tcp"
        )
      );
    };
    await hasSession();
    await follower.until(({ recovery, cache }) =>
      recovery.sources[0].state === "following" && cache.entries >= BY_UDP.length + 2
    );
    for (const prefix of BY_UDP.slice(0, 2)) await subscriber.subscribe(server, hostIn(prefix));
    await eventually(async () =>
      (await server.query("subscriptions")).every(({ state }) => state === "current")
    );

    const registrations = await listing(server, "registrations");
    const members = await listing(server, "members");
    const subscriptions = await listing(server, "subscriptions");
    const membersAtEtr = await etr.query("members");
    etr.process.signal("SIGSTOP");
    assert.deepEqual(
      await answersAcross(
        itr,
        server,
        [...BY_UDP, BY_SESSION, STATIC],
        () => upgradeByRestart(server),
      ),
      new Set([
        ...[...BY_UDP, STATIC].map((prefix) => `${prefix} ${lab.etr}`),
        `${BY_SESSION} ${lab.b}`,
      ]),
    );
    assertKept(members, await listing(server, "members"));
    assertKept(subscriptions, await listing(server, "subscriptions"));

    // The session is opened anew, and then every row is as it was.
    etr.process.signal("SIGCONT");
    await hasSession();
    assertKept(registrations, await listing(server, "registrations"));
    assert.deepEqual(await etr.query("members"), membersAtEtr);

    // Only the old daemon has seen the nonce 100.
    udpEtr.register(server, 100n, [record(BY_UDP[2], lab.stranger)]);
    await server.until(({ drops }) => drops.replayed_register === 1);

    const move = async (prefix, nonce) => {
      const moved = `${prefix} ${lab.stranger}`;
      const earlier = subscriber.notifies.findLast(({ records }) => records[0].startsWith(prefix));
      udpEtr.register(server, nonce, [record(prefix, lab.stranger)]);
      const notify = await eventually(() =>
        subscriber.notifies.find(({ records }) => records.includes(moved))
      );
      assert.ok(notify.nonce > earlier.nonce, "the subscriber would take it for a replay");
      await eventually(async () =>
        (await follower.query("cache")).some(({ eid, locators, state }) =>
          `${eid} ${locators[0]?.address}` === moved && state === "followed"
        )
      );
    };
    await move(BY_UDP[0], 101n);
    await crash(server);
    await move(BY_UDP[1], 102n);
    await hasSession();
  },
);
