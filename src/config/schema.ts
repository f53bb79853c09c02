/** Every config key, with its type and default. A test holds docs/configuration.md to this. */

import { z } from "zod";
import { MAX_TABLE_SIZE } from "../table/columns.ts";
import { ANY_FILTER } from "../wire/filter.ts";
import { CONTROL_PORT, DATA_PORT, DEFAULT_BULK_TYPE, DEFAULT_SOLICIT_TYPE } from "../wire/types.ts";
import {
  address,
  bool,
  byte,
  choice,
  distinctAddresses,
  duration,
  filter,
  group,
  host,
  instance,
  integer,
  list,
  listenAddress,
  oneOrMore,
  perFamily,
  port,
  prefix,
  secret,
  section,
  sections,
  text,
  wideInteger,
} from "./fields.ts";
import { MAPPING, type StaticMappings } from "./mappings.ts";

const count = integer(1, MAX_TABLE_SIZE);
const path = text(/./, "a path");
const deviceName = text(/^[\w.-]{1,15}$/, "a device name of up to 15 letters and digits");
const table = integer(256, 0xffffffff);
const boolOrAuto = z.union([bool, choice("auto")], 'expected true, false or "auto"').prefault(
  "auto",
);
const DEFAULT_TABLE_SIZE = 2_500_000;

const keySource = { key: secret.optional(), key_file: path.optional() };
const identifiedKey = { ...keySource, key_id: byte.prefault(0) };
const signingKey = { ...identifiedKey, algorithm: choice("sha1", "sha256").prefault("sha256") };
const acceptKeys = sections(section(identifiedKey));

const peers = section({
  ...signingKey,
  accept_keys: acceptKeys,
  static: list(address),
  allow: list(prefix),
  multicast: bool.prefault(true),
  group: perFamily(group).prefault(["239.255.43.42", "ff05::4342"]),
  interface: deviceName.optional(),
  multicast_ttl: integer(1, 255).prefault(16),
  solicit_type: integer(9, 15).prefault(DEFAULT_SOLICIT_TYPE),
  ready_after: duration("0").prefault("1h"),
  announce_interval: duration("100ms").prefault("30s"),
  probe_interval: duration("10ms", "1m").prefault("200ms"),
  dead_after: duration("30ms", "10m").prefault("700ms"),
  max_peers: integer(1, 1024).prefault(256),
  follow: bool.prefault(true),
  poll_interval: duration("1s").prefault("30s"),
});

const resolver = section({
  address: host,
  port: port.optional(),
  bulk: bool.prefault(true),
  bulk_port: port.optional(),
  filters: list(filter).unwrap().prefault([ANY_FILTER]),
  multi_record: boolOrAuto,
  subscribe: bool.prefault(false),
  ...identifiedKey,
});

const mapServer = section({
  address: host,
  port: port.optional(),
  ...signingKey,
  reliable: bool.prefault(true),
  require_r_bit: bool.prefault(true),
  proxy_reply: bool.prefault(false),
  merge: bool.prefault(true),
  membership: bool.prefault(false),
  member_of: list(instance),
  interval: duration("100ms", "1d").prefault("1m"),
  deregister: bool.prefault(true),
});

const site = section({
  name: text(/./, "a name"),
  ...identifiedKey,
  accept_keys: acceptKeys,
  as_number: integer(0, 0xffffffff).optional(),
  instance: instance.optional(),
  prefixes: list(prefix),
  accept_more_specifics: bool.prefault(true),
  allowed_locators: list(prefix).unwrap().optional(),
  proxy_reply: bool.prefault(true),
  replay_protection: bool.prefault(false),
});

const member = section({
  address,
  instance: instance.prefault(0),
  site_id: wideInteger.prefault(0),
  ...identifiedKey,
});

const server = section({
  bulk_allow: list(prefix),
  siblings: list(address),
  membership: bool.prefault(false),
  reliable: bool.prefault(true),
  require_r_bit: bool.prefault(true),
  notification_format: choice("record", "map-notify").prefault("record"),
  registration_timeout: duration("500ms").prefault("3m"),
  max_registrations: count.prefault(DEFAULT_TABLE_SIZE),
  max_sessions: count.prefault(4096),
  max_subscriptions: count.prefault(262_144),
  sites: sections(site),
  subscribers: sections(section({
    addresses: list(prefix),
    ...signingKey,
    max_subscriptions: count.prefault(65_536),
  })),
  mappings: sections(MAPPING),
  members: sections(member),
});

export const CONFIG = section({
  rloc: distinctAddresses(address),
  service_address: oneOrMore(address),
  control_socket: path.optional(),
  state_dir: path.optional(),
  proxy_etrs: list(address),
  control_port: port.prefault(CONTROL_PORT),
  data_port: port.prefault(DATA_PORT),
  mtu: integer(576, 65_535).optional(),
  io: choice("auto", "batched", "portable").prefault("auto"),
  udp_gso: boolOrAuto,
  tcp_timeout: duration("3s", "1h").prefault("25s"),
  peers: peers.optional(),
  xtr: section({ addresses: list(address), refill: bool.prefault(false) }).optional(),
  resolvers: sections(resolver),
  cache: section({
    max_entries: count.prefault(DEFAULT_TABLE_SIZE),
    stale_for: duration("0").prefault("1h"),
    snapshot_interval: duration("100ms").prefault("10s"),
  }).prefault({}),
  bulk: section({
    type: integer(9, 14).prefault(DEFAULT_BULK_TYPE),
    fetch: bool.prefault(true),
    serve: bool.prefault(true),
    timeout: duration("100ms").prefault("3s"),
    limit_wait: duration("100ms").prefault("1m"),
    resources_wait: duration("100ms").prefault("5m"),
    max_filters: integer(1, 255).prefault(64),
    max_transactions: count.prefault(1024),
    max_per_client: count.prefault(16),
    requests_per_second: count.prefault(20),
    idle_timeout: duration("3s").prefault("30s"),
  }).prefault({}),
  limits: section({
    hold_packets: count.prefault(8192),
    hold_bytes: integer(1, 1 << 30).prefault(16 << 20),
    hold_time: duration("0", "1m").prefault("3s"),
    lookups: count.prefault(65_536),
    subscriptions: count.prefault(65_536),
    requests_per_second: count.prefault(20_000),
    replies_per_second: count.prefault(100_000),
    source_ports: integer(1, 256).prefault(32),
  }).prefault({}),
  probing: section({
    enabled: bool.prefault(true),
    interval: duration("100ms").prefault("5s"),
    tunnels: bool.prefault(true),
  }).prefault({}),
  tun: section({
    name: deviceName.prefault("lisp0"),
    mtu: integer(576, 65_000).optional(),
    offloads: bool.prefault(true),
    routes: bool.prefault(true),
    overlay: list(prefix),
    table: table.prefault(4341),
    priority: integer(1, 32_762).prefault(4341),
    native_in_outage: bool.prefault(false),
    rloc_interfaces: list(deviceName),
    instances: sections(section({
      id: instance,
      interfaces: list(deviceName),
      name: deviceName.optional(),
      table: table.optional(),
    })),
  }).optional(),
  etr: section({
    xtr_id: text(/^(0x)?([\da-f][:-]?){32}$/i, "32 hexadecimal digits").optional(),
    site_id: wideInteger.prefault(0),
    decapsulation_filter: bool.prefault(false),
  }).prefault({}),
  database: sections(MAPPING),
  map_servers: sections(mapServer),
  server: server.optional(),
  tcp_auth: sections(section({
    peer: prefix,
    method: choice("ao", "md5"),
    ...keySource,
    algorithm: choice("hmac-sha-1", "aes-128-cmac", "hmac-sha-256").prefault("hmac-sha-1"),
    send_id: byte.prefault(0),
    receive_id: byte.prefault(0),
  })),
  metrics: section({ listen: listenAddress.prefault("127.0.0.1:9342") }).optional(),
  log: section({
    level: choice("debug", "info", "warning", "error").prefault("info"),
    format: choice("text", "json").prefault("text"),
  }).prefault({}),
});

/** The entries of the lists that may be long, and are then checked a few at a time. */
export const LONG_LISTS: ReadonlyMap<string, z.ZodType> = new Map<string, z.ZodType>([
  ["database", MAPPING],
  ["server.sites", site],
  ["server.mappings", MAPPING],
  ["server.members", member],
]);

/** A config file with its defaults filled in. Never print one, as it holds keys in the clear. */
export type Config = Omit<z.output<typeof CONFIG>, "server"> & { server?: ServerConfig };
export type TunConfig = NonNullable<Config["tun"]>;
export type ServerConfig = Omit<z.output<typeof server>, "mappings"> & { mappings: StaticMappings };
