/** One run of a plan: sends its flows, fires its events, and notes which packets arrive. */

import { mix, putInt32 } from "../../../src/wire/address.ts";
import { MINUTE } from "../../../src/wire/record.ts";
import { dataPacket, eid, idOf } from "../../support/messages.js";
import { World } from "../../support/world.js";
import { Cast, sourceOf } from "./cast.js";
import { NON_LISP, PREFIXES } from "./plan.js";

/** Milliseconds between two packets of a flow. */
export const STEP = 250;

export const Fate = { unsent: 0, lost: 1, arrived: 2, excused: 3 };

const SAVE_INTERVAL = 10_000;
const NESTED = PREFIXES.map(([text], index) => ({ index, prefix: eid(text) }))
  .sort((a, b) => b.prefix.length - a.prefix.length);

/** What a process draws depends on its address and the time alone, so both runs jitter alike. */
class TwinWorld extends World {
  randomFor({ hash }) {
    let [last, count] = [-1, 0];
    return () => {
      if (this.now !== last) [last, count] = [this.now, 0];
      return mix(mix(mix(hash, Math.round(last * 100)), ++count), 0x51ed270b);
    };
  }
}

export class Play {
  /** By prefix: its hosts can be reached without LISP, while no ETR has them. */
  #native = new Set();
  /** By machine: the first state that it saved. */
  #oldDisks = new Map();

  constructor(plan, withAgents) {
    this.plan = plan;
    this.world = new TwinWorld();
    this.steps = Math.floor(plan.end / STEP);
    this.flows = plan.flows.map((flow, index) => ({
      ...flow,
      destination: eid(flow.host),
      packet: dataPacket(flow.host, { port: index, source: this.#source(flow) }),
      misledAt: -Infinity,
      fates: new Uint8Array(this.steps),
    }));
    this.cast = new Cast(this.world, plan, withAgents, (...args) => this.#arrived(...args));
  }

  run() {
    const { world, plan, cast } = this;
    for (const event of plan.events) world.clock.after(event.at, () => this.#fire(event));
    for (const { at, group, index, planned } of cast.withAgents ? plan.successions : []) {
      const machine = group === "senders" ? cast.senders[index].agent : cast[group][index];
      world.clock.after(at, () => machine.succeed?.({ planned }));
    }
    world.every(SAVE_INTERVAL, () => {
      for (const machine of world.now < plan.end ? cast.machines : []) {
        machine.save();
        if (!this.#oldDisks.has(machine)) this.#oldDisks.set(machine, machine.disk);
      }
    });
    for (let step = 0; step < this.steps; step++) {
      this.flows.forEach((flow, index) => this.#isOn(flow) && this.#send(flow, index, step));
      world.run(STEP);
    }
    // Held packets may still arrive.
    world.run(3000);
    return this;
  }

  #isOn({ from, pause: [start, end] = [0, 0] }) {
    const { now } = this.world;
    return now >= from && (now < start || now >= end);
  }

  #source({ host, sender }) {
    return host.includes(":") ? undefined : sourceOf(sender);
  }

  #send(flow, index, step) {
    const { sender, destination, packet, fates } = flow;
    fates[step] = this.cast.withAgents && this.#isExcused(flow) ? Fate.excused : Fate.lost;
    const datagram = packet.slice();
    putInt32(datagram, datagram.length - 4, index << 16 | step);
    this.cast.send(sender, destination, datagram);
  }

  #arrived(bytes, place) {
    const id = idOf({ bytes });
    const flow = this.flows[id >>> 16];
    if (!flow) return;
    const where = this.#whereIs(flow);
    const reached = place === "detour"
      ? where.some((etr) => this.cast.etrs[etr]?.running !== false)
      : where.includes(place);
    if (reached) flow.fates[id & 0xffff] = Fate.arrived;
  }

  /** The ETRs of the longest prefix that is anywhere; or "native"; or nothing. */
  #whereIs({ destination, host }) {
    const { places } = this.cast;
    const covering = NESTED.filter(({ prefix }) => prefix.covers(destination));
    const home = covering.find(({ index }) => places[index].length > 0);
    if (home) return places[home.index];
    return host === NON_LISP || covering.some(({ index }) => this.#native.has(index))
      ? ["native"]
      : [];
  }

  /** The times for which the promise is not made. docs/architecture.md gives the reasons. */
  #isExcused(flow) {
    const { cast, world: { now } } = this;
    const { xtr, agent } = cast.senders[flow.sender];
    const where = this.#whereIs(flow);
    if (cast.misleads(flow.destination, where)) flow.misledAt = now;
    const leftLisp = where[0] === "native" && flow.host !== NON_LISP;
    return xtr && !agent.running || now - flow.misledAt < MINUTE ||
      leftLisp && cast.servers.every(({ running }) => !running);
  }

  #fire(event) {
    const { cast } = this;
    const { kind, index } = event;
    if (kind === "move") {
      if (event.native) this.#native.add(event.prefix);
      else this.#native.delete(event.prefix);
      return cast.move(event.prefix, event.to);
    }
    if (kind === "link") {
      const { key } = cast.etrs[index].address;
      this.world.island.add(key);
      return this.world.clock.after(event.down, () => this.world.island.delete(key));
    }
    if (kind === "typo") {
      cast.mistype(index, true);
      return this.world.clock.after(event.down, () => cast.mistype(index, false));
    }
    if (kind === "server") return this.#restart(cast.servers[index], event);
    if (kind === "etr") return this.#restart(cast.etrs[index], event);
    // A router is its own xTR, so the plain xTR in its place restarts with it.
    const { xtr, agent } = cast.senders[index];
    if (this.plan.senders[index].role === "router") this.#restart(agent ?? xtr, event);
    else if (kind === "agent" && this.plan.variant?.muteWithAgent) {
      xtr.muteUntil = this.world.now + event.down;
    } else this.#restart(kind === "agent" ? agent : xtr, event);
  }

  #restart(machine, { clean, down, oldSnapshot }) {
    if (!machine?.running) return;
    if (clean) machine.stop();
    else machine.kill();
    if (oldSnapshot && this.#oldDisks.has(machine)) machine.disk = this.#oldDisks.get(machine);
    this.world.clock.after(down, () => machine.start());
  }
}
