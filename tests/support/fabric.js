/** A small domain under steady traffic, for tests that judge by the packets that arrive. */

import { cacheRows } from "../../src/control/itr-queries.ts";
import { DATA_HEADER } from "../../src/wire/data-header.ts";
import { decodeMapRequest } from "../../src/wire/map-request.ts";
import { CONTROL_PORT, MessageType } from "../../src/wire/types.ts";
import { Domain, SERVER, XTR } from "./domain.js";
import { dataPacket, eid, entry, idOf, range, record, summary, typeOf } from "./messages.js";
import { ModelEtr } from "./model-etr.js";
import { ModelXtr } from "./model-xtr.js";

export const [SECOND_SERVER, PROXY_ETR] = ["192.0.2.2", "192.0.2.30"];
export const SITE = "10.1.0.0/16";
export const DAY = 1440;

/** The `[server]` of a Map-Server that hands requests to the ETRs that ask for no proxy replies. */
export const FORWARDING = {
  sites: [{ name: "site", key: "site", prefixes: [SITE, "198.51.100.0/24"], proxy_reply: false }],
};

/** The first `count` /24s of the site, and a host in each. */
export const subnets = (count) => range(count, (index) => `10.1.${index}.0/24`);
export const hosts = (count) => range(count, (index) => `10.1.${index}.1`);

/** A site of exactly these prefixes. If its ETRs ask for proxy replies, the Map-Server solicits nobody. */
export const exactly = (...prefixes) => ({
  sites: [{ name: "site", key: "site", prefixes, accept_more_specifics: false }],
});

export class Fabric extends Domain {
  /** By packet number: where it arrived. */
  #arrivals = new Map();
  #sent = 0;

  constructor(server = {}, more = {}) {
    super(null);
    this.server = this.mapServer(SERVER, server, more);
    this.proxyEtr = this.plainEtr(PROXY_ETR, ["0.0.0.0/0"], { servers: [] });
  }

  mapServer(rloc, server = {}, more = {}) {
    const sites = [{ name: "site", key: "site", prefixes: [SITE, "198.51.100.0/24"] }];
    const bulk_allow = ["192.0.2.0/24"];
    return this.world.agent({ rloc, server: { sites, bulk_allow, ...server }, ...more });
  }

  plainEtr(address, prefixes, { ttl = DAY, ...more } = {}) {
    const records = (all) => all.map((prefix) => record(prefix, address, ttl));
    const options = { servers: [SERVER], database: records(prefixes), proxyReply: true, ...more };
    const etr = new ModelEtr(this.world, address, options);
    etr.holds = (all) => etr.change(records(all));
    this.world.run(5);
    return this.#counting(etr);
  }

  /** Our router. `terms` go into its `[[map_servers]]` entry. */
  router(rloc, prefixes, { terms, ...more } = {}) {
    const router = this.world.agent({
      rloc,
      tun: {},
      database: prefixes.map((prefix) => entry(prefix, rloc)),
      map_servers: [{ address: SERVER, key: "site", ...terms }],
      resolvers: [{ address: SERVER, bulk: false }],
      ...more,
    });
    router.holds = (all) => router.reload({ database: all.map((prefix) => entry(prefix, rloc)) });
    this.world.run(300);
    return this.#counting(router);
  }

  sidecar(rloc, more) {
    return this.agent(rloc, { proxy_etrs: [PROXY_ETR], ...more });
  }

  /** A caching xTR in place of the scripted one. */
  plainXtr(agent) {
    return new ModelXtr(this.world, XTR, { resolvers: [agent.address], proxyEtr: agent.address });
  }

  /**
   * Sends to each destination every `interval` for `duration`: through a model xTR, from a router's
   * site, or as the scripted xTR would. Returns how many arrived where, and how many were "lost".
   */
  traffic(via, destinations, duration, interval = 200) {
    const first = this.#sent;
    for (let time = 0; time < duration; time += interval) {
      [destinations].flat().forEach((destination, port) => {
        const bytes = dataPacket(destination, { id: this.#sent++, port });
        if (via instanceof ModelXtr) via.forward(eid(destination), bytes);
        else if (via.config.xtr) this.xtr.tunnel(via, bytes);
        else via.fromSite(bytes, DATA_HEADER);
      });
      this.world.run(interval);
    }
    const counts = {};
    for (let id = first; id < this.#sent; id++) {
      const place = this.#arrivals.get(id) ?? "lost";
      counts[place] = (counts[place] ?? 0) + 1;
    }
    return counts;
  }

  /** The answer to the scripted xTR, as in "10.1.0.0/24 192.0.2.20 for 1440". */
  answer(agent, host, wait = 150) {
    const [reply] = this.ask(agent, host, {}, { wait });
    return reply?.records.map((each) => `${summary(each)} for ${each.ttl}`).join(", ");
  }

  /** The SMRs or the probes that go to `address` from now on. */
  requestsOfKind(kind, address) {
    const found = [];
    this.world.taps.push((datagram) => {
      const { to, port, bytes, from, at } = datagram;
      if (`${to}` !== address || port !== CONTROL_PORT) return;
      const request = typeOf(datagram) === MessageType.mapRequest && decodeMapRequest(bytes);
      if (request[kind]) found.push({ from: `${from}`, eid: `${request.eids[0]}`, at });
    });
    return found;
  }

  #counting(etr) {
    etr.onDeliver = (bytes) => this.#arrivals.set(idOf({ bytes }), `${etr.address}`);
    return etr;
  }
}

/** By prefix. */
export function standings({ agent }) {
  return Object.fromEntries(cacheRows(agent).map(({ eid, standing }) => [eid, standing]));
}
