/** Scripted ends of registration in a `World`. */

import { Key } from "../../src/wire/auth.ts";
import { Framer } from "../../src/wire/frame.ts";
import {
  decodeMapNotify,
  decodeMapRegister,
  encodeMapNotify,
  encodeMapRegister,
} from "../../src/wire/map-register.ts";
import { decodeReliable, encodeReliable } from "../../src/wire/reliable.ts";
import { MessageType } from "../../src/wire/types.ts";
import { Domain, ETR, SERVER } from "./domain.js";
import { entry, typeOf } from "./messages.js";

export const SITE = {
  name: "paris",
  key: "site key",
  prefixes: ["10.0.0.0/8", "2001:db8::/32", "[7]10.0.0.0/8"],
};

export function mapRegister(records, { key = new Key(SITE.key), ...fields } = {}) {
  return key.sign(
    encodeMapRegister({
      nonce: 1n,
      auth: key.blank(),
      records,
      wantNotify: true,
      proxyReply: true,
      ...fields,
    }),
  );
}

/** One end of a session, which keeps what it hears. */
export class SessionProbe {
  heard = [];
  open = true;

  constructor(stream) {
    this.stream = stream;
    const framer = new Framer();
    stream.handler = {
      data: (bytes) => framer.push(bytes, (frame) => this.heard.push(decodeReliable(frame))),
      closed: () => this.open = false,
    };
  }

  /** Sends messages, and returns what has been heard since the last call. */
  say(...messages) {
    for (const message of messages) {
      this.stream.write(message instanceof Uint8Array ? message : encodeReliable(9, message));
    }
    this.stream.world.run(20);
    return this.heard.splice(0);
  }

  register(record, fields) {
    return this.say({ kind: "registration", mapRegister: mapRegister([record], fields) });
  }
}

/** A real Map-Server, for scripted ETRs and real ones. */
export class MappingSystem extends Domain {
  constructor(server = {}, site = {}) {
    super(null);
    this.server = this.world.agent({
      rloc: SERVER,
      server: { sites: [{ ...SITE, ...site }], ...server },
    });
  }

  reconfigure(server = {}, site = {}) {
    this.server.reload({ server: { sites: [{ ...SITE, ...site }], ...server } });
  }

  /** Registers over UDP, and returns the Map-Notify. */
  register(records, fields, from = this.etr) {
    from.messages.length = 0;
    from.send(this.server, mapRegister(records, fields));
    this.world.run(10);
    return from.messages[0] && decodeMapNotify(from.messages[0].bytes);
  }

  /** Authenticates with `record`, connects and waits for the first Refresh. */
  session(record, from = this.etr) {
    this.register([record], { reliable: true }, from);
    const probe = new SessionProbe(from.connect(this.server));
    this.world.run(200);
    return probe;
  }

  realEtr(prefixes, link = {}, { rloc = ETR, ...more } = {}) {
    const database = prefixes.map((prefix) => entry(prefix, rloc));
    return this.world.agent({
      rloc,
      database,
      map_servers: [{ address: SERVER, key: SITE.key, ...link }],
      ...more,
    });
  }
}

/** A Map-Server that notifies every Map-Register, and otherwise says only what a test tells it to. */
export class ScriptedServer {
  registers = [];
  offers = true;
  session;

  constructor(world) {
    const key = new Key(SITE.key);
    const station = world.station(SERVER);
    station.accept = (stream) => this.session = new SessionProbe(stream);
    station.onMessage = (datagram) => {
      if (typeOf(datagram) !== MessageType.mapRegister) return;
      const message = decodeMapRegister(datagram.bytes);
      this.registers.push({ ...message, ...datagram });
      station.send(
        datagram.from,
        key.sign(encodeMapNotify({ ...message, auth: key.blank(), reliable: this.offers })),
      );
    };
  }
}
