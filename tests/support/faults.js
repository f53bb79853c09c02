/** Set-ups in `Sites` for faults under steady traffic, which tests and benchmarks share. */

import { eventually, ROOT, sleep } from "./lab.js";
import { farMappings, RIGHT, rloc, SITE_KEY } from "./sites.js";

export const SERVICE = rloc("service");
const GATEWAY = "10.1.0.1";
const FAR_HOST = "10.64.0.1";

/** Who sends to whom: both sites' hosts to each other; the left one to many; "a" as an xTR. */
export const bothWays = (
  rate,
) => [["left", { to: RIGHT, rate }], ["right", { to: "10.1.0.2", rate }]];
export const outward = (prefixes) => [["left", { to: FAR_HOST, prefixes }], ["right", {}]];
export const through = (
  via,
  prefixes,
  rate,
) => [["a", { to: FAR_HOST, via, prefixes, rate }], ["right", {}]];

/** Sends during `event`. Returns the worse direction's loss, and the longest delay in milliseconds. */
export async function across(sites, ends, event, { before = 500, after = 700, wait = 400 } = {}) {
  const tool = [Deno.execPath(), "run", "-A", `${import.meta.dirname}/steady-host.js`];
  const hosts = ends.map(([name, options]) =>
    sites.spawn(sites.inside(name, ...tool, JSON.stringify(options)))
  );
  await eventually(() => hosts.every(({ stdout }) => stdout.includes("listening")));
  for (const host of hosts) host.signal("SIGHUP");
  await sleep(before).then(event).then(() => sleep(after));
  for (const host of hosts) host.signal("SIGINT");
  await sleep(wait);
  const [one, other] = await Promise.all(
    hosts.map(async (host) => JSON.parse((await host.stop("SIGTERM")).stdout.split("\n")[1])),
  );
  if (one.sent < after / 4) throw new Error(`only ${one.sent} packets were sent`);
  return {
    sent: one.sent,
    lost: Math.max(one.sent - other.arrived, other.sent - one.arrived),
    twice: Math.max(one.twice, other.twice),
    longest: Math.max(one.longest, other.longest),
  };
}

/** A Map-Server with `count` mappings, and the router behind them. */
export async function farSide(sites, count) {
  const server = await sites.startServer({ mappings: farMappings(count) });
  await sites.startRouter("far", { prefixes: ["10.64.0.0/10"] });
  return server;
}

/** Sidecars at `names` for the xTR at "a", each with all `count` mappings. */
export async function warmSidecars(sites, names, count, more, options) {
  const config = {
    xtr: { addresses: [rloc("a")] },
    resolvers: [{ address: rloc("server") }],
    peers: sites.peers,
    ...more,
  };
  const agents = await Promise.all(names.map((name) => sites.agent(name, config, 4, options)));
  for (const agent of agents) {
    await agent.until(({ ready, cache, peers }) =>
      ready && cache.entries >= count && peers.ready >= names.length - 1
    );
  }
  return agents;
}

/** Runs a config that the project ships on each of `names`. Returns who has the address, and who not. */
async function keepalived(sites, names, file) {
  const text = Deno.readTextFileSync(`${ROOT}/config/${file}`)
    .replaceAll("eth0", "wan").replaceAll("eth1", "lan").replace("198.51.100.1/", `${GATEWAY}/`);
  Deno.writeTextFileSync(sites.path(file), text);
  for (const name of names) {
    const pids = ["--pid", sites.path(`${name}.pid`), "--vrrp_pid", sites.path(`${name}-vrrp.pid`)];
    const words = [
      "keepalived",
      "--dont-fork",
      "--log-console",
      "--no-syslog",
      "--vrrp",
      "-f",
      sites.path(file),
      ...pids,
    ];
    const process = sites.spawn(sites.inside(name, ...words));
    sites.defer(() => process.stop("SIGTERM"));
    await eventually(() =>
      process.stderr.match(/VRRP_Script.*succeeded/g)?.length >= text.match(/^vrrp_script/gm).length
    );
  }
  return () =>
    eventually(() => {
      const holders = names.filter((name) => sites.ip(name, "address").includes(SERVICE));
      return holders.length === 1 && [holders[0], names.find((name) => name !== holders[0])];
    });
}

/** Two sidecars behind the service address. */
export async function sidecarPair(sites, count) {
  const names = ["sidecar", "b"];
  const more = { service_address: SERVICE, metrics: {} };
  const agents = await warmSidecars(sites, names, count, more, { supervised: true });
  const roles = await keepalived(sites, names, "keepalived.conf");
  return { agents: { sidecar: agents[0], b: agents[1] }, roles };
}

/** Two routers that share the left site's gateway address and its locator. The far one filters. */
export async function routerPair(sites) {
  const server = await sites.startServer({ membership: true });
  const map_servers = [{ address: rloc("server"), key: SITE_KEY, membership: true }];
  const resolvers = [{ address: rloc("server") }];
  await sites.startRouter("far", { map_servers, etr: { decapsulation_filter: true } });
  const more = { locators: ["service"], service_address: SERVICE, peers: sites.peers, metrics: {} };
  const [a, b] = await Promise.all(
    ["a", "b"].map((name) =>
      sites.startRouter(name, { ...more, map_servers, resolvers, supervised: true })
    ),
  );
  for (const each of [a, b]) await each.until(({ ready, peers }) => ready && peers.ready === 1);
  sites.ip("left", `route replace default via ${GATEWAY}`);
  const roles = await keepalived(sites, ["a", "b"], "keepalived-router.conf");
  await sites.connected();
  return { server, agents: { a, b }, roles };
}

/** As when its power fails: nothing gets out, not even a last word. */
export function cutOff(sites, name, how = "down") {
  for (const network of name === "sidecar" ? ["core"] : ["core", "left"]) {
    sites.ip(network, `link set to-${name} ${how}`);
  }
}
