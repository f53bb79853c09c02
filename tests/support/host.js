/** What the tests of a router on a changing host share. They build on `Sites`. */

import assert from "node:assert/strict";
import { eventually } from "./lab.js";
import { needs } from "./needs.js";
import { rloc } from "./sites.js";

export const HOST_NEEDS = needs("root", "ip", "ping", "nft");
export const NON_LISP = "203.0.113.1";

/** `[tun]` with the overlay left to be learned, and with it declared. */
export const MODES = { learned: {}, declared: { overlay: ["10.0.0.0/8", "2001:db8::/40"] } };

/** The time within which the agent promises to mend the host. */
export const MENDING = 2000;

/** The Map-Server, and routers at "a" and "far" whose sites reach each other. */
export async function connectedSites(sites, more) {
  const server = await sites.startServer();
  const [a, far] = await Promise.all([sites.startRouter("a", more), sites.startRouter("far")]);
  await server.until((status) => status.server.registrations >= 4);
  await sites.connected();
  // A site that is learned may bring a rule, in the next round.
  await eventually(() => /to 10\.[02]\.0\.0/.test(sites.ip("a", "rule")));
  return { server, a, far };
}

/** A network of router "a" that is no part of the site. */
export function addGuest(sites) {
  sites.addNamespace("guest");
  sites.ip(
    "a",
    `link add guest type veth peer name eth0 netns ${sites.namespace("guest")}`,
    "address add 172.30.0.1/24 dev guest",
    "link set guest up",
    "route add 172.31.0.0/24 via 172.30.0.2",
  );
  sites.ip(
    "guest",
    "address add 172.30.0.2/24 dev eth0",
    "link set eth0 up",
    "route add default via 172.30.0.1",
  );
}

/** Lets the core answer the left site without a tunnel. */
export function routeLeftNatively(sites) {
  sites.ip(
    "core",
    `route add 10.1.0.0/24 via ${rloc("a")}`,
    `route add 2001:db8:1::/64 via ${rloc("a", 6)}`,
    "address add 2001:db8:ff00::1/128 dev lo",
  );
}

export function sysctl(sites, name, settings) {
  const lines = Object.entries(settings).map(([key, value]) =>
    `echo ${value} > /proc/sys/net/${key}`
  );
  sites.sh(name, lines.join("; "));
}

/** All that a router may change in a namespace, without the numbers that the kernel picks. */
export function hostState(sites, name) {
  return sites.sh(
    name,
    `ip rule; ip -6 rule; ip route show table all | grep -v ' table local ' | sort
     ip -o link | grep -o '[^ ]*: <.* mtu [0-9]*' | sed 's/@if[0-9]*//' | sort; ip -o -4 address | cut -d' ' -f2,7 | sort
     cd /proc/sys/net; grep -s . ipv4/conf/*/rp_filter ipv4/conf/*/accept_local ipv?/*fwmark* || true
     ip -o link | grep -o "^[0-9]*: [^:@]*.* group [0-9][0-9]*" | cut -d" " -f2; nft --terse --stateless list ruleset 2>/dev/null`,
  ).split("\n").filter((line) => !line.startsWith("fe80::")).join("\n");
}

/** Stops a router, and takes its fence away. */
export async function stopAndUnfence(sites, router) {
  await router.stop("SIGTERM");
  const { code, stderr } = await sites.run([
    ...router.command,
    "fence",
    "--remove",
    "-c",
    router.file,
  ]);
  assert.equal(code, 0, stderr);
}

/** Counts the packets that come into a namespace and match an nftables expression. */
export function counter(sites, name, expression) {
  const table = `inet c${crypto.randomUUID().slice(0, 8)}`;
  sites.sh(
    name,
    `nft 'add table ${table}; add chain ${table} c { type filter hook prerouting priority -500; }
      add rule ${table} c ${expression} counter'`,
  );
  return () => Number(sites.sh(name, `nft list table ${table}`).match(/packets (\d+)/)[1]);
}

/** Sends one datagram. */
export function sendUdp(sites, from, to, port, bytes) {
  Deno.writeFileSync(sites.path("datagram"), bytes);
  sites.sh(from, `bash -c 'cat ${sites.path("datagram")} > /dev/udp/${to}/${port}'`);
}

/** What `ping` prints for one packet. */
export async function pingOnce(sites, from, to, ...options) {
  const words = ["ping", "-n", "-c", "1", "-W", "1", ...options, to];
  const { stdout, stderr } = await sites.run(sites.inside(from, ...words));
  return stdout + stderr;
}

/** Waits until `problem` is among those that fail readiness, or with `undefined` until none is. */
export function untilProblem(daemon, problem) {
  const failing = ({ host_problems }) => host_problems.filter((each) => each.fails_readiness);
  return daemon.until(
    (status) =>
      problem
        ? !status.ready && failing(status).some(({ message }) => problem.test(message))
        : failing(status).length === 0,
    MENDING + 1000,
  );
}

/** Waits until `read` gives `expected`, and else shows the difference. */
export async function becomes(read, expected, limit = MENDING) {
  await eventually(() => read() === expected, limit).catch(() => {});
  assert.equal(read(), expected);
}
