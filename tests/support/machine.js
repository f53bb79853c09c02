/** A real agent in a `World`. */

import { Agent } from "../../src/agent/agent.ts";
import { dispatch } from "../../src/agent/dispatch.ts";
import { parseConfig } from "../../src/config/parsing.ts";
import { settingsOf } from "../../src/config/settings.ts";
import { statusOf } from "../../src/control/status.ts";
import { Stats } from "../../src/host/stats.ts";
import { openFile } from "../../src/table/state-file.ts";
import { isAmong, ofFamily } from "../../src/wire/address.ts";
import { concat } from "../../src/wire/bytes.ts";
import { NO_NONCE } from "../../src/wire/data-header.ts";
import { CONTROL_PORT, DATA_PORT } from "../../src/wire/types.ts";
import { feedOf, inherit } from "./hand-over.js";
import { eid, encapsulated } from "./messages.js";

const EPOCH = Date.UTC(2030, 0, 1);
const SMALL_TABLE = 65_536;
const PARKING_TIME = 5000;

/** An agent's process. It can be killed, and started again. */
export class Machine {
  running = false;
  logs = [];
  /** What reached its TUN device. */
  delivered = [];
  onDeliver = (packet) => this.delivered.push(packet);
  /** What its links have beside the RLOCs, as text. */
  otherAddresses = [];
  /** The prefixes of its kernel's routes, beside the default route. */
  routes = [];
  /** The files in its `state_dir`, by name. */
  disk = {};
  /** What waits in the kernel during a hand-over. */
  #queue;

  constructor(world, config) {
    this.world = world;
    this.#configure(config);
    [this.address] = this.rlocs = this.settings.network.rlocs;
    this.groups = this.settings.network.groups;
  }

  get status() {
    return statusOf(this.agent);
  }

  get drops() {
    return this.agent.host.stats.drops;
  }

  get counters() {
    return this.agent.host.stats.counters;
  }

  /** Its peers' states, by address. */
  get peers() {
    return Object.fromEntries(
      this.agent.itr.parts.peers.sorted().map((peer) => [peer.address, peer.state]),
    );
  }

  get cached() {
    const { table } = this.agent.cache;
    return Array.from(table.slots(), (slot) => `${table.prefixOf(slot)}`);
  }

  logged(event) {
    return this.logs.filter((entry) => entry.event === event).map(({ message }) => message);
  }

  start() {
    return this.boot((agent) => {
      this.#load();
      agent.start();
    });
  }

  /** Makes a new agent, which `begin` must start. */
  boot(begin) {
    const { world, rlocs } = this;
    this.agent = this.#newAgent();
    this.running = true;
    for (const rloc of rlocs) world.attach(rloc, this);
    begin(this.agent);
    return this;
  }

  /**
   * Under a supervisor, the daemon hands over or dies. The kernel queues what arrives during the pause.
   * `changes` go into the successor's config.
   */
  succeed({ planned = false, changes, pause = 30 } = {}) {
    if (!this.running || this.#queue) return this;
    const { world } = this;
    const pieces = feedOf(this.agent, planned);
    this.life = undefined;
    this.#queue = [];
    for (const stream of [...world.streams].filter(({ local }) => isAmong(this.rlocs, local))) {
      stream.handler = undefined;
      if (stream.outlives) world.clock.after(PARKING_TIME, () => stream.abort());
      else stream.abort();
    }
    const queue = this.#queue;
    world.clock.after(pause, () => {
      if (this.#queue !== queue) return;
      if (changes) this.#configure({ ...this.config, ...changes });
      const { drained } = this.agent;
      this.agent = this.#newAgent();
      if (drained) this.agent.drain(true);
      inherit(this.agent, pieces, { newConfig: changes !== undefined }).start();
      this.#queue = undefined;
      for (const task of queue) task();
    });
    return this;
  }

  /** Does `task` now, or after the pause of a hand-over. */
  #whenReading(task) {
    if (this.#queue) this.#queue.push(task);
    else task();
  }

  #newAgent() {
    const { world, rlocs } = this;
    const life = this.life = {};
    const whileAlive = (task) => () => this.life === life && task();
    const source = (to) => ofFamily(rlocs, to.family);
    const host = {
      clock: {
        now: () => world.clock.time,
        after: (delay, task) => world.clock.after(delay, whileAlive(task)),
        soon: (task) => world.clock.soon(whileAlive(task)),
      },
      stats: new Stats(),
      rlocs,
      serviceAddresses: this.settings.network.serviceAddresses,
      controlPort: CONTROL_PORT,
      mtu: world.mtu,
      hasAddress: (address) => this.otherAddresses.includes(`${address}`),
      random: world.randomFor(this.address),
      wallTime: () => EPOCH + world.now,
      log: (event, message) => this.logs.push({ event, message, at: world.now }),
      send: (bytes, to, port, from) =>
        world.send(from ?? source(to), CONTROL_PORT, to, port, bytes),
      connect: (to) => world.connect(source(to), to),
    };
    const bytesOf = ({ bytes, ip, length }) => bytes.slice(ip, ip + length);
    const plane = {
      encapsulate: (packet, to, nonce) => {
        const datagram = encapsulated(bytesOf(packet), packet.instance, nonce);
        world.send(source(to), DATA_PORT, to, DATA_PORT, datagram);
        if (nonce === NO_NONCE || !world.refuses(source(to), to)) return;
        host.clock.after(2 * world.latency(), () => agent.itr.portRefused(to));
      },
      deliver: this.config.tun && ((packet) => this.onDeliver(bytesOf(packet))),
      routeFor: (to) => this.routes.some((each) => eid(each).covers(to)) ? "routed" : undefined,
      isRouterAddress: ({ address }) => isAmong(rlocs, address) || host.hasAddress(address),
    };
    const agent = new Agent(host, plane, this.settings);
    return agent;
  }

  /** Writes the state files, as the daemon does from time to time. */
  save() {
    if (!this.running || !this.config.state_dir) return;
    this.disk = Object.fromEntries(
      this.agent.files.map((
        file,
      ) => [file.name, file.encode(EPOCH + this.world.now).reduce(concat)]),
    );
  }

  #load() {
    for (const file of this.agent.files.filter(({ name }) => this.disk[name])) {
      const snapshot = openFile(file.format, this.disk[file.name]);
      Array.from(file.restore(snapshot, Math.ceil(EPOCH + this.world.now - snapshot.savedAt)));
    }
  }

  receive(datagram) {
    this.#whenReading(() => this.#read(datagram));
  }

  /** The site hands it the packet at `at`. */
  fromSite(bytes, at) {
    this.#whenReading(() => this.agent.itr.forwarder.fromSite(bytes, at, bytes.length));
  }

  #read({ from, fromPort, to, port, bytes, ttl = 255, tos = -1 }) {
    const service = this.settings.network.serviceAddresses.find((each) => each.key === to?.key);
    if (port === CONTROL_PORT) dispatch(this.agent, bytes, from, fromPort, service);
    else if (port === DATA_PORT && this.settings.network.dataPort) {
      this.agent.itr.forwarder.fromNetwork(bytes.slice(), 0, bytes.length, from, ttl, tos);
    }
  }

  accept(stream) {
    stream.paused = true;
    this.#whenReading(() => {
      stream.paused = false;
      this.agent.acceptor.accept(stream);
    });
  }

  /** SIGKILL. */
  kill() {
    this.life = this.#queue = undefined;
    this.running = false;
    for (const rloc of this.rlocs) this.world.attach(rloc, undefined);
    for (const stream of this.world.streams) {
      if (isAmong(this.rlocs, stream.local)) stream.abort();
    }
    return this;
  }

  /** SIGTERM. */
  stop() {
    if (this.#queue) return this.kill();
    this.agent.stop();
    this.save();
    return this.kill();
  }

  /** SIGHUP, with these top-level keys replaced. */
  reload(changes) {
    this.#configure({ ...this.config, ...changes });
    if (this.running) this.#whenReading(() => this.agent.reconfigure(this.settings));
  }

  #configure(config) {
    this.config = config;
    const tables = {
      ...config,
      cache: { max_entries: SMALL_TABLE, ...config.cache },
      server: config.server && { max_registrations: SMALL_TABLE, ...config.server },
    };
    this.settings = settingsOf("agent.toml", parseConfig("agent.toml", tables));
  }
}
