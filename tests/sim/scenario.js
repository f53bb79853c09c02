/** One simulation: a domain, some faults and traffic, all drawn from a seed. */

import { mix, putInt32 } from "../../src/wire/address.ts";
import { Key } from "../../src/wire/auth.ts";
import { dataPacket, ecm, entry, ip, range } from "../support/messages.js";
import { World } from "../support/world.js";
import { converge } from "./convergence.js";
import { intrude } from "./intruder.js";
import { watch, watchServer } from "./rules.js";
import { Truth } from "./truth.js";

/** Peer traffic grows with the square of the size, so few seeds are large, and those are short. */
export function sizeOf(seed) {
  if (seed % 200 === 0) return 50;
  return seed % 50 === 0 ? 7 + seed / 50 % 23 : 2 + seed % 4;
}

/** Runs `task` with a keyed hash in place of HMAC, which would take most of the time. */
export function withCheapMacs(task) {
  const real = Key.prototype.mac;
  const seeds = new WeakMap();
  Key.prototype.mac = function (algorithm, message) {
    if (!seeds.has(this)) seeds.set(this, real.call(this, algorithm, new Uint8Array()).reduce(mix));
    let hash = seeds.get(this);
    for (let i = 0; i < message.length; i++) hash = Math.imul(hash, 31) + message[i] | 0;
    const mac = new Uint8Array(algorithm === 1 ? 20 : 32);
    putInt32(mac, 0, hash);
    return mac;
  };
  try {
    return task();
  } finally {
    Key.prototype.mac = real;
  }
}

/**
 * Throws a `Violation`, or returns how much the rules have seen. `sabotage` gets the domain before it
 * runs, for the tests of the rules.
 */
export function simulate(seed, sabotage = () => {}) {
  return withCheapMacs(() => {
    const domain = build(new World(seed), sizeOf(seed));
    const { world, agents, servers, etrs } = domain;
    const tally = { agents: agents.length, forwarded: 0, redirected: 0, answered: 0, crashes: 0 };
    watch(domain, tally);
    sabotage(domain);
    const end = agents.length > 6
      ? 8000
      : 10_000 + world.random.below(world.random.chance(0.2) ? 200_000 : 40_000);
    const during = (interval, task) => world.every(interval, () => world.now < end && void task());
    let packets = 0;
    during(100, () => {
      const [agent, destination] = [agents, domain.truth.destinations].map((all) =>
        world.random.pick(all)
      );
      domain.xtr.messages.length = 0;
      if (world.random.chance(0.2)) domain.xtr.send(agent, ecm(domain.xtr, destination));
      else domain.xtr.tunnel(agent, dataPacket(destination, { id: ++packets, port: packets }));
    });
    during(1500, intrude(world, domain.intruder, agents, domain.truth.destinations));
    during(900, () => injectFault(domain, tally));
    world.run(end);

    Object.assign(world, { loss: 0, duplication: 0, jitter: 0, island: new Set() });
    for (const machine of [...agents, ...servers, ...etrs]) revive(domain, machine);
    converge(domain);
    return tally;
  });
}

function build(world, size) {
  const { random } = world;
  const truth = new Truth(world);
  const [xtr, intruder] = ["192.0.2.10", "192.0.2.66"].map((address) => world.station(address));
  const server = {
    bulk_allow: ["192.0.2.0/24"],
    membership: true,
    registration_timeout: "15s",
    sites: [{ name: "all", key: "site", prefixes: ["100.64.0.0/10"] }],
    mappings: truth.config,
  };
  const servers = range(
    1 + random.below(2),
    (i) => world.agent({ rloc: `192.0.2.${1 + i}`, server }),
  );
  const map_servers = servers.map(({ address }) => ({
    address: `${address}`,
    key: "site",
    membership: true,
    interval: "5s",
  }));
  const etrs = range(2, (i) => {
    const rloc = `192.0.2.${20 + i}`;
    return world.agent({ rloc, map_servers, database: [entry(`100.64.${i}.0/28`, rloc)] });
  });
  world.multicast = random.chance(0.7);
  const bulk = random.chance(0.4);
  const member = (host, key) => ({
    rloc: `192.0.2.${host}`,
    proxy_etrs: ["192.0.2.30"],
    // Without multicast, all are found through the first one's gossip.
    peers: { key, ready_after: "1s", static: world.multicast ? [] : ["192.0.2.100"] },
    xtr: { addresses: [`${xtr.address}`] },
    resolvers: servers.map(({ address }) => ({ address: `${address}`, bulk })),
  });
  const agents = range(size, (i) =>
    world.agent({
      ...member(100 + i, "peer"),
      ...i > 0 && random.chance(0.25) && { cache: { max_entries: 3 + random.below(10) } },
    }));
  const stranger = world.agent(member(67, "another key"));
  const outsiders = [intruder.address, stranger.address];
  const domain = {
    world,
    truth,
    xtr,
    intruder,
    servers,
    etrs,
    agents,
    outsiders,
    proxyEtr: ip("192.0.2.30"),
  };
  for (const each of servers) watchServer(domain, each);
  return domain;
}

function revive(domain, machine) {
  if (machine.running) return;
  machine.start();
  if (machine.agent.server) watchServer(domain, machine);
}

function injectFault(domain, tally) {
  const { world, truth, agents, servers, etrs } = domain;
  const { random } = world;
  const crash = (machine, downtime) => {
    if (!machine.running) return;
    tally.crashes++;
    if (random.chance(0.7)) machine.kill();
    else machine.stop();
    world.clock.after(random.below(downtime), () => revive(domain, machine));
  };
  random.pick([
    () => crash(random.pick(agents), 3000),
    () => crash(random.pick(agents), 300),
    () => crash(random.pick([...servers, ...etrs]), 40_000),
    () => random.chance(0.2) && agents.forEach((agent) => crash(agent, 1000)),
    () => {
      const { running, agent } = random.pick(agents);
      if (running) agent.itr.clearCache();
    },
    () => {
      world.loss = random.pick([0, 0, 0.02, 0.2]);
      world.duplication = random.pick([0, 0.1]);
      world.jitter = random.pick([0, 5, 100]);
    },
    () => {
      const cut = [...agents, ...servers, ...etrs].filter(() => random.chance(0.4));
      world.island = new Set(cut.map(({ address }) => address.key));
    },
    () => world.island = new Set(),
    () => {
      truth.change();
      for (const each of servers) {
        each.reload({ server: { ...each.config.server, mappings: truth.config } });
      }
    },
    () => {
      const etr = random.pick(etrs);
      const parts = range(4).filter((part) => part === 0 || random.chance(0.5));
      const database = parts.map((part) =>
        entry(`100.64.${etrs.indexOf(etr)}.${part * 16}/28`, `${etr.address}`)
      );
      etr.reload({ database });
    },
  ])();
}
