/** The config of each role, with comments for an operator who has not seen one before. */

import { stringify } from "smol-toml";
import type { Setup } from "./options.ts";

/** Gives the line that sets a key: of the peers, of a router's site, or of a named site. */
export interface KeyLines {
  peers(): string;
  ownSite(): string;
  site(name: string): string;
}

export function configText(setup: Setup, keys: KeyLines): string {
  const { role, metrics } = setup;
  const body = { sidecar, router, "map-server": mapServer }[role](setup, keys);
  return `${body}
# Metrics for Prometheus, health checks and a status page. The port has no authentication.
${unless(metrics, `[metrics]\n${setting("listen", metrics ?? "127.0.0.1:9342")}`)}
`;
}

function sidecar(setup: Setup, keys: KeyLines): string {
  const { xtrs, proxyEtrs, peers, resolvers } = setup;
  return `# itr-agent as a sidecar: it stands beside an xTR, and forwards while that refills its cache.
${REFERENCE}

# This agent's own address, which must not be the xTR's.
${start(setup, "Keeps a snapshot of the map-cache, for when all agents restart at once.")}

# Where the xTR's non-LISP traffic goes on to.
${listed("proxy_etrs", proxyEtrs, "192.0.2.30")}

# For a lone agent, delete this section: with it, an agent that no peer answers is unhealthy.
[peers]
# Every agent of the domain needs this same key.
${keys.peers()}
# Peers find each other by multicast. Without multicast, list them.
${listed("static", peers, "192.0.2.12")}

# The xTR that names this agent as its Map-Resolver and its Proxy-ETR.
${unless(xtrs[0], `[xtr]\n${setting("addresses", xtrs.length > 0 ? xtrs : ["192.0.2.10"])}`)}

# The Map-Resolvers that the xTR used before, in order of preference.
${
    unless(
      resolvers[0],
      tables("resolvers", resolvers.length > 0 ? resolvers : ["192.0.2.1"], addressLine),
    )
  }
`;
}

function router(setup: Setup, keys: KeyLines): string {
  const { rlocs, eids, overlay, mapServers, resolvers, proxyEtrs, peers } = setup;
  const locators = `locators = [${rlocs.map((each) => `{ ${addressLine(each)} }`).join(", ")}]`;
  const key = keys.ownSite();
  const registration = (address: string): string =>
    `${addressLine(address)}
# The Map-Server has this same key for the site.
${key}
# Let the Map-Server answer for the site, also while this router restarts.
proxy_reply = true`;
  const peerKey = peers.length > 0 ? keys.peers() : 'key_file = "peers.key"';
  const others = setting("static", peers.length > 0 ? peers : ["192.0.2.12"]);
  return `# itr-agent as a site's router, its ITR and ETR. Needs Linux, CAP_NET_ADMIN and IP forwarding.
${REFERENCE}

# The router's addresses towards other sites, its RLOCs. The first is its identity.
${start(setup, "Keeps a snapshot of the map-cache, so that a start finds it filled.")}

# Traffic to non-LISP destinations leaves by this machine's routes, unless a Proxy-ETR is listed.
${listed("proxy_etrs", proxyEtrs, "192.0.2.30")}

# The agent makes this device, and routes the traffic for other sites into it.
[tun]
name = "lisp0"
# The ranges in which all sites lie. No other traffic reaches the agent, and none for these takes
# the default route. Without this key, the agent looks up each new destination.
${listed("overlay", overlay, "10.0.0.0/8")}

# The site's prefixes, its EIDs, and the RLOCs at which other sites reach them.
${tables("database", eids, (eid) => `${setting("eid", eid)}\n${locators}`)}

# Where those prefixes are registered.
${tables("map_servers", mapServers, registration)}

# Whom to ask where another site is, in order of preference. A Map-Server answers that too.
# With bulk = true, all mappings are fetched at start; its server.bulk_allow must list this router.
${tables("resolvers", resolvers, (address) => `${addressLine(address)}\nbulk = false`)}

# The site's other routers, which carry its traffic while this one recovers. All share one key.
${unless(peers[0], `[peers]\n${peerKey}\n${others}\nmulticast = false`)}
`;
}

function mapServer(setup: Setup, keys: KeyLines): string {
  const { sites, siblings, bulkAllow } = setup;
  const site = (name: string): string =>
    `${setting("name", name)}\n${setting("prefixes", sites.get(name)!)}\n${keys.site(name)}`;
  return `# itr-agent as Map-Server and Map-Resolver: sites register here, and ask for each other.
${REFERENCE}

# The address that routers name as their Map-Server and their resolver.
${start(setup, "Keeps the registrations, so that a start finds them.")}

[server]
# The other Map-Servers, to copy from at start. Each router registers with all of them.
${listed("siblings", siblings, "192.0.2.2")}
# Who may fetch all mappings at once, and follow their changes.
${listed("bulk_allow", bulkAllow, "192.0.2.0/24")}

# A router that has a site's key may register that site's prefixes, and those within them.
${tables("server.sites", [...sites.keys()], site)}
`;
}

const REFERENCE =
  '# Every key is described in docs/configuration.md. "itr-agent reload" applies an edit,\n' +
  '# but some keys, such as rloc and [metrics], need "itr-agent restart".';

/** The top-level keys of every role. `state` says what `state_dir` does for this role. */
function start({ rlocs, stateDir, controlSocket }: Setup, state: string): string {
  const socket = controlSocket
    ? '\n\n# Where commands such as "itr-agent status -c FILE" find the daemon.\n' +
      setting("control_socket", controlSocket)
    : "";
  return `${setting("rloc", rlocs.length === 1 ? rlocs[0] : rlocs)}

# ${state}
${unless(stateDir, setting("state_dir", stateDir ?? "/var/lib/itr-agent"))}${socket}`;
}

/** `lines`, commented out unless a flag has `given` a value. */
function unless(given: string | undefined, lines: string): string {
  return given === undefined ? lines.replace(/^/gm, "# ") : lines;
}

function listed(key: string, values: string[], example: string): string {
  return unless(values[0], setting(key, values.length > 0 ? values : [example]));
}

function tables(name: string, values: string[], lines: (value: string) => string): string {
  return values.map((each) => `[[${name}]]\n${lines(each)}`).join("\n\n");
}

function addressLine(address: string): string {
  return setting("address", address);
}

/** One line of TOML, such as `name = "paris"`. */
export function setting(key: string, value: string | string[]): string {
  return stringify({ [key]: value }).trimEnd();
}
