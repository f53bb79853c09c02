/** A router in a `Domain`, on a model of a kernel that masquerades what it does not route into the device. */

import { Judge } from "../../src/itr/forwarding/bypass/judge.ts";
import { BypassKeeper } from "../../src/itr/forwarding/bypass/keeper.ts";
import { SecondPass } from "../../src/itr/forwarding/bypass/second-pass.ts";
import { SourceRestorer } from "../../src/itr/forwarding/bypass/source-restorer.ts";
import { inverse, translate, tupleKey, tupleOf } from "../../src/wire/tuple.ts";
import { packetOf } from "../../src/host/data-plane.ts";
import { A, SERVER } from "./domain.js";
import { entry, innerPacket, ip } from "./messages.js";

export const SITE = "198.51.100.0/24";

export class ModelNat {
  paused = false;
  /** By key. */
  routes = new Map();
  /** By the key of the original tuple. */
  entries = new Map();
  /** The tuples of the packets that have left by the uplink. */
  left = [];
  /** Masqueraded connections that a packet into the device has ended. */
  killed = 0;
  /** Of a new entry, and what a listing takes, in milliseconds. */
  timeout = 30_000;
  listingTime = 5;
  /** The NAT rule names no outgoing link. */
  blanket = false;
  #ids = 0;
  #listing;
  #restorer;

  constructor(domain, { site = [SITE], ...more } = {}) {
    const world = this.world = domain.world;
    const machine = this.machine = world.agent({
      rloc: A,
      tun: {},
      database: site.map((prefix) => entry(prefix, A)),
      resolvers: [{ address: SERVER, bulk: false }],
      ...more,
    });
    const { itr } = machine.agent;
    const judge = new Judge(itr);
    judge.setSite(machine.settings.etr.database.map(({ eid }) => eid));
    this.keeper = new BypassKeeper(itr, judge, this);
    this.#restorer = new SourceRestorer(world.clock, judge, this);
    const pass = new SecondPass(itr, judge, this.keeper, this);
    machine.onDeliver = (bytes) => {
      // An ICMP error of the agent's goes to the site.
      if (!judge.siteOf(tupleOf(bytes).source)) return;
      const instance = itr.context.settings.site.match(judge.siteOf(tupleOf(bytes).source));
      pass.take({
        ...packetOf(bytes),
        instance: instance ?? 0,
        flow: tupleOf(bytes).destination.hash,
      });
    };
    this.keeper.sweep(true);
  }

  get bypasses() {
    return [...this.routes.keys()].sort();
  }

  /** How many packets have left by the uplink with an address of the site. */
  get leaked() {
    return this.left.filter(({ source }) => `${source}` !== A).length;
  }

  /** A host of the site sends a datagram. */
  send(to, options) {
    this.#arrive(innerPacket(to, options));
  }

  /** The same, every `interval`, until the result is called. */
  flow(to, options, interval = 100) {
    let on = true;
    this.send(to, options);
    this.world.every(interval, () => on && void this.send(to, options));
    return () => on = false;
  }

  #arrive(bytes, fromDevice = false) {
    const original = tupleOf(bytes);
    const key = tupleKey(original);
    const inward = !fromDevice && this.entersDevice(original.source, original.destination);
    let connection = this.entries.get(key);
    if (!connection || connection.expires <= this.world.now) {
      const reply = inverse(inward && !this.blanket ? original : { ...original, source: ip(A) });
      connection = { id: 4 * ++this.#ids, original, reply, replied: false, masqueraded: !inward };
      this.entries.set(key, connection);
    }
    if (inward && connection.masqueraded) return void (this.killed += this.entries.delete(key));
    connection.expires = this.world.now + this.timeout;
    translate(bytes, inverse(connection.reply));
    if (!inward) return void this.left.push(tupleOf(bytes));
    if (this.blanket) this.#restorer.restore(bytes, 0, bytes.length);
    this.machine.fromSite(bytes, 0);
  }

  #live() {
    return [...this.entries.values()].filter(({ expires }) => expires > this.world.now)
      .map((each) => ({
        ...each,
        timeout: 1000 * Math.floor((each.expires - this.world.now) / 1000),
      }));
  }

  addRoute(prefix) {
    return !!this.routes.set(prefix.key, prefix);
  }

  deleteRoute(prefix) {
    this.routes.delete(prefix.key);
  }

  entersDevice(_from, to) {
    return !this.routes.values().some((prefix) => prefix.holds(to));
  }

  find(tuple) {
    const isIt = (each) =>
      each?.expires > this.world.now && tupleKey(each.reply) === tupleKey(tuple);
    return [this.entries.get(tupleKey(inverse(tuple)))].find(isIt) ??
      (this.blanket ? this.entries.values().find(isIt) : undefined);
  }

  forget({ original, id }) {
    if (this.entries.get(tupleKey(original))?.id === id) this.entries.delete(tupleKey(original));
  }

  untranslate(connection) {
    connection.reply = inverse(connection.original);
  }

  list(each, done, block) {
    const run = () => {
      this.#live().forEach(each);
      done(1);
    };
    this.#listing?.();
    if (block) run();
    else this.#listing = this.world.clock.after(this.listingTime, run);
  }

  replay(packets) {
    packets.forEach((bytes) => this.#arrive(bytes.slice()));
    return true;
  }

  deliver({ bytes, ip, length }) {
    this.#arrive(bytes.slice(ip, ip + length), true);
  }
}
