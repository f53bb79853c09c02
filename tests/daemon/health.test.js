/** Breaks what each role depends on, and mends it. Log, `status`, metrics and `doctor` must agree. */

import assert from "node:assert/strict";
import { assertCleared, assertNamed, findingsOf, METRICS_PORT } from "../support/health.js";
import { connectedSites, HOST_NEEDS } from "../support/host.js";
import { eventually, Lab, sleep } from "../support/lab.js";
import { dataPacket, ecm, entry, nth, range } from "../support/messages.js";
import { RIGHT, rloc, SITE_KEY, Sites } from "../support/sites.js";

const site = (key = "site-secret", prefixes = ["10.1.0.0/16"]) => ({
  sites: [{ name: "site", key, prefixes }],
});
const watched = (config) => ({ ...config, metrics: { listen: `${config.rloc}:${METRICS_PORT}` } });
const link = (lab, more) => ({
  map_servers: [{ address: lab.server, key: "site-secret", ...more }],
});
const etr = (lab, more) => ({
  rloc: lab.a,
  database: [entry("10.1.0.0/24", lab.a)],
  ...link(lab, more),
});
const sidecar = (lab, more) => watched(lab.sidecar(lab.a, { peers: undefined, ...more }));
/** It answers probes, or the sidecar would have another problem. */
const proxyEtr = (lab) => lab.daemon({ rloc: lab.etr, xtr: { addresses: [lab.a] } });
const peer = (lab, rloc, more) => ({
  rloc,
  peers: { ...lab.peers, multicast: false, static: [rloc === lab.a ? lab.b : lab.a], ...more },
});

/** Sends five packets a second to the agent, until the function that it returns is called. */
async function trickle(lab, from, destination) {
  const socket = await lab.udp(from);
  let sent = 0;
  const timer = setInterval(() => socket.send(lab.a, dataPacket(destination(sent++)), 4341), 200);
  const stop = () => clearInterval(timer);
  lab.defer(stop);
  return stop;
}

const UNCONFIRMED = {
  check: "map-server",
  severity: "error",
  comes: /does not confirm 10.1.0.0\/24/,
  goes: /no registration with .* is overdue/,
  secrets: ["secret", "typo"],
};
const RESOLVER = {
  check: "resolver",
  severity: "error",
  comes: /resolver \S+ does not answer/,
  goes: /answers again/,
};
const dropping = (reason, severity) => ({
  check: "drops",
  severity,
  comes: new RegExp(`keeps dropping traffic \\(${reason}\\)`),
  goes: /no longer so: keeps dropping/,
});

/** Each `cause` returns the daemon to ask, and the function that mends the fault. */
const FAULTS = {
  "an ETR": {
    "starts with a wrong key": [UNCONFIRMED, async (lab) => {
      await lab.mapServer([], site());
      const a = await lab.daemon(watched(etr(lab, { key: "typo" })));
      assert.equal((await findingsOf(a)).problems.at(0)?.check, "map-server", "even at once");
      await eventually(() => UNCONFIRMED.comes.test(a.log));
      const [start, warning] = [/ runs on /, UNCONFIRMED.comes].map((pattern) =>
        Date.parse(a.log.split("\n").find((line) => pattern.test(line)).split(" ")[0])
      );
      assert.ok(warning - start < 5000, a.log);
      return [a, () => a.reload(link(lab))];
    }],
    "is reloaded to a wrong key over UDP": [UNCONFIRMED, async (lab) => {
      const server = await lab.mapServer([], site());
      const a = await lab.daemon(watched(etr(lab, { reliable: false })));
      await server.until((status) => status.server.registrations === 1);
      await a.reload(link(lab, { reliable: false, key: "typo" }));
      return [a, () => a.reload(link(lab, { reliable: false }))];
    }],
    "has its key changed on the Map-Server": [UNCONFIRMED, async (lab) => {
      const server = await lab.mapServer([], site());
      const a = await lab.daemon(watched(etr(lab)));
      await a.until(({ map_servers }) => map_servers[0].transport === "tcp");
      await server.reload({ server: site("new") });
      return [a, () => a.reload(link(lab, { key: "new" }))];
    }],
    "loses its Map-Server": [UNCONFIRMED, async (lab) => {
      const server = await lab.mapServer([], site());
      const a = await lab.daemon(watched(etr(lab)));
      await a.until(({ map_servers }) => map_servers[0].transport === "tcp");
      await server.stop();
      return [a, () => server.start()];
    }],
    "has a prefix rejected": [
      {
        ...UNCONFIRMED,
        comes: /rejects 10.1.0.0\/24/,
        goes: /no longer so: \S+ rejects 1 prefix$/m,
      },
      async (lab) => {
        const server = await lab.mapServer([], site());
        const a = await lab.daemon(watched(etr(lab)));
        await a.until(({ map_servers }) => map_servers[0].transport === "tcp");
        await server.reload({ server: site(undefined, ["10.2.0.0/16"]) });
        return [a, () => server.reload({ server: site() })];
      },
    ],
  },
  "a Map-Server": {
    "refuses a wrong key": [
      {
        check: "registrations",
        comes: /refused 10.1.0.0\/24/,
        goes: /no longer so: refuses 1 reg/,
      },
      async (lab) => {
        const server = await lab.daemon(watched({ rloc: lab.server, server: site() }));
        const a = await lab.daemon(etr(lab, { key: "typo" }));
        return [server, () => a.reload(link(lab))];
      },
    ],
    "loses its sibling": [
      { check: "sibling", comes: /sibling \S+ gives no copy/, goes: /no longer so: sibling/ },
      async (lab) => {
        const b = await lab.daemon({ rloc: lab.b, server: { siblings: [lab.a] } });
        const a = await lab.daemon(watched({ rloc: lab.a, server: { siblings: [lab.b] } }));
        await b.stop();
        return [a, () => b.start()];
      },
    ],
    "loses its state_dir while idle": [
      { check: "snapshot", comes: /cannot write to state_dir/, goes: /no longer so: cannot write/ },
      async (lab) => {
        const a = await lab.daemon(watched({ rloc: lab.a, server: {}, state_dir: "state" }));
        await sleep(1000);
        await Deno.remove(lab.path("state"), { recursive: true }).catch(() => {});
        Deno.writeTextFileSync(lab.path("state"), "");
        return [a, () => Deno.remove(lab.path("state"))];
      },
    ],
    "is reloaded with a bad file": [
      { check: "reload", comes: /reload failed/, goes: /reloaded /, secrets: ["colour"] },
      async (lab) => {
        const a = await lab.daemon(watched({ rloc: lab.a, server: {} }));
        await a.reload({ colour: 1 });
        // Of a bad file, `doctor` would give just the error.
        a.configure({ colour: undefined });
        return [a, () => a.reload()];
      },
    ],
  },
  "an idle agent": {
    "has a resolver that dies": [RESOLVER, async (lab) => {
      const server = await lab.mapServer([]);
      const a = await lab.daemon(sidecar(lab));
      await a.until(({ resolvers }) => resolvers[0].last_seen !== null);
      await server.stop();
      return [a, () => server.start()];
    }],
    "subscribes where it may not": [
      { check: "subscribe", comes: /plain Map-Replies/, goes: /are active/ },
      async (lab) => {
        const server = await lab.mapServer([]);
        const resolvers = [{ address: lab.server, bulk: false, subscribe: true, key: "pubsub" }];
        const subscribers = [{ addresses: [lab.a], key: "pubsub" }];
        const a = await lab.daemon(sidecar(lab, { resolvers }));
        return [a, () => server.reload({ server: { subscribers } })];
      },
    ],
    "loses its static peer": [
      { check: "peer", comes: /peer \S+ is down/, goes: /peer \S+ is (ready|recovering)/ },
      async (lab) => {
        const [a, b] = await Promise.all(
          [lab.a, lab.b].map((rloc) => lab.daemon(watched(peer(lab, rloc, { dead_after: "3s" })))),
        );
        await a.until(({ peers }) => peers.recovering === 1);
        await b.stop();
        return [a, () => b.start()];
      },
    ],
    "has a peer with another key": [
      { check: "peer", comes: /signs with a wrong key/, goes: /no longer so: \S+ signs with/ },
      async (lab) => {
        const b = await lab.daemon(peer(lab, lab.b, { key: "another key" }));
        const a = await lab.daemon(watched(peer(lab, lab.a)));
        return [a, () => b.reload(peer(lab, lab.b))];
      },
    ],
    "finds no peer": [
      { check: "peer", comes: /no peer answers/, goes: /no longer so: no peer answers/ },
      async (lab) => [
        await lab.daemon(watched({ rloc: lab.a, peers: lab.peers })),
        () => lab.daemon({ rloc: lab.b, peers: lab.peers }),
      ],
    ],
  },
  "a sidecar": {
    "has no Proxy-ETR for its traffic": [dropping("no_proxy_etr", "error"), async (lab) => {
      await Promise.all([lab.mapServer([]), proxyEtr(lab)]);
      const a = await lab.daemon(sidecar(lab));
      await trickle(lab, lab.xtr, () => "172.16.0.1");
      return [a, () => a.reload({ proxy_etrs: [lab.etr] })];
    }],
    "gets packets from an xTR that is not listed": [dropping("untrusted_source"), async (lab) => {
      await Promise.all([lab.mapServer([]), proxyEtr(lab)]);
      const a = await lab.daemon(sidecar(lab, { proxy_etrs: [lab.etr] }));
      await trickle(lab, lab.stranger, () => "172.16.0.1");
      await a.until(({ problems }) => problems[0]?.message.includes(lab.stranger));
      return [a, () => a.reload({ xtr: { addresses: [lab.stranger] } })];
    }],
    "has too small a cache": [
      { check: "cache", comes: /the map-cache is full/, goes: /no longer so: the map-cache/ },
      async (lab) => {
        await lab.mapServer(range(50, (index) => entry(`${nth(index)}/24`, lab.etr)));
        const more = { cache: { max_entries: 4 }, probing: { enabled: false } };
        const a = await lab.daemon(sidecar(lab, more));
        return [a, await trickle(lab, lab.xtr, (index) => nth(index % 50, 1))];
      },
    ],
    "sends to a dead locator": [
      { check: "probes", comes: /does not answer RLOC-probes/, goes: /locator \S+ answers again/ },
      async (lab) => {
        const database = [entry("10.1.0.0/24", lab.etr)];
        await lab.mapServer(database);
        const a = await lab.daemon(sidecar(lab));
        await trickle(lab, lab.xtr, () => "10.1.0.1");
        return [a, () => lab.daemon({ rloc: lab.etr, database })];
      },
    ],
  },
};

// Most of the time goes in waiting, so the faults of a role run side by side.
for (const [role, faults] of Object.entries(FAULTS)) {
  Deno.test(`each fault of ${role} is named everywhere, and clears`, async (t) => {
    await Promise.all(
      Object.entries(faults).map(([name, [fault, cause]]) =>
        t.step({
          name: `it ${name}`,
          sanitizeOps: false,
          sanitizeResources: false,
          sanitizeExit: false,
          async fn() {
            await using lab = new Lab();
            const [daemon, mend] = await cause(lab);
            await assertNamed(daemon, fault);
            await mend();
            await assertCleared(daemon, fault);
          },
        })
      ),
    );
  });
}

Deno.test("a router names a site that it cannot reach, and stays ready", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites, { family: 4 });
  assert.deepEqual((await a.status()).problems, []);
  for (
    const [why, where, cut, mend] of [
      ["lan has no carrier", "left", "link set to-a down", "link set to-a up"],
      ["there is no route to it", "a", "route del 10.1.0.0/24", "route add 10.1.0.0/24 dev lan"],
    ]
  ) {
    const [comes, goes] = ["", "no longer so: .*"].map((start) =>
      new RegExp(`${start}reached: ${why}`)
    );
    const fault = { check: "site", severity: "error", comes, goes };
    sites.ip(where, cut);
    await assertNamed(a, fault);
    assert.equal((await a.status()).ready, true);
    sites.ip(where, mend);
    await assertCleared(a, fault);
  }
});

Deno.test("a router names a foreign route in its table", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites);
  const fault = { check: "table", comes: /route to 10.2.0.0\/16/, goes: /no longer so: table/ };
  sites.ip("a", "route add blackhole 10.2.0.0/16 table 4341");
  await assertNamed(a, fault);
  sites.ip("a", "route delete blackhole 10.2.0.0/16 table 4341");
  await assertCleared(a, fault);
});

Deno.test("an agent whose RLOC is on lo names a link that flaps", HOST_NEEDS, async () => {
  await using sites = new Sites();
  sites.ip("a", "address add 198.51.100.1/32 dev lo");
  const a = await sites.agent("a", { rloc: "198.51.100.1", server: {} });
  const fault = { check: "link", comes: /carrier of lan keeps/, goes: /no longer so: the carrier/ };
  const flap = () => sites.ip("left", "link set to-a down", "link set to-a up");
  const timer = setInterval(flap, 200);
  await assertNamed(a, fault).finally(() => clearInterval(timer));
  await assertCleared(a, fault);
});

Deno.test("a sound set-up shows no problem at its start, nor after a hand-over or a crash", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([], site());
  const config = { ...etr(lab), ...lab.sidecar(lab.a), state_dir: "state" };
  const peers = { ...lab.peers, dead_after: "5s" };
  const b = await lab.daemon(lab.sidecar(lab.b, { peers }));
  const a = await lab.daemon({ ...config, peers }, { supervised: true });
  const seen = [];
  const timer = setInterval(() => a.status().then((s) => seen.push(...s.problems), () => {}), 100);
  lab.defer(() => clearInterval(timer));
  await a.covered();
  assert.equal((await a.cli("restart")).code, 0);
  await a.replace("SIGKILL");
  await a.until(({ uptime }) => uptime > 6);
  assert.deepEqual([seen, (await b.status()).problems, (await server.status()).problems], [
    [],
    [],
    [],
  ]);
});

Deno.test("a router names a site whose locators do not lead to it", HOST_NEEDS, async () => {
  await using sites = new Sites();
  const { a } = await connectedSites(sites);
  const { database } = a.config;
  for (const locator of [{ address: "192.0.2.111" }, { address: a.address, priority: 255 }]) {
    await a.reload({ database: database.map((each) => ({ ...each, locators: [locator] })) });
    const { problems } = await a.until(({ healthy }) => !healthy);
    assert.deepEqual(problems.map(({ check }) => check), ["database"]);
    await a.reload({ database });
    await a.until(({ healthy }) => healthy);
  }
});

Deno.test("declined copies are no problem, but a stranger that keeps asking is named", async () => {
  await using lab = new Lab();
  const server = await lab.mapServer([], { ...site(), bulk_allow: [] });
  for (const _ of range(6)) await Promise.all([lab.cli("bulk", lab.server), sleep(1000)]);
  const { drops, problems } = await server.status();
  assert.deepEqual([drops.untrusted_source, problems], [6, []]);
  const a = await lab.daemon(sidecar(lab));
  const stranger = await lab.udp(lab.stranger);
  const timer = setInterval(() => stranger.send(a, ecm(lab.stranger, "10.0.0.1")), 200);
  lab.defer(() => clearInterval(timer));
  await a.until(({ problems }) => problems.some(({ message }) => message.includes(lab.stranger)));
});

Deno.test(
  "a router names a sender that its decapsulation filter shuts out",
  HOST_NEEDS,
  async () => {
    await using sites = new Sites();
    const server = await sites.startServer({ membership: true });
    const map_servers = [{ address: rloc("server"), key: SITE_KEY, membership: true }];
    const [far] = await Promise.all([
      sites.startRouter("far", { map_servers, etr: { decapsulation_filter: true } }),
      // It registers nothing, so it is no member.
      sites.startRouter("a", { map_servers: [] }),
    ]);
    await server.until((status) => status.server.registrations >= 2);
    const ping = sites.spawn(sites.inside("left", "ping", "-q", "-i", "0.2", "-c", "300", RIGHT));
    const comes = new RegExp(`\\(not_member\\): .*, as with ${rloc("a")}`);
    const fault = { ...dropping("not_member", "warning"), comes };
    await assertNamed(far, fault);
    await ping.stop();
    await assertCleared(far, fault);
  },
);
