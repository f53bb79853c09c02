/**
 * A plain ETR. It registers over UDP once a minute, answers requests and probes for what it has,
 * and sends an SMR to those who have asked it or sent it packets. It knows no session.
 */

import { Key } from "../../src/wire/auth.ts";
import { DATA_HEADER } from "../../src/wire/data-header.ts";
import { decodeEcm } from "../../src/wire/ecm.ts";
import { encodeMapRegister } from "../../src/wire/map-register.ts";
import { encodeMapReply } from "../../src/wire/map-reply.ts";
import { decodeMapRequest, encodeMapRequest } from "../../src/wire/map-request.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { CONTROL_PORT, DATA_PORT, MessageType } from "../../src/wire/types.ts";
import { ip, typeOf } from "./messages.js";

const SMR_DELAY = 1000;

export class ModelEtr {
  groups = [];
  running = false;
  /** Its records. */
  database = [];
  /** The packets that it has decapsulated. */
  delivered = [];
  onDeliver = (packet) => this.delivered.push(packet);
  answersProbes = true;
  #nonce = 0n;

  constructor(world, address, { servers = [], key = "site", database = [], ...terms } = {}) {
    Object.assign(this, { world, address: ip(address), key: new Key(key), database, terms });
    this.servers = servers.map(ip);
    this.rlocs = [this.address];
    this.start();
  }

  start() {
    const life = this.life = {};
    Object.assign(this, { running: true, known: new Map() });
    this.world.attach(this.address, this);
    this.register();
    this.world.every(MINUTE, () => this.life === life && void this.register());
  }

  kill() {
    Object.assign(this, { running: false, life: undefined });
    this.world.attach(this.address, undefined);
  }

  stop() {
    this.register(this.database.map((record) => ({ ...record, ttl: 0 })));
    this.kill();
  }

  /** Registers the change, and solicits. */
  change(database) {
    const [before, life] = [this.database, this.life];
    this.database = database;
    if (!this.running) return;
    const gone = before.filter(({ eid }) => !database.some((each) => each.eid.equals(eid)));
    const added = database.filter(({ eid }) => !before.some((each) => each.eid.equals(eid)));
    this.register([...added, ...gone.map((record) => ({ ...record, ttl: 0 }))]);
    this.world.clock.after(SMR_DELAY, () => {
      for (const { eid } of this.life === life ? [...gone, ...added] : []) {
        for (const to of this.known.values()) this.solicit(to, eid);
      }
    });
  }

  solicit(to, eid) {
    const request = { nonce: ++this.#nonce, itrRlocs: this.rlocs, eids: [eid], smr: true };
    this.#send(to.address ?? to, encodeMapRequest(request));
  }

  register(records = this.database) {
    for (const server of records.length > 0 ? this.servers : []) {
      const fields = { nonce: ++this.#nonce, auth: this.key.blank(), records, ...this.terms };
      this.#send(server, this.key.sign(encodeMapRegister(fields)));
    }
  }

  receive(datagram) {
    const { bytes, from, port } = datagram;
    if (port === DATA_PORT) {
      this.known.set(from.key, from);
      this.onDeliver(bytes.subarray(DATA_HEADER));
    } else if (typeOf(datagram) === MessageType.ecm) this.#answer(decodeEcm(bytes).request);
    else if (typeOf(datagram) === MessageType.mapRequest) this.#answer(decodeMapRequest(bytes));
  }

  #answer({ nonce, probe, smr, eids: [asked], itrRlocs: [to] }) {
    const sorted = this.database.toSorted((a, b) => b.eid.length - a.eid.length);
    const best = sorted.find(({ eid }) => eid.covers(asked));
    if (!best || smr || probe && !this.answersProbes) return;
    if (!probe) this.known.set(to.key, to);
    const records = (probe ? [best] : sorted.filter(({ eid }) => best.eid.covers(eid)))
      .map((record) => ({ ...record, authoritative: true }));
    this.#send(to, encodeMapReply({ nonce, probe, records }));
  }

  #send(to, bytes) {
    this.world.send(this.address, CONTROL_PORT, to, CONTROL_PORT, bytes);
  }
}
