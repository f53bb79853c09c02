/**
 * With "SERVER NET", plays a thousand ETRs until it is killed, and prints the time whenever all their
 * prefixes have been acknowledged in sessions. Each behaves as ours does, but signs its messages only
 * once, so that the fleet leaves the cores to the Map-Server.
 */

import { Buffer } from "node:buffer";
import { createSocket } from "node:dgram";
import { connect } from "node:net";
import { Key } from "../../src/wire/auth.ts";
import { Framer } from "../../src/wire/frame.ts";
import { encodeMapRegister, identityAt } from "../../src/wire/map-register.ts";
import { pack, recordSize } from "../../src/wire/record.ts";
import { encodeReliable } from "../../src/wire/reliable.ts";
import { CONTROL_PORT } from "../../src/wire/types.ts";
import { ip, range } from "../support/messages.js";
import { FLEET, fleetRecord, fleetRloc, fleetSite } from "./tables.js";

const [ACK, REFRESH] = [18, 20];
const ANSWER_TIMEOUT = 10_000;
const [server, net] = Deno.args;
const jittered = (time) => time * (0.75 + Math.random() / 4);
let [stable, sessions] = [0, 0];

class Etr {
  #failures = 0;
  #session;
  #timer;

  constructor(index) {
    this.address = fleetRloc(net, index);
    const key = new Key(fleetSite(index).key);
    const identity = identityAt(ip(this.address));
    const register = (records, flags) =>
      key.sign(
        encodeMapRegister({ nonce: 1n, auth: key.blank(), records, identity, ...flags }),
      );
    const records = range(FLEET.prefixes, (number) => fleetRecord(net, index, number));
    this.datagrams = pack(records, 1400, recordSize)
      .map((run) => register(run, { proxyReply: true, wantNotify: true, reliable: true }));
    this.registrations = Buffer.concat(records.map((record, id) => {
      const mapRegister = register([record], { proxyReply: true });
      return encodeReliable(id, { kind: "registration", mapRegister });
    }));
    this.udp = createSocket("udp4").bind(CONTROL_PORT, this.address)
      .on("message", () => this.#session ??= this.#connect());
  }

  register(wait = 1000) {
    for (const datagram of this.datagrams) this.udp.send(datagram, CONTROL_PORT, server);
    this.#timer = setTimeout(() => this.register(Math.min(2 * wait, 60_000)), wait);
  }

  #connect() {
    const framer = new Framer();
    const socket = connect({ localAddress: this.address, host: server, port: CONTROL_PORT });
    let acks = 0;
    socket.setTimeout(ANSWER_TIMEOUT, () => acks < FLEET.prefixes && socket.destroy());
    const take = ({ type }) => {
      if (type === REFRESH) {
        sessions++;
        clearTimeout(this.#timer);
        socket.write(this.registrations);
      }
      if (type !== ACK || ++acks < FLEET.prefixes) return;
      this.#failures = 0;
      if (++stable === FLEET.etrs) console.log(JSON.stringify({ at: Date.now(), sessions }));
    };
    return socket.on("data", (bytes) => framer.push(bytes, take)).on("error", () => {})
      .on("close", () => {
        if (acks >= FLEET.prefixes) stable--;
        this.#session = undefined;
        clearTimeout(this.#timer);
        this.#timer = setTimeout(() => this.register(), jittered(250 * 2 ** this.#failures++));
      });
  }
}

for (const etr of range(FLEET.etrs, (index) => new Etr(index))) etr.register();
