/** A Map-Server that publishes, agents that subscribe, and a scripted subscriber. */

import { Algorithm, Key } from "../../src/wire/auth.ts";
import { decodeMapNotify, encodeMapNotify, isSignedBy } from "../../src/wire/map-register.ts";
import { MessageType } from "../../src/wire/types.ts";
import { SERVER } from "./domain.js";
import { ecm, ip, summary, typeOf } from "./messages.js";

export const KEY = new Key("pubsub", 0, Algorithm.sha256);
export const PUBLISHES = { subscribers: [{ addresses: ["192.0.2.0/27"], key: "pubsub" }] };
export const subscribes = (more) => ({
  resolvers: [{ address: SERVER, bulk: false, subscribe: true, key: "pubsub", ...more }],
});

export const signed = (fields, key = KEY) =>
  key.sign(encodeMapNotify({ auth: key.blank(), ...fields }));

export class ScriptedSubscriber {
  acknowledges = true;
  #heard = [];

  constructor({ world }, station, id = 1) {
    Object.assign(this, { world, station });
    this.identity = { xtrId: new Uint8Array(16).fill(id), siteId: 9n };
    station.onMessage = (datagram) => {
      const { bytes, from, at } = datagram;
      if (typeOf(datagram) === MessageType.mapReply) return this.#heard.push({ text: "plain" });
      if (typeOf(datagram) !== MessageType.mapNotify) return;
      const notify = decodeMapNotify(bytes);
      const records = notify.records.map((each) => `${summary(each)} for ${each.ttl}`).join(", ");
      const text = isSignedBy(KEY, bytes, notify) ? `${notify.nonce}: ${records}` : "forged";
      this.#heard.push({ ...notify, at, text });
      const { nonce, records: same } = notify;
      if (this.acknowledges) station.send(from, signed({ nonce, records: same, ack: true }));
    };
  }

  /** Returns what `hears` does. */
  subscribe(eids, nonce, fields, via = ip(SERVER)) {
    const notify = [eids].flat().map(() => true);
    this.station.send(
      via,
      ecm(this.station, eids, { nonce, notify, identity: this.identity, ...fields }),
    );
    return this.hears(20);
  }

  /** The messages of the next `time`, and any before that. */
  gets(time = 200) {
    this.world.run(time);
    return this.#heard.splice(0);
  }

  /** The same as text, such as "5: 10.1.0.0/24 192.0.2.20 for 1440". */
  hears(time) {
    return this.gets(time).map(({ text }) => text);
  }
}
