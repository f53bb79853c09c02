/** The usual cast of a protocol test, in a `World`. */

import { decodeEcm } from "../../src/wire/ecm.ts";
import { encodeMapReply } from "../../src/wire/map-reply.ts";
import { DATA_PORT, MessageType } from "../../src/wire/types.ts";
import { dataPacket, ecm, entry, nth, range, repliesIn, typeOf } from "./messages.js";
import { World } from "./world.js";

export const [SERVER, XTR, A, B, C, ETR, OTHER_ETR, STRANGER] = [1, 10, 11, 12, 13, 20, 21, 66].map(
  (host) => `192.0.2.${host}`,
);

export const flat = (count, more) => range(count, (index) => entry(`${nth(index)}/24`, ETR, more));

export class Domain {
  constructor(mappings = flat(4), seed = 1) {
    const world = this.world = new World(seed);
    [this.xtr, this.etr, this.stranger] = [XTR, ETR, STRANGER].map((address) =>
      world.station(address)
    );
    if (mappings) {
      this.server = world.agent({
        rloc: SERVER,
        server: { mappings, bulk_allow: ["192.0.2.0/28"] },
      });
    }
  }

  /** A sidecar that is ready as soon as it holds a mapping, and fetches in bulk from peers only. */
  agent(rloc, { peers, ...more } = {}) {
    return this.world.agent({
      rloc,
      peers: peers === false ? undefined : { key: "peer key", ready_after: "0", ...peers },
      xtr: { addresses: [XTR] },
      resolvers: [{ address: SERVER, bulk: false }],
      ...more,
    });
  }

  /** The xTR hands `agent` a packet. */
  send(agent, destination, options) {
    this.xtr.tunnel(agent, dataPacket(destination, options));
  }

  /** The Map-Replies that `from` gets within `wait`. */
  ask(agent, eids, fields, { from = this.xtr, wait = 20 } = {}) {
    from.messages.length = 0;
    from.send(agent, ecm(from, eids, fields));
    this.world.run(wait);
    return repliesIn(from.messages);
  }

  /** Has `agent` resolve the first `count` prefixes, and lets its peers notice. */
  warm(agent, count = 1) {
    for (const index of range(count)) this.xtr.send(agent, ecm(XTR, nth(index, 1)));
    this.world.run(1000);
    return agent;
  }

  /** The Map-Requests that go to `address` from now on. */
  requestsTo(address) {
    const requests = [];
    this.world.taps.push((datagram) => {
      if (
        `${datagram.to}` !== address || datagram.port === DATA_PORT ||
        typeOf(datagram) !== MessageType.ecm
      ) return;
      const { request } = decodeEcm(datagram.bytes);
      // The agent asks for 0.0.0.0 only to see whether a resolver lives.
      if (request && `${request.eids[0]}` !== "0.0.0.0/32") {
        requests.push({ ...request, ...datagram });
      }
    });
    return requests;
  }

  /** A resolver that sends the Map-Replies which `script` returns for each request. */
  scriptedResolver(script, address = SERVER) {
    const station = this.world.station(address);
    station.onMessage = ({ bytes, from }) => {
      const { request } = decodeEcm(bytes);
      for (const reply of script(request) ?? []) {
        station.send(from, encodeMapReply({ nonce: request.nonce, ...reply }));
      }
    };
    return station;
  }
}
