/**
 * Without a supervisor, an upgrade is a stop and a start. A daemon of the last release writes each
 * state file, and the working tree starts from that folder with nobody to ask.
 */

import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { decodeMapRegister } from "../../src/wire/map-register.ts";
import { Action } from "../../src/wire/record.ts";
import { CONTROL_PORT } from "../../src/wire/types.ts";
import { testWithDns } from "../support/dns.js";
import { eventually, Lab, ROOT } from "../support/lab.js";
import { entry, nth, range, record, summary } from "../support/messages.js";
import { treeOf } from "../support/releases.js";
import { scriptedResolver, scriptedXtr } from "../support/scripted.js";
import {
  assertKept,
  CHANGING,
  hostIn,
  json,
  LAST_RELEASE,
  listing,
  NEEDS_RELEASE,
  startOld,
  upgradeByStop,
} from "../support/upgrade.js";

const PREFIXES = [...range(10, (index) => `${nth(index)}/24`), "[7]10.0.0.0/24", "2001:db8::/64"];

/** A file holds whole seconds. */
const slack = 2;

Deno.test(
  "a sidecar reads the last release's map-cache, xtr-answers and xtr-usage",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const { deliver } = await lab.traffic();
    const resolver = await scriptedResolver(lab);
    const xtr = await scriptedXtr(lab, lab.xtr);
    const a = await startOld(
      lab,
      lab.sidecar(lab.a, {
        peers: undefined,
        state_dir: "state",
        xtr: { addresses: [lab.xtr], refill: true },
      }),
    );
    const negative = record("10.9.0.0/16", [], 15, Action.drop);
    const at = (locator, prefixes) => prefixes.map((prefix) => record(prefix, locator));
    resolver.answers(a, [...at(lab.etr, PREFIXES), negative]);
    for (const prefix of [...PREFIXES, "10.9.0.0/16"]) await xtr.ask(a, hostIn(prefix));
    resolver.answers(a, []);
    const cache = await listing(a, "cache");
    const usedOf = ({ xtr }) => xtr.routers.map(({ address, used }) => [address, used]);
    const used = usedOf(await a.status());
    assert.ok(used[0][1] >= PREFIXES.length);

    await upgradeByStop(a, () => cpSync(lab.path("state"), lab.path("copy"), { recursive: true }));
    await a.until((status) => status.cache.entries === cache.rows.length);
    const loaded = await listing(a, "cache");
    const provenance = ["standing", "state", "origin", "source", "age"];
    assertKept(cache, loaded, { except: [...CHANGING, ...provenance], slack });
    assert.deepEqual(
      new Set(loaded.rows.map(({ standing, origin }) => `${standing} ${origin}`)),
      new Set(["unconfirmed snapshot"]),
    );
    await a.until((status) => `${usedOf(status)}` === `${used}`);
    await deliver(a, [hostIn(PREFIXES[0])]);

    // All that the xTR holds is checked, and it hears of just the mappings that have changed.
    const [unchanged, ...changed] = PREFIXES;
    resolver.answers(a, [...at(lab.etr, [unchanged]), ...at(lab.c, changed)]);
    await eventually(() => changed.every((prefix) => xtr.wasSolicited(a, prefix)));
    assert.ok(!xtr.wasSolicited(a, unchanged));

    // From the same files again, an xTR that has lost its cache is refilled with what it has used.
    await a.stop();
    resolver.answers(a, at(lab.etr, PREFIXES));
    a.configure({ state_dir: "copy" });
    await a.start();
    await a.until((status) => `${usedOf(status)}` === `${used}`);
    const nonce = xtr.request(a, hostIn(unchanged));
    const refilled = () => xtr.replies.get(nonce)?.map(({ eid }) => `${eid}`) ?? [];
    await eventually(() => PREFIXES.every((prefix) => refilled().includes(prefix)));
  },
);

Deno.test(
  "a Map-Server reads the last release's registrations and subscriptions",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const sites = [{ name: "site", key: "site", prefixes: PREFIXES }];
    const subscribers = [{ addresses: [lab.c], key: "pubsub" }];
    const server = await startOld(lab, {
      rloc: lab.server,
      state_dir: "state",
      server: { sites, subscribers },
    });
    const etr = await scriptedXtr(lab, lab.etr, { key: "site" });
    const subscriber = await scriptedXtr(lab, lab.c, { key: "pubsub" });
    etr.register(server, 1n, PREFIXES.map((prefix) => record(prefix, [lab.etr, lab.b])));
    await server.until((status) => status.server.registrations === PREFIXES.length);
    for (const prefix of PREFIXES) await subscriber.subscribe(server, hostIn(prefix));
    await eventually(async () =>
      (await server.query("subscriptions")).every(({ state }) => state === "current")
    );
    const registrations = await listing(server, "registrations");
    const subscriptions = await listing(server, "subscriptions");

    await upgradeByStop(server);
    // Until its ETR is heard again, a registration is held, for `registration_timeout`.
    const loaded = await listing(server, "registrations");
    assertKept(registrations, loaded, { except: ["state", "transport", "expires_in"] });
    assert.deepEqual(new Set(loaded.rows.map(({ state }) => state)), new Set(["held"]));
    assertKept(subscriptions, await listing(server, "subscriptions"), { slack });
    assert.deepEqual(
      (await etr.ask(server, hostIn(PREFIXES[0]))).map(summary),
      [`${PREFIXES[0]} ${lab.b} ${lab.etr}`],
    );

    etr.register(server, 2n, PREFIXES.map((prefix) => record(prefix, lab.etr)));
    for (const prefix of PREFIXES) {
      const { nonce } = await eventually(() =>
        subscriber.notifies.find(({ records }) => records.includes(`${prefix} ${lab.etr}`))
      );
      assert.ok(nonce > PREFIXES.length, "the subscriber would take it for a replay");
    }
  },
);

Deno.test(
  "the last release's clock.json keeps nonces increasing, and dates its snapshot",
  NEEDS_RELEASE,
  async () => {
    await using lab = new Lab();
    const nonces = [];
    (await lab.udp(lab.b, CONTROL_PORT)).listeners.add((bytes) =>
      nonces.push(decodeMapRegister(bytes).nonce)
    );
    const resolver = await scriptedResolver(lab);
    const xtr = await scriptedXtr(lab, lab.xtr);
    const config = lab.sidecar(lab.a, {
      peers: undefined,
      state_dir: "state",
      database: [entry("172.16.0.0/24", lab.a)],
      map_servers: [{ address: lab.b, key: "site", reliable: false, deregister: false }],
    });

    // The old daemon's wall clock is three days ahead, and the new one's is right.
    Deno.writeTextFileSync(lab.path("clock"), `${3 * 86_400_000}`);
    const preload = ["--preload", `${ROOT}/tests/support/stepped-clock.js`];
    const command = [Deno.execPath(), "run", "-A", ...preload, `${treeOf(LAST_RELEASE)}/main.ts`];
    const old = await lab.daemon(config, { command });
    resolver.answers(old, [record(PREFIXES[0], lab.etr)]);
    await xtr.ask(old, hostIn(PREFIXES[0]));
    resolver.answers(old, []);
    await eventually(() => nonces.length > 0);
    await old.stop("SIGTERM");
    const lastOld = nonces.at(-1);

    // The copy is what the daemon would find after a reboot.
    cpSync(lab.path("state"), lab.path("rebooted"), { recursive: true });
    const path = lab.path("rebooted/clock.json");
    const saved = JSON.parse(Deno.readTextFileSync(path));
    Deno.writeTextFileSync(path, JSON.stringify({ ...saved, boot: "earlier" }));

    // A snapshot from the future is stale, unless clock.json shows that it is of this boot.
    for (const [state_dir, stale] of [["state", false], ["rebooted", true]]) {
      const a = lab.prepare({ ...config, state_dir });
      nonces.length = 0;
      await a.start();
      await eventually(() => nonces.length > 0);
      assert.ok(nonces.at(-1) > lastOld, `${state_dir}: ${nonces} after ${lastOld}`);
      await a.until(({ cache }) => cache.entries === 1);
      assert.equal((await json(a, "cache"))[0].stale, stale, state_dir);
      await a.stop();
    }
  },
);

if (!NEEDS_RELEASE.ignore) {
  testWithDns(
    import.meta.filename,
    "the last release's addresses.json finds the servers while the name service does not",
    async (lab, dns) => {
      dns.names = { "resolver.example": [lab.server], "map-server.example": [lab.b] };
      const a = await startOld(
        lab,
        lab.sidecar(lab.a, {
          peers: undefined,
          state_dir: "state",
          resolvers: [{ address: "resolver.example", bulk: false }],
          database: [entry("172.16.0.0/24", lab.a)],
          map_servers: [{ address: "map-server.example", key: "site", deregister: false }],
        }),
      );
      await eventually(() => existsSync(lab.path("state/addresses.json")));
      await upgradeByStop(a, () => dns.names = {});
      const { resolvers, map_servers } = await json(a, "status");
      assert.deepEqual(
        [...resolvers, ...map_servers].map(({ address }) => address),
        [lab.server, lab.b],
      );
    },
  );
}
