/** Roles that lack a part, and settings without an effect. */

import type { Config } from "../schema.ts";
import { tunWarnings } from "../tun.ts";

/** Roles that can carry no traffic as they are configured. */
export function* roleWarnings(config: Config): Generator<string, void> {
  const { xtr, tun, peers, database, map_servers, server } = config;
  if (xtr?.addresses.length === 0) {
    yield "xtr.addresses: is empty, so no xTR is served; list its RLOCs";
  }
  if (tun && database.length === 0) {
    yield "database: is empty, so no traffic is routed into [tun]; add [[database]]";
  }
  if (tun) yield* tunWarnings(tun, database);
  if (!(xtr || tun || peers || server) && database.length + map_servers.length === 0) {
    yield 'no role: the agent would forward nothing and serve nobody; add [xtr], [tun], [peers] or [server], or start anew with "itr-agent init --role ROLE"';
  }
}

/** Settings that a sound set-up may have. If they do cost traffic, the daemon reports the drops. */
export function* roleAdvice(config: Config): Generator<string, void> {
  const { xtr, tun, peers, database, resolvers, map_servers, server } = config;
  if (xtr && !tun && config.proxy_etrs.length === 0) {
    yield "proxy_etrs: is empty and there is no [tun], so the xTR's non-LISP traffic is dropped; list a Proxy-ETR";
  }
  if (xtr && !peers && config.service_address.length > 0) {
    yield "service_address: without [peers], this agent knows nothing of what another has told the xTR; add [peers]";
  }
  for (const [index, { membership, reliable }] of map_servers.entries()) {
    if (membership && !reliable) {
      yield `map_servers[${index}].membership: has no effect over UDP; set reliable = true`;
    }
  }
  for (const [index, { subscribe, key }] of resolvers.entries()) {
    if (!subscribe && key !== undefined) {
      yield `resolvers[${index}].key: has no effect without subscribe = true; set that, or remove the key`;
    }
  }
  if ((xtr || tun) && resolvers.length === 0) {
    yield "resolvers: there is none, so only peers can supply mappings; add [[resolvers]]";
  }
  if (peers && !peers.multicast && peers.static.length === 0) {
    yield "peers.static: is empty and multicast is off, so this agent waits to be found; list a peer";
  }
  if (database.length === 0 && map_servers.some(({ member_of }) => member_of.length === 0)) {
    yield "map_servers: there is nothing to register; add [[database]], or member_of";
  }
  for (const [index, { proxy_reply, allowed_locators }] of server?.sites.entries() ?? []) {
    if (!proxy_reply && allowed_locators) {
      yield `server.sites[${index}].proxy_reply: false has no effect with allowed_locators, which an ETR's own answer could ignore; remove the line`;
    }
  }
  if (!config.state_dir && server?.sites.some(({ replay_protection }) => replay_protection)) {
    yield "state_dir: is not set, so replay_protection forgets every nonce when the agent stops; set it";
  }
  if (server && server.sites.length + server.mappings.length === 0) {
    yield "server.sites: there is none, so no router can register; add [[server.sites]]";
  }
}
