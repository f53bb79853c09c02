/**
 * Two sites in network namespaces. Each RLOC also exists in IPv6, as 2001:db8:ffff::N.
 *
 *                      +-- a  192.0.2.11 --+                    +-- server   192.0.2.1
 *   left  10.1.0.2 ----+                   +---- core bridge ---+-- sidecar  192.0.2.13
 *     2001:db8:1::2    +-- b  192.0.2.12 --+     192.0.2.254    +-- far      192.0.2.20 ---- right
 *                                                                                     10.2.0.2
 *                                                                                2001:db8:2::2
 *
 * The core is everybody's default gateway, and has the non-LISP address 203.0.113.1. It has no route
 * to the right site, which also answers to all of 10.64.0.0/10.
 */

import { execFileSync } from "node:child_process";
import { Prefix } from "../../src/wire/prefix.ts";
import { eventually, ITR_AGENT, Lab, sleep } from "./lab.js";
import { entry, range } from "./messages.js";

const HOSTS = { server: 1, a: 11, b: 12, sidecar: 13, far: 20 };
/** The address that two agents share, under the name "service". */
const SERVICE_HOST = 100;
const ROUTERS = { a: ["left", 1], b: ["left", 1], far: ["right", 2] };

export const rloc = (name, family = 4) =>
  `${family === 4 ? "192.0.2." : "2001:db8:ffff::"}${HOSTS[name] ?? SERVICE_HOST}`;
export const SITE_KEY = "site-key";
/** What a Map-Server lets the two sites register. */
export const SITE_RANGES = ["10.0.0.0/10", "2001:db8::/40"];
export const [LEFT, LEFT6] = ["10.1.0.2", "2001:db8:1::2"];
export const [RIGHT, RIGHT6] = ["10.2.0.2", "2001:db8:2::2"];

export const inInstance = (instance, eid) => instance ? `[${instance}]${eid}` : eid;

export const siteOf = (name) => ROUTERS[name][0];

/** The prefixes of the site that the router `name` serves. */
export function prefixesOf(name) {
  const [, site] = ROUTERS[name];
  return [`10.${site}.0.0/24`, `2001:db8:${site}::/64`];
}

/** The /24s of the right site's large range, as static mappings. */
export const farMappings = (count, instance) =>
  range(count, (index) => `10.${64 + (index >>> 8)}.${index & 255}.0/24`).map((prefix) =>
    entry(inInstance(instance, prefix), rloc("far"))
  );

/** The `index`th of 4,194,304 hosts that lie all over that range. */
export const farHost = (index) =>
  new Prefix(0, 4, 32, 0x0a400000 | Math.imul(index + 1, 0x278ddf) & 0x3fffff);

export const FLOOD_PORT = 9001;

/** With these off, the kernel cuts every joined packet up before it crosses the link. */
const SEGMENTATION = [
  "tso",
  "tx-udp-segmentation",
  "tx-udp_tnl-segmentation",
  "tx-udp_tnl-csum-segmentation",
  "tx-gso-list",
];

/** Finds the names of the links that get addresses, in the output of `ip link show`. */
const ADDRESSED_LINKS = /(?<=^\d+: )(br0|wan|lan|up[12]|isp[12]|pair)(?=[:@])/gm;

export class Sites extends Lab {
  #prefix = `itr${crypto.randomUUID().slice(0, 8)}`;

  constructor() {
    super();
    const names = ["core", "left", "right", ...Object.keys(HOSTS)];
    for (const name of names) {
      this.addNamespace(name);
    }
    // Without an address of its own, a bridge takes a port's, and changes it when that is unplugged.
    const bridge = ["link add br0 address 02:00:00:00:00:01 type bridge", "link set br0 up"];
    const addresses = (
      device,
      v4,
      v6,
    ) => [
      `address add ${v4}/24 dev ${device}`,
      `address add ${v6}/64 dev ${device}`,
      `link set ${device} up`,
    ];
    const gateways = (v4, v6) => [`route add default via ${v4}`, `route add ::/0 via ${v6}`];
    this.ip(
      "core",
      ...bridge,
      ...addresses("br0", "192.0.2.254", "2001:db8:ffff::254"),
      "address add 203.0.113.1/32 dev lo",
    );
    for (const [name, site, gateway] of [["left", 1, 11], ["right", 2, 20]]) {
      this.ip(
        name,
        ...bridge,
        ...addresses("br0", `10.${site}.0.2`, `2001:db8:${site}::2`),
        ...gateways(`10.${site}.0.${gateway}`, `2001:db8:${site}::${gateway}`),
      );
    }
    for (const [name, host] of Object.entries(HOSTS)) {
      const plug = (device, into) => {
        this.ip(
          into,
          `link add to-${name} type veth peer name ${device} netns ${this.namespace(name)}`,
          `link set to-${name} master br0 up`,
        );
      };
      plug("wan", "core");
      this.ip(
        name,
        ...addresses("wan", rloc(name), rloc(name, 6)),
        ...gateways("192.0.2.254", "2001:db8:ffff::254"),
      );
      const [lan, site] = ROUTERS[name] ?? [];
      if (!lan) continue;
      plug("lan", lan);
      this.ip(name, ...addresses("lan", `10.${site}.0.${host}`, `2001:db8:${site}::${host}`));
    }
    this.ip("right", "route add local 10.64.0.0/10 dev lo");
    this.ip("far", `route add 10.64.0.0/10 via ${RIGHT}`);
    for (const name of names) this.awaitIpv6(name);
  }

  /** Linux turns IPv6 on up to a second after a carrier comes; sooner, if asked about the link. */
  awaitIpv6(name) {
    const links = this.ip(name, "link show").match(ADDRESSED_LINKS) ?? [];
    const questions = [...links.map((link) => `link show ${link}`), "route show table all"];
    for (let tries = 0; tries < 100; tries++) {
      const answer = this.ip(name, ...questions);
      if (links.every((link) => answer.includes(`ff00::/8 dev ${link} `))) return;
      execFileSync("sleep", ["0.05"]);
    }
    throw new Error(`IPv6 has not come up on each of ${links} in ${name}`);
  }

  addNamespace(name) {
    execFileSync("ip", ["netns", "add", this.namespace(name)]);
    this.defer(() => execFileSync("ip", ["netns", "delete", this.namespace(name)]));
    const forwards = name === "core" || name in ROUTERS ? 1 : 0;
    const settings = [
      `ipv4.ip_forward=${forwards}`,
      `ipv6.conf.all.forwarding=${forwards}`,
      "ipv6.conf.default.accept_dad=0",
      "ipv4.conf.all.send_redirects=0",
      "ipv4.conf.default.send_redirects=0",
    ];
    this.sh(
      name,
      `${
        settings.map((each) =>
          each.replace(
            /(.*)=(.*)/,
            (_, key, value) => `echo ${value} > /proc/sys/net/${key.replaceAll(".", "/")}`,
          )
        ).join("; ")
      }; ip link set lo up`,
    );
  }

  namespace(name) {
    return `${this.#prefix}-${name}`;
  }

  /** The words that run a command in a namespace. */
  inside(name, ...command) {
    return ["ip", "netns", "exec", this.namespace(name), ...command];
  }

  sh(name, script) {
    return execFileSync("ip", this.inside(name, "sh", "-ec", script).slice(1), {
      encoding: "utf8",
      stdio: "pipe",
    });
  }

  ip(name, ...commands) {
    return execFileSync("ip", ["-n", this.namespace(name), "-batch", "-"], {
      input: `${commands.join("\n")}\n`,
      encoding: "utf8",
      // A listing warns of any namespace that another test is just adding or deleting.
      stdio: "pipe",
    });
  }

  /** Makes the WAN links of `names` carry only frames of their MTU, as a wire does. */
  likeWire(...names) {
    for (const name of names) this.sh(name, `ethtool -K wan ${SEGMENTATION.join(" off ")} off`);
  }

  agent(name, config, family = 4, options = {}) {
    return this.daemon({ rloc: rloc(name, family), ...config }, {
      ...options,
      command: this.inside(name, ...ITR_AGENT),
    });
  }

  /** Our Map-Server, which takes both sites. */
  startServer(more, family, instance) {
    const prefixes = SITE_RANGES.map((prefix) => inInstance(instance, prefix));
    const sites = [{ name: "both", key: SITE_KEY, prefixes }];
    return this.agent(
      "server",
      { server: { sites, bulk_allow: ["0.0.0.0/0", "::/0"], ...more } },
      family,
    );
  }

  /** Our sidecar, for an xTR at "a". */
  startSidecar(more, family) {
    return this.agent("sidecar", {
      xtr: { addresses: [rloc("a", family)] },
      resolvers: [{ address: rloc("server", family), bulk: false }],
      ...more,
    }, family);
  }

  /** Our router for the site of `name`. `locators` are names of routers, the preferred one first. */
  startRouter(name, options = {}) {
    const { family = 4, instance, locators = [name], prefixes = [], supervised, ...more } = options;
    const address = rloc("server", family);
    return this.agent(
      name,
      {
        tun: {},
        database: [...prefixesOf(name), ...prefixes].map((eid) => ({
          eid: inInstance(instance, eid),
          locators: locators.map((each, index) => ({
            address: rloc(each, family),
            priority: index + 1,
          })),
        })),
        map_servers: [{ address, key: SITE_KEY, algorithm: "sha1", proxy_reply: true }],
        resolvers: [{ address, bulk: false }],
        ...more,
      },
      family,
      { supervised },
    );
  }

  /** How many of `count` pings are answered. More follow, since ping hardly waits for stragglers. */
  async ping(from, to, count, ...options) {
    const total = count > 1 ? count + 50 : 1;
    const { stdout } = await this.run(
      this.inside(from, "ping", "-n", "-c", `${total}`, "-i", "0.01", "-W", "2", ...options, to),
    );
    return [...stdout.matchAll(/icmp_seq=(\d+) ttl/g)].filter(([, number]) =>
      Number(number) <= count
    ).length;
  }

  /** Waits until the sites reach each other. */
  connected(to = RIGHT) {
    return eventually(() => this.ping("left", to, 1, "-W", "0.3"));
  }

  /** iperf3's report of a run from left to right. */
  async iperf(to, ...options) {
    const server = this.spawn(
      this.inside("right", "iperf3", "--server", "--one-off", "--forceflush"),
    );
    await eventually(() => server.stdout.includes("listening"));
    const { stdout } = await this.run(
      this.inside(
        "left",
        "iperf3",
        "--client",
        to,
        "--json",
        "--connect-timeout",
        "5000",
        ...options,
      ),
    );
    await server.stop();
    const { error, end } = JSON.parse(stdout);
    if (error) throw new Error(error);
    return end;
  }

  /** The words that run one of the scripts of this folder in a namespace. */
  script(name, file, ...args) {
    const path = `${import.meta.dirname}/${file}`;
    return this.inside(name, Deno.execPath(), "run", "-A", path, ...args.map(String));
  }

  floodWords(name, ...words) {
    return this.script(name, "flood.js", ...words);
  }

  /** Runs flood.js as `sender` says, and returns its counts of what has come to `port` at `to`. */
  async flood(sender, [to, port]) {
    const counter = this.spawn(this.floodWords(to, "count", port));
    await eventually(() => counter.stdout.includes("listening"));
    await this.run(this.floodWords(...sender));
    await sleep(100);
    return JSON.parse((await counter.stop("SIGTERM")).stdout.split("\n")[1]);
  }

  /** Sends `rounds` datagrams to each of the first `count` far mappings. Returns how many arrived. */
  async sweep(count, rounds, perSecond = 2000) {
    const tool = (name, ...args) => this.spawn(this.script(name, "sweep.js", ...args));
    const counter = tool("right", "count", `${count * rounds}`);
    await eventually(() => counter.stdout.includes("listening"));
    await tool("left", "send", `${count}`, `${rounds}`, `${perSecond}`).exited;
    return Number((await counter.stop("SIGTERM")).stdout.split("\n")[1]);
  }
}
