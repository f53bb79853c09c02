/**
 * `Sites` with two tenants, red (instance 7) and blue (8), whose addresses are the same.
 *
 *   red-left  10.0.0.2 -- red  --+                  +-- red  -- red-right  10.0.1.2
 *                                a ---- core ---- far
 *   blue-left 10.0.0.2 -- blue --+                  +-- blue -- blue-right 10.0.1.2
 *
 * The routers have 10.0.N.1 on each of those links. All exists in IPv6 too, as fd00:N::2.
 */

import { entry } from "./messages.js";
import { prefixesOf, rloc, SITE_KEY, SITE_RANGES, Sites } from "./sites.js";

export const TENANTS = { red: 7, blue: 8 };
const SIDES = { a: ["left", 0], far: ["right", 1] };

export class TenantSites extends Sites {
  constructor() {
    super();
    for (const tenant of Object.keys(TENANTS)) {
      for (const [router, [side]] of Object.entries(SIDES)) {
        this.addNamespace(`${tenant}-${side}`);
        this.plug(tenant, router);
      }
    }
  }

  plug(tenant, router) {
    const [side, net] = SIDES[router];
    const host = `${tenant}-${side}`;
    const addresses = (device, last) => [
      `address add 10.0.${net}.${last}/24 dev ${device}`,
      `address add fd00:${net}::${last}/64 dev ${device}`,
      `link set ${device} up`,
    ];
    this.ip(
      router,
      `link add ${tenant} type veth peer name eth0 netns ${this.namespace(host)}`,
      ...addresses(tenant, 1),
    );
    this.ip(
      host,
      ...addresses("eth0", 2),
      `route add default via 10.0.${net}.1`,
      `route add ::/0 via fd00:${net}::1`,
    );
  }

  /** Starts the Map-Server and both routers. They serve their ordinary sites too. */
  async start(more) {
    const ids = Object.values(TENANTS);
    const prefixes = [
      ...SITE_RANGES,
      ...ids.flatMap((id) => [`[${id}]10.0.0.0/16`, `[${id}]fd00::/16`]),
    ];
    const server = await this.startServer({ sites: [{ name: "all", key: SITE_KEY, prefixes }] });
    const instances = Object.entries(TENANTS).map(([name, id]) => ({ id, interfaces: [name] }));
    const [a, far] = await Promise.all(
      Object.entries(SIDES).map(([router, [, net]]) => {
        const own = ids.flatMap((id) => [`[${id}]10.0.${net}.0/24`, `[${id}]fd00:${net}::/64`]);
        const database = [...prefixesOf(router), ...own].map((eid) => entry(eid, rloc(router)));
        return this.startRouter(router, {
          tun: { instances },
          database,
          ...router === "a" && more,
        });
      }),
    );
    await server.until((status) => status.server.registrations === 12);
    return { server, a, far };
  }
}
