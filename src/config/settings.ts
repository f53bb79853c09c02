/** Turns a checked config into the settings of each role. */

import type { AgentSettings } from "../agent/settings.ts";
import type { EtrSettings } from "../etr/settings.ts";
import type { NetworkOptions } from "../io/sockets/network.ts";
import type { ItrSettings, PeerSettings } from "../itr/settings.ts";
import type { ServerSettings, Site, Subscriber } from "../server/settings.ts";
import { PrefixMap } from "../table/prefix-map.ts";
import { type Address, isAmong, ofFamily } from "../wire/address.ts";
import { Algorithm, type AlgorithmName, Key } from "../wire/auth.ts";
import { Writer } from "../wire/bytes.ts";
import type { XtrIdentity } from "../wire/map-register.ts";
import { Prefix } from "../wire/prefix.ts";
import type { Mapping } from "../wire/record.ts";
import { problemsOf } from "./checks.ts";
import { inInstance, recordOf } from "./mappings.ts";
import type { Config, ServerConfig } from "./schema.ts";
import { ConfigError } from "./errors.ts";

/** An agent's settings, and those of the sockets under it. */
export interface Settings extends AgentSettings {
  readonly network: NetworkOptions;
}

/** A client may ask for this many seconds' worth of bulk transactions at once. */
const BULK_BURST_SECONDS = 5;

/** Whether a role takes packets on the data port. */
export function forwards({ peers, xtr, tun }: Config): boolean {
  return Boolean(peers || xtr || tun);
}

export function hasCache(config: Config): boolean {
  return forwards(config) || config.resolvers.length > 0;
}

/** The names of the roles that `config` switches on. */
export function rolesOf(config: Config): string[] {
  const { peers, xtr, tun, database, map_servers, server } = config;
  const roles = {
    peer: peers,
    sidecar: xtr,
    router: tun,
    etr: database.length + map_servers.length,
    server,
  };
  return Object.entries(roles).filter(([, on]) => on).map(([name]) => name);
}

/** Throws a `ConfigError` if the keys of `config`, read from `file`, do not fit together. */
export function settingsOf(file: string, config: Config): Settings {
  const problems = [...problemsOf(config)];
  if (problems.length > 0) throw new ConfigError(file, problems);
  const { bulk, cache, limits } = config;
  const network = networkOptions(config);
  const etr = etrSettings(config);
  return {
    network,
    cache: { maxEntries: cache.max_entries, staleFor: cache.stale_for },
    replyRate: { perSecond: limits.replies_per_second, burst: limits.replies_per_second },
    bulk: {
      type: bulk.type,
      serve: bulk.serve,
      maxFilters: bulk.max_filters,
      maxTransactions: bulk.max_transactions,
      maxPerClient: bulk.max_per_client,
      rate: {
        perSecond: bulk.requests_per_second,
        burst: bulk.requests_per_second * BULK_BURST_SECONDS,
      },
      idleTimeout: bulk.idle_timeout,
    },
    itr: hasCache(config) ? itrSettings(config, network.groups, etr.database) : undefined,
    etr,
    server: config.server && serverSettings(config.server, config),
  };
}

export function networkOptions(config: Config): NetworkOptions {
  const { rloc, peers } = config;
  return {
    rlocs: rloc,
    serviceAddresses: config.service_address,
    controlPort: config.control_port,
    dataPort: forwards(config) ? config.data_port : undefined,
    listen: hasCache(config) || config.server !== undefined,
    groups: peers?.multicast ? peers.group.filter(({ family }) => ofFamily(rloc, family)) : [],
    groupInterface: peers?.interface,
    multicastTtl: peers?.multicast_ttl ?? 1,
    sourcePorts: config.limits.source_ports,
    gso: config.udp_gso,
    keepAlive: config.tcp_timeout,
    tcpAuth: config.tcp_auth.map(({ peer, method, algorithm, send_id, receive_id, key }) => ({
      peer,
      method,
      algorithm,
      sendId: send_id,
      receiveId: receive_id,
      secret: () => new TextEncoder().encode(key),
    })),
  };
}

function keyOf(source: { key?: string; key_id: number; algorithm?: AlgorithmName }): Key {
  return new Key(source.key!, source.key_id, Algorithm[source.algorithm ?? "sha256"]);
}

function peerSettings({ peers }: Config, groups: readonly Address[]): PeerSettings | undefined {
  return peers && {
    keys: [peers, ...peers.accept_keys].map(keyOf),
    static: peers.static,
    allow: peers.allow,
    groups,
    type: peers.solicit_type,
    readyAfter: peers.ready_after,
    announceInterval: peers.announce_interval,
    probeInterval: peers.probe_interval,
    deadAfter: peers.dead_after,
    maxPeers: peers.max_peers,
    follow: peers.follow,
    pollInterval: peers.poll_interval,
  };
}

function itrSettings(
  config: Config,
  groups: readonly Address[],
  database: readonly Mapping[],
): ItrSettings {
  const { bulk, limits, probing, tun } = config;
  const tenants = new Set(tun?.instances.map(({ id }) => id));
  const site = new PrefixMap<number>();
  const own = new PrefixMap<Mapping>();
  for (const record of database) {
    const { eid } = record;
    own.set(eid, record);
    if (!tenants.has(eid.instance)) site.set(Prefix.of(eid, 0, eid.length), eid.instance);
  }
  return {
    forwards: forwards(config),
    dataPort: config.data_port,
    peers: peerSettings(config, groups),
    xtrs: config.xtr?.addresses ?? [],
    refill: config.xtr?.refill ?? false,
    resolvers: config.resolvers.map((resolver) => ({
      address: resolver.address as Address,
      port: resolver.port ?? config.control_port,
      bulk: resolver.bulk,
      bulkPort: resolver.bulk_port ?? resolver.port ?? config.control_port,
      filters: resolver.filters,
      multiRecord: resolver.multi_record,
      subscribeKey: resolver.subscribe ? keyOf(resolver) : undefined,
    })),
    proxyEtrs: config.proxy_etrs,
    site,
    database: own,
    siteInstances: new Set(database.map(({ eid }) => eid.instance)),
    tenants,
    tunnelLimit: tun?.mtu ?? Infinity,
    overlay: tun?.routes ? tun.overlay : [],
    nativeInOutage: tun?.native_in_outage ?? false,
    fetch: {
      enabled: bulk.fetch,
      type: bulk.type,
      timeout: bulk.timeout,
      limitWait: bulk.limit_wait,
      resourcesWait: bulk.resources_wait,
    },
    hold: { packets: limits.hold_packets, bytes: limits.hold_bytes, time: limits.hold_time },
    identity: identityOf(config) ?? identityFrom(config),
    maxLookups: limits.lookups,
    maxSubscriptions: limits.subscriptions,
    requestsPerSecond: limits.requests_per_second,
    probeInterval: probing.enabled ? probing.interval : undefined,
    checksTunnels: probing.tunnels && forwards(config),
  };
}

function identityOf({ etr: { xtr_id, site_id } }: Config): XtrIdentity | undefined {
  const pairs = xtr_id?.replace(/^0x|[:-]/gi, "").match(/../g);
  return pairs
    ? { xtrId: Uint8Array.from(pairs, (pair) => parseInt(pair, 16)), siteId: site_id }
    : undefined;
}

/** The default xTR-ID is the first RLOC, which is unique and the same after a restart. */
function identityFrom({ rloc: [first], etr }: Config): XtrIdentity {
  const writer = new Writer();
  if (first.family === 4) writer.zeros(10).u16(0xffff);
  return { xtrId: writer.address(first).finish(), siteId: etr.site_id };
}

function etrSettings(config: Config): EtrSettings {
  const identity = identityOf(config);
  return {
    database: config.database.map((each) => ({
      ...recordOf(each, [...config.rloc, ...config.service_address]),
      authoritative: true,
    })),
    mapServers: config.map_servers.map((entry) => ({
      address: entry.address as Address,
      port: entry.port ?? config.control_port,
      key: keyOf(entry),
      reliable: entry.reliable,
      requireRBit: entry.require_r_bit,
      proxyReply: entry.proxy_reply,
      merge: entry.merge,
      membership: entry.membership,
      memberOf: entry.member_of,
      interval: entry.interval,
      deregister: entry.deregister,
      identity,
    })),
    decapsulationFilter: config.etr.decapsulation_filter,
  };
}

function serverSettings(server: ServerConfig, { bulk, rloc }: Config): ServerSettings {
  const sites = server.sites.map((site): Site => ({
    name: site.name,
    keys: [site, ...site.accept_keys].map(keyOf),
    asNumber: site.as_number,
    prefixes: site.prefixes.map((prefix) => inInstance(prefix, site.instance)),
    acceptMoreSpecifics: site.accept_more_specifics,
    allowedLocators: site.allowed_locators,
    proxyReply: site.proxy_reply || site.allowed_locators !== undefined,
    replayProtection: site.replay_protection,
  }));
  const siteByPrefix = new PrefixMap<Site>();
  for (const site of sites) for (const prefix of site.prefixes) siteByPrefix.set(prefix, site);
  const subscribers = new PrefixMap<Subscriber>();
  for (const entry of server.subscribers) {
    const subscriber = { key: keyOf(entry), maxSubscriptions: entry.max_subscriptions };
    for (const network of entry.addresses) subscribers.set(network, subscriber);
  }
  return {
    sites,
    siteByPrefix,
    mappings: server.mappings,
    members: server.members.map((member) => ({
      address: member.address,
      instance: member.instance,
      siteId: member.site_id,
      keys: member.key === undefined ? [] : [keyOf(member)],
    })),
    subscribers,
    maxSubscriptions: server.max_subscriptions,
    bulkAllow: server.bulk_allow,
    // One list can serve every Map-Server of a domain.
    siblings: server.siblings.filter((each) => !isAmong(rloc, each)),
    fetch: { type: bulk.type, timeout: bulk.timeout },
    membership: server.membership,
    reliable: server.reliable,
    requireRBit: server.require_r_bit,
    fullNotifications: server.notification_format === "map-notify",
    timeout: server.registration_timeout,
    maxRegistrations: server.max_registrations,
    maxSessions: server.max_sessions,
  };
}
