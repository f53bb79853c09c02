/**
 * `Sites` in which router "a" has two routed uplinks in place of its link to the bridge.
 *
 *              +-- up1  198.51.100.11 ---- isp1 --+
 *   left -- a -+                                  +-- core -- bridge -- server, far, b, sidecar
 *              +-- up2  198.51.101.11 ---- isp2 --+
 *
 * In IPv6 they are 2001:db8:f1::11 and 2001:db8:f2::11. The core drops what comes through one uplink
 * from the other's addresses. "a" has two default routes, and prefers up1.
 */

import assert from "node:assert/strict";
import { eventually, ITR_AGENT } from "./lab.js";
import { LEFT, LEFT6, prefixesOf, RIGHT, RIGHT6, rloc, SITE_KEY, Sites } from "./sites.js";

export const uplink = (number, family = 4, host = 11) =>
  family === 4 ? `198.51.${99 + number}.${host}` : `2001:db8:f${number}::${host}`;

const subnet = (number, family, host) =>
  `${uplink(number, family, host)}/${family === 4 ? 24 : 64}`;

/** The stated 2 s, and some room for a busy machine. */
export const IN_TIME = 3000;

export class Uplinks extends Sites {
  constructor() {
    super();
    this.ip("a", "link delete wan");
    for (const number of [1, 2]) this.plug(number);
    for (const name of ["a", "core"]) this.awaitIpv6(name);
    const foreign = (number) =>
      `iifname isp${number} ip saddr ${subnet(3 - number, 4, 0)} drop;` +
      `iifname isp${number} ip6 saddr ${subnet(3 - number, 6, 0)} drop;`;
    this.filter("core", "sources", foreign(1) + foreign(2));
  }

  /** Makes the uplink, with its addresses and routes. */
  plug(number) {
    const [, , , namespace] = this.inside("a");
    const addresses = (device, host) => [
      ...[4, 6].map((family) => `address add ${subnet(number, family, host)} dev ${device}`),
      `link set ${device} up`,
    ];
    this.ip(
      "core",
      `link add isp${number} address 02:00:00:00:01:0${number} type veth peer name up${number} ` +
        `address 02:00:00:00:02:0${number} netns ${namespace}`,
      ...addresses(`isp${number}`, 254),
    );
    this.ip("a", ...addresses(`up${number}`, 11));
    this.restore(number);
  }

  /** Adds the addresses and routes that the uplink has lost. */
  restore(number) {
    for (const family of [4, 6]) {
      this.ip("core", `address replace ${subnet(number, family, 254)} dev isp${number}`);
      this.ip(
        "a",
        `address replace ${subnet(number, family, 11)} dev up${number}`,
        `route replace ${this.defaultRoute(number, family)}`,
      );
    }
  }

  defaultRoute(number, family) {
    return `default via ${uplink(number, family, 254)} dev up${number} metric ${100 * number}`;
  }

  /** By name: how to cut an uplink, and how to mend it. */
  cuts(number, family) {
    const [device, isp] = [`up${number}`, `isp${number}`];
    const pair = (where, cut, mend) => [() => this.ip(where, cut), () => {
      if (mend) this.ip(where, mend);
      this.restore(number);
    }];
    return {
      "no carrier": pair("core", `link set ${isp} down`, `link set ${isp} up`),
      "link down": pair("a", `link set ${device} down`, `link set ${device} up`),
      "no route": pair("a", `route delete ${this.defaultRoute(number, family)}`),
      "no address": pair("a", `address delete ${subnet(number, family, 11)} dev ${device}`),
      "no link": [() => this.ip("a", `link delete ${device}`), () => this.plug(number)],
    };
  }

  /** Replaces the nftables table `name`. Its rules see packets before they are reassembled. */
  filter(where, name, rules) {
    const chain = `chain first { type filter hook prerouting priority -450; ${rules} }`;
    this.sh(
      where,
      `nft 'table inet ${name}; delete table inet ${name}; table inet ${name} { ${chain}; }'`,
    );
  }

  /** The router "a" on `rlocs`, which are its locators too. */
  startHomed(rlocs, { supervised, link, ...more } = {}) {
    const address = rloc("server", rlocs[0].includes(":") ? 6 : 4);
    return this.daemon({
      rloc: rlocs,
      tun: {},
      database: prefixesOf("a").map((eid) => ({
        eid,
        locators: rlocs.map((address, index) => ({ address, priority: index + 1 })),
      })),
      map_servers: [{ address, key: SITE_KEY, algorithm: "sha1", proxy_reply: true, ...link }],
      resolvers: [{ address, bulk: false }],
      ...more,
    }, { supervised, command: this.inside("a", ...ITR_AGENT) });
  }

  /** The Map-Server, "a" on both uplinks, and "far", which admits only the overlay's members. */
  async startAll(family, options) {
    const server = await this.startServer({}, family);
    const far = {
      family,
      map_servers: [{ address: rloc("server", family), key: SITE_KEY, membership: true }],
      etr: { decapsulation_filter: true },
    };
    const routers = await Promise.all([
      this.startHomed([uplink(1, family), uplink(2, family)], options),
      this.startRouter("far", far),
    ]);
    await this.connected();
    return [server, ...routers];
  }

  /** A TCP stream in each direction. Each echoes a line every 20 ms. */
  async streams(family) {
    const [left, right] = family === 4 ? [LEFT, RIGHT] : [`[${LEFT6}]`, `[${RIGHT6}]`];
    const streams = [["left", "right", right], ["right", "left", left]].map(
      ([from, to, address]) => {
        this.spawn(this.inside(to, "socat", `TCP${family}-LISTEN:5001`, "PIPE"));
        const lines = "SYSTEM:for i in $(seq 9000); do echo $i || exit; sleep 0.02; done!!STDOUT";
        return this.spawn(
          this.inside(from, "socat", lines, `TCP:${address}:5001,retry=50,interval=0.1,nodelay`),
        );
      },
    );
    /** Waits until each has carried more than could have been on its way. */
    const flow = async (limit = 10_000) => {
      const before = streams.map(({ stdout }) => stdout.length);
      await eventually(
        () => streams.every(({ stdout }, i) => stdout.length > before[i] + 20),
        limit,
      );
      for (const { code, stderr } of streams) assert.equal(code, undefined, stderr);
    };
    await flow();
    return flow;
  }
}

/** The state of each RLOC of `agent`. */
export const statesOf = async (agent) => (await agent.status()).rlocs.map(({ state }) => state);

/** The locators of the left site that `agent` would send to, by its map-cache. */
export async function usableAt(agent) {
  const [entry] = await agent.query("cache", LEFT);
  return entry?.locators.filter(({ reachable }) => reachable).map(({ address }) => address) ?? [];
}

/** Waits until "far" sends to just these uplinks, and packets get through both ways. */
export async function settles(sites, far, family, numbers, what, limit = IN_TIME) {
  const wanted = `${numbers.map((number) => uplink(number, family))}`;
  await eventually(
    async () =>
      `${await usableAt(far)}` === wanted && await sites.ping("right", LEFT, 1, "-W", "0.2"),
    limit,
  ).catch(async (cause) => {
    throw new Error(`${what}: far uses ${await usableAt(far)}, not ${wanted}\n${far.log}`, {
      cause,
    });
  });
}
