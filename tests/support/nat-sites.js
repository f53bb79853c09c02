/**
 * `Sites` in which the core is the Internet: it echoes on non-LISP addresses, has no route to the
 * left site, and counts the packets that come to it with that site's addresses.
 */

import { eventually } from "./lab.js";
import { RIGHT, Sites } from "./sites.js";

/** Each lies in a negative prefix of its own. */
export const [OUTSIDE, ELSEWHERE, THIRD] = ["203.0.113.1", "100.64.0.1", "32.0.0.1"];
export const [OUTSIDE6, ELSEWHERE6] = ["2001:db8:eeee::1", "3fff::1"];

/** With random ports, a connection does not survive the loss of its entry. */
export const MASQUERADE = 'oifname "wan" masquerade fully-random';

/** A ruleset of chains, each given as its rules. */
export function ruleset({ raw, dnat, snat, forward }) {
  const chain = (name, head, rules) => rules ? `chain ${name} { type ${head}; ${rules}; };` : "";
  return `table inet operator {
    ${chain("first", "filter hook prerouting priority raw", raw)}
    ${chain("inward", "nat hook prerouting priority dstnat", dnat)}
    ${chain("outward", "nat hook postrouting priority srcnat", snat)}
    ${chain("through", "filter hook forward priority filter; policy drop", forward)}
  }`;
}

export class NatSites extends Sites {
  #internet;

  constructor() {
    super();
    const addresses = [ELSEWHERE, THIRD, OUTSIDE6, ELSEWHERE6];
    this.ip("core", ...addresses.map((each) => `address add ${each} dev lo`));
    this.nft(
      "core",
      `table inet watch { counter leaked {}; chain seen { type filter hook prerouting priority raw;
        ip saddr 10.1.0.0/24 counter name leaked; ip6 saddr 2001:db8:1::/64 counter name leaked; }; }`,
    );
  }

  nft(name, text) {
    Deno.writeTextFileSync(this.path("rules.nft"), text);
    this.sh(name, `nft -f ${this.path("rules.nft")}`);
  }

  get leaked() {
    return Number(/packets (\d+)/.exec(this.sh("core", "nft list counter inet watch leaked"))[1]);
  }

  /** The Map-Server, the routers "a" and "far", and the Internet. */
  async startAll(options, farOptions = { instance: options?.instance }, registrations = 4) {
    const server = await this.startServer({}, 4, options?.instance);
    const [a, far] = await Promise.all([
      this.startRouter("a", options),
      this.startRouter("far", farOptions),
      this.startInternet(),
      this.serve("right", RIGHT),
    ]);
    await server.until((status) => status.server.registrations >= registrations);
    return { server, a, far };
  }

  startInternet() {
    return this.#internet ??= this.serve("core", OUTSIDE, ELSEWHERE, THIRD, OUTSIDE6, ELSEWHERE6);
  }

  serve(name, ...addresses) {
    const process = this.#tool(name, "serve", ...addresses);
    return eventually(() => process.stdout.includes("listening"));
  }

  /** How many of `count` datagrams, sent back to back, are echoed. */
  async burst(from, to, count, size = 100) {
    return Number((await this.#tool(from, "burst", to, `${count}`, `${size}`).exited).stdout);
  }

  /** Opens a busy TCP connection. The result ends it, and tells whether all has come back. */
  async stream(from, to) {
    const process = this.#tool(from, "stream", to);
    await eventually(() => process.stdout.includes("echoed"), 10_000);
    return async () => JSON.parse((await process.stop("SIGTERM")).stdout.split("\n")[1]);
  }

  /** The TCP segments that the hosts in `name` have had to send again. */
  retransmitted(name) {
    const [names, values] = this.sh(name, "grep ^Tcp: /proc/net/snmp").split("\n")
      .map((line) => line.split(" "));
    return Number(values[names.indexOf("RetransSegs")]);
  }

  #tool(name, ...args) {
    const script = `${import.meta.dirname}/echo-host.js`;
    return this.spawn(this.inside(name, Deno.execPath(), "run", "-A", script, ...args));
  }
}
