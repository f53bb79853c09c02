/** An xTR that drops the packet which makes it ask, and takes every record of a reply. */

import { decodeMapReply } from "../../src/wire/map-reply.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { MessageType } from "../../src/wire/types.ts";
import { ecm, eid, typeOf } from "./messages.js";

export class DroppingXtr {
  entries = new Map();
  /** Every Map-Reply, with its size. */
  replies = [];
  #open = new Set();
  #nonce = 0n;

  /** Without `readsChains` it takes only the first message for a nonce. */
  constructor({ world, xtr }, resolver, readsChains = false) {
    Object.assign(this, { world, station: xtr, resolver });
    xtr.onMessage = (datagram) => {
      if (typeOf(datagram) !== MessageType.mapReply) return;
      const reply = decodeMapReply(datagram.bytes);
      this.replies.push({ ...reply, size: datagram.bytes.length });
      if (!this.#open.has(reply.nonce)) return;
      if (!readsChains || !reply.more) this.#open.delete(reply.nonce);
      for (const record of reply.records) {
        this.entries.set(record.eid.key, { ...record, until: world.now + record.ttl * MINUTE });
      }
    };
  }

  restart() {
    this.entries.clear();
    this.replies.length = 0;
    this.world.run(1500);
  }

  match(host) {
    const key = eid(host);
    for (let length = key.length; length >= 0; length--) {
      const entry = this.entries.get(key.masked(length).key);
      if (entry?.until > this.world.now) return entry;
    }
  }

  ask(host) {
    this.#open.add(++this.#nonce);
    this.station.send(this.resolver, ecm(this.station, host, { nonce: this.#nonce }));
  }

  /** Sends to each host in turn, and returns how many packets it dropped. */
  sweep(hosts, gap = 5) {
    let dropped = 0;
    for (const host of hosts) {
      if (!this.match(host)) {
        dropped++;
        this.ask(host);
      }
      this.world.run(gap);
    }
    this.world.run(200);
    return dropped;
  }
}
