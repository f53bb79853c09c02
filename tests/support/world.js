/** A network in virtual time, on which real agents and scripted stations run. */

import { isMulticast, ofFamily } from "../../src/wire/address.ts";
import { CONTROL_PORT, DATA_PORT } from "../../src/wire/types.ts";
import { Machine } from "./machine.js";
import { ip } from "./messages.js";
import { Random } from "./random.js";
import { VirtualClock } from "./virtual-clock.js";
import { VirtualStream } from "./virtual-stream.js";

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

  /** Whether a datagram draws "port unreachable". */
  refuses(from, to) {
    return this.connected(from, to) && !this.#places.has(to.key);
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
