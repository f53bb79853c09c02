/** A network in virtual time, on which real agents and scripted stations run. */

import { Agent } from "../../src/agent/agent.ts";
import { dispatch } from "../../src/agent/dispatch.ts";
import { parseConfig } from "../../src/config/load.ts";
import { settingsOf } from "../../src/config/settings.ts";
import { statusOf } from "../../src/control/status.ts";
import { Stats } from "../../src/host/stats.ts";
import { openFile } from "../../src/table/state-file.ts";
import { isAmong, isMulticast, ofFamily } from "../../src/wire/address.ts";
import { concat } from "../../src/wire/bytes.ts";
import { CONTROL_PORT, DATA_PORT } from "../../src/wire/types.ts";
import { encapsulated, ip } from "./messages.js";
import { Random } from "./random.js";
import { VirtualClock } from "./virtual-clock.js";
import { VirtualStream } from "./virtual-stream.js";

const EPOCH = Date.UTC(2030, 0, 1);
const SMALL_TABLE = 65_536;

export class World {
  clock = new VirtualClock();
  /** Probabilities for each datagram. `jitter` is the most extra delay, which reorders. */
  loss = 0;
  duplication = 0;
  jitter = 0;
  multicast = true;
  mtu = 1500;
  /** The keys of the addresses that are cut off from the rest. */
  island = new Set();
  /** Each sees every datagram as it is sent, and drops it by returning false. */
  taps = [];
  onStreamBytes;
  streams = new Set();
  #places = new Map();

  constructor(seed = 1) {
    this.random = new Random(seed);
    this.every(1000, () => this.streams.forEach((stream) => stream.probe()));
  }

  get now() {
    return this.clock.time;
  }

  run(duration) {
    this.clock.run(duration);
  }

  /** Runs until `condition` holds, and returns how long that took. */
  until(condition, limit = 10_000, step = 10) {
    const start = this.now;
    while (!condition()) {
      if (this.now - start >= limit) throw new Error(`not within ${limit} ms: ${condition}`);
      this.run(step);
    }
    return this.now - start;
  }

  every(interval, task) {
    this.clock.after(interval, () => task() === false || this.every(interval, task));
  }

  /** Starts an agent from the tables of a config file. */
  agent(config) {
    return new Machine(this, config).start();
  }

  station(address) {
    return new Station(this, ip(address));
  }

  /** The datagrams sent from now on that `filter` accepts. */
  record(filter = () => true) {
    const datagrams = [];
    this.taps.push((datagram) => void (filter(datagram) && datagrams.push(datagram)));
    return datagrams;
  }

  attach(address, place) {
    if (place) this.#places.set(address.key, place);
    else this.#places.delete(address.key);
  }

  /** The random source of the process at an address. */
  randomFor(_address) {
    return () => this.random.int32();
  }

  latency() {
    return 0.5 + (this.jitter && this.random.fraction() * this.jitter);
  }

  connected(a, b) {
    return this.island.size === 0 || this.island.has(a.key) === this.island.has(b.key);
  }

  send(from, fromPort, to, port, bytes) {
    const datagram = { from, fromPort, to, port, bytes, at: this.now };
    for (const tap of this.taps) if (tap(datagram) === false) return;
    if (!isMulticast(to)) return this.#carry(datagram, to);
    for (const place of this.multicast ? new Set(this.#places.values()) : []) {
      if (ofFamily(place.groups, to.family)?.equals(to)) {
        this.#carry(datagram, ofFamily(place.rlocs, to.family));
      }
    }
  }

  connect(from, to) {
    const stream = new VirtualStream(this, from, to);
    stream.push(() => {
      const place = this.#places.get(to.key);
      if (!place?.accept) return stream.fail("connection refused");
      stream.other = new VirtualStream(this, to, from);
      Object.assign(stream.other, { other: stream, accepted: true });
      place.accept(stream.other);
    });
    return stream;
  }

  #carry(datagram, to) {
    if (!this.connected(datagram.from, to) || this.random.chance(this.loss)) return;
    const arrive = () => this.#places.get(to.key)?.receive(datagram);
    this.clock.after(this.latency(), arrive);
    if (this.random.chance(this.duplication)) this.clock.after(this.latency(), arrive);
  }
}

/** An agent's process. It can be killed, and started again. */
class Machine {
  running = false;
  logs = [];
  /** What reached its TUN device. */
  delivered = [];
  onDeliver = (packet) => this.delivered.push(packet);
  /** The files in its `state_dir`, by name. */
  disk = {};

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
      this.agent.itr.peers.sorted().map((peer) => [peer.address, peer.state]),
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
      controlPort: CONTROL_PORT,
      mtu: world.mtu,
      random: world.randomFor(this.address),
      wallTime: () => EPOCH + world.now,
      log: (event, message) => this.logs.push({ event, message, at: world.now }),
      send: (bytes, to, port) => world.send(source(to), CONTROL_PORT, to, port, bytes),
      connect: (to) => world.connect(source(to), to),
    };
    const bytesOf = ({ bytes, ip, length }) => bytes.slice(ip, ip + length);
    const plane = {
      encapsulate: (packet, to, nonce) => {
        const datagram = encapsulated(bytesOf(packet), packet.instance, nonce);
        world.send(source(to), DATA_PORT, to, DATA_PORT, datagram);
      },
      deliver: this.config.tun && ((packet) => this.onDeliver(bytesOf(packet))),
    };
    this.agent = new Agent(host, plane, this.settings);
    this.running = true;
    for (const rloc of rlocs) world.attach(rloc, this);
    this.#load();
    this.agent.start();
    return this;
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

  receive({ from, fromPort, port, bytes, ttl = 255, tos = -1 }) {
    if (port === CONTROL_PORT) dispatch(this.agent, bytes, from, fromPort);
    else if (port === DATA_PORT && this.settings.network.dataPort) {
      this.agent.itr.forwarder.fromNetwork(bytes.slice(), 0, bytes.length, from, ttl, tos);
    }
  }

  accept(stream) {
    this.agent.acceptor.accept(stream);
  }

  /** SIGKILL. */
  kill() {
    this.life = undefined;
    this.running = false;
    for (const rloc of this.rlocs) this.world.attach(rloc, undefined);
    for (const stream of this.world.streams) {
      if (isAmong(this.rlocs, stream.local)) stream.abort();
    }
    return this;
  }

  /** SIGTERM. */
  stop() {
    this.agent.stop();
    this.save();
    return this.kill();
  }

  /** SIGHUP, with these top-level keys replaced. */
  reload(changes) {
    this.#configure({ ...this.config, ...changes });
    if (this.running) this.agent.reconfigure(this.settings);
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

/** An address that a test speaks for: an xTR, an ETR, a resolver or a stranger. */
class Station {
  groups = [];
  /** Control messages and data packets that have arrived. */
  messages = [];
  packets = [];
  onMessage;
  /** Set it to take TCP connections. */
  accept;

  constructor(world, address) {
    Object.assign(this, { world, address, rlocs: [address] });
    world.attach(address, this);
  }

  receive(datagram) {
    (datagram.port === DATA_PORT ? this.packets : this.messages).push(datagram);
    if (datagram.port !== DATA_PORT) this.onMessage?.(datagram);
  }

  send(to, bytes, port = CONTROL_PORT) {
    this.world.send(this.address, CONTROL_PORT, to.address ?? to, port, bytes);
  }

  tunnel(to, bytes) {
    this.send(to, bytes, DATA_PORT);
  }

  connect(to) {
    return this.world.connect(this.address, to.address ?? to);
  }
}
