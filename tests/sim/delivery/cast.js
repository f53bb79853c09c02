/**
 * The machines of a plan. The Map-Servers and the far ETRs are the same in both runs. What differs
 * is the senders: agents, as routers or beside a model xTR, or model xTRs alone.
 */

import { DATA_HEADER } from "../../../src/wire/data-header.ts";
import { entry, range, record } from "../../support/messages.js";
import { ModelEtr } from "../../support/model-etr.js";
import { ModelXtr } from "../../support/model-xtr.js";
import { PREFIXES, SITES } from "./plan.js";

const PROXY_ETR = "192.0.2.30";
/** A re-encapsulating router, which gets a packet to its host wherever that is. */
const DETOUR = "192.0.2.31";
const SENDERS_SITE = "198.51.100.0/24";
const KEY = "site";

const serverAt = (index) => `192.0.2.${1 + index}`;
const etrAt = (index) => `192.0.2.${20 + index}`;
export const sourceOf = (sender) => `198.51.100.${16 * sender + 1}`;

export class Cast {
  /** `arrived(packet, place)`: the place is an ETR's number, "native" or "detour". */
  constructor(world, plan, withAgents, arrived) {
    Object.assign(this, { world, plan, withAgents });
    /** By prefix: the ETRs that have it. */
    this.places = plan.prefixes.map(({ at }) => at);
    this.servers = plan.servers.map((each, index) => this.#server(each, index));
    this.etrs = plan.etrs.map((each, index) => this.#etr(each, index));
    this.etrs.forEach((etr, index) => etr.onDeliver = (packet) => arrived(packet, index));
    for (const [address, place] of [[PROXY_ETR, "native"], [DETOUR, "detour"]]) {
      const database = ["0.0.0.0/0", "::/0"].map((eid) => record(eid, address));
      new ModelEtr(world, address, { database }).onDeliver = (packet) => arrived(packet, place);
    }
    this.senders = plan.senders.map((each, index) => this.#sender(each, index));
  }

  get machines() {
    const agents = this.senders.flatMap(({ agent }) => agent ?? []);
    return [...this.servers, ...this.etrs.filter(({ agent }) => agent), ...agents];
  }

  move(prefix, to) {
    const touched = new Set([...this.places[prefix], ...to]);
    this.places[prefix] = to;
    for (const index of touched) {
      const etr = this.etrs[index];
      if (etr instanceof ModelEtr) etr.change(this.#records(index));
      else etr.reload({ database: this.#entries(index) });
    }
  }

  /** Reloads a Map-Server with the site's first prefix mistyped, or right again. */
  mistype(index, wrong) {
    const { server } = this.servers[index].config;
    const [site] = server.sites;
    const prefixes = site.prefixes.with(0, wrong ? "10.10.0.0/16" : SITES[0]);
    this.servers[index].reload({ server: { ...server, sites: [{ ...site, prefixes }] } });
  }

  /** The site of a sender hands it a packet, in a LISP header for the model's sake. */
  send(sender, destination, datagram) {
    const { xtr, agent } = this.senders[sender];
    if (xtr?.running) xtr.forward(destination, datagram);
    else if (!xtr && agent.running) agent.fromSite(datagram, DATA_HEADER);
  }

  /**
   * Whether a Map-Server answers for `eid`, which is at `where`, from an outdated memory. Once the ETR
   * has a session again, the Map-Server can know better.
   */
  misleads(eid, where) {
    return this.servers.some(({ running, agent: { server: { registry, sessions } } }) =>
      running &&
      registry.answering(registry.table.match(eid)).some((row) =>
        (!registry.isLive(row) || where[0] === "native" && registry.registrantOf(row).address) &&
        !sessions.open.has(registry.registrantOf(row).address.key) &&
        !where.some((etr) => this.etrs[etr]?.address.equals(registry.registrantOf(row).address))
      )
    );
  }

  #held(etr) {
    return range(PREFIXES.length).filter((prefix) => this.places[prefix].includes(etr))
      .map((prefix) => [PREFIXES[prefix][0], this.plan.prefixes[prefix].ttl]);
  }

  #entries(etr) {
    return this.#held(etr).map(([eid, ttl]) => entry(eid, etrAt(etr), { ttl: `${ttl}m` }));
  }

  #records(etr) {
    return this.#held(etr).map(([eid, ttl]) => record(eid, etrAt(etr), ttl));
  }

  #server({ stateDir, bulk, publishes }, index) {
    const { membership, staticDefault, disagreement } = this.plan;
    const differs = (how) => index === 1 && disagreement === how;
    const prefixes = differs("detour") || differs("ignorance") ? SITES.toSpliced(1, 1) : SITES;
    return this.world.agent({
      rloc: serverAt(index),
      state_dir: stateDir ? "state" : undefined,
      server: {
        membership,
        subscribers: publishes ? [{ addresses: ["192.0.2.0/24"], key: KEY }] : [],
        bulk_allow: bulk ? ["192.0.2.0/24"] : [],
        sites: [{ name: "all", key: KEY, prefixes: [...prefixes, SENDERS_SITE] }],
        mappings: [
          ...staticDefault ? [entry("0.0.0.0/0", PROXY_ETR)] : [],
          ...differs("detour")
            ? ["10.2.0.0/24", "10.2.1.0/25"].map((eid) => entry(eid, DETOUR))
            : [],
        ],
      },
    });
  }

  #mapServers(more) {
    const { servers, membership } = this.plan;
    return servers.map((_, index) => ({ address: serverAt(index), key: KEY, membership, ...more }));
  }

  #etr({ ours, reliable, proxyReply }, index) {
    const servers = this.plan.servers.map((_, each) => serverAt(each));
    if (!ours) {
      const database = this.#records(index);
      return new ModelEtr(this.world, etrAt(index), { servers, database, proxyReply, merge: true });
    }
    return this.world.agent({
      rloc: etrAt(index),
      tun: {},
      database: this.#entries(index),
      map_servers: this.#mapServers({ reliable, proxy_reply: proxyReply }),
    });
  }

  #sender({ role, stateDir, bulk, missesToProxy, firstServer, subscribe, refill }, index) {
    const { world, plan: { servers } } = this;
    const [xtrAddress, rloc] = [`192.0.2.${40 + index}`, `192.0.2.${50 + index}`];
    const resolvers = servers.map((_, step) => serverAt((firstServer + step) % servers.length));
    const xtr = (more) =>
      new ModelXtr(world, xtrAddress, { missesToProxy, own: sourceOf(index), ...more });
    if (!this.withAgents) {
      return { xtr: xtr({ resolvers, proxyEtr: PROXY_ETR, ...this.plan.variant }) };
    }
    const config = {
      rloc,
      state_dir: stateDir ? "state" : undefined,
      proxy_etrs: [PROXY_ETR],
      // Probing the peers at the default rate would take most of the run's time.
      peers: { key: "peer", ready_after: "1s", probe_interval: "600ms", dead_after: "1300ms" },
      resolvers: resolvers.map((address) => ({ address, bulk, subscribe, key: KEY })),
    };
    if (role === "sidecar") {
      return {
        agent: world.agent({ ...config, xtr: { addresses: [xtrAddress], refill } }),
        xtr: xtr({ resolvers: [rloc, ...resolvers], proxyEtr: rloc }),
      };
    }
    const database = [entry(`198.51.100.${16 * index}/28`, rloc)];
    return {
      agent: world.agent({ ...config, tun: {}, database, map_servers: this.#mapServers() }),
    };
  }
}
