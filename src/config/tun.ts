/** `[tun]`: its tenants with their defaults, and what does not fit together. */

import { PrefixMap } from "../table/prefix-map.ts";
import { LEAST_MTU } from "../wire/ip.ts";
import { Prefix } from "../wire/prefix.ts";
import { quote } from "../wire/text.ts";
import { inInstance, type MappingConfig } from "./mappings.ts";
import type { TunConfig } from "./schema.ts";

export interface Tenant {
  readonly id: number;
  readonly interfaces: readonly string[];
  /** The name of the tenant's TUN device. */
  readonly name: string;
  readonly table: number;
}

type Problems = Generator<string, void>;

/** The kernel tries its rules one by one, for every packet. */
const MAX_TENANTS = 64;
const MAX_TENANT_LINKS = 256;

/** Each round of the router goes through these. */
const MAX_OVERLAY = 1024;

/** The router's further tables lie this far apart, and so are no tenant's by default. */
const TABLE_DISTANCE = 100_000_000;

const LONGEST_NAME = 15;
const LAST_TABLE = 0xffffffff;

/** The defaults depend on the ID alone, so that a tenant keeps them while others come and go. */
export function tenantsOf(tun: TunConfig): Tenant[] {
  return tun.instances.map(({ id, interfaces, name, table }) => ({
    id,
    interfaces,
    name: name ?? `${tun.name}-${id}`,
    table: table ?? tun.table + 1 + id,
  }));
}

/** The table of the fence, and the one that leads every address into the device. */
export function furtherTablesOf({ table }: TunConfig): { fenceTable: number; deviceTable: number } {
  const step = table + 2 * TABLE_DISTANCE > LAST_TABLE ? -TABLE_DISTANCE : TABLE_DISTANCE;
  return { fenceTable: table + step, deviceTable: table + 2 * step };
}

export function* tunProblems(tun: TunConfig, database: readonly MappingConfig[]): Problems {
  yield* tenantProblems(tun);
  yield* overlaps(tun, database);
  if (tun.overlay.length > MAX_OVERLAY) yield `tun.overlay: list ${MAX_OVERLAY} prefixes at most`;
  for (const [index, { instance, cidr }] of tun.overlay.entries()) {
    if (instance === 0) continue;
    yield `tun.overlay[${index}]: applies to every instance that is no tenant's; write "${cidr}"`;
  }
  if ((tun.mtu ?? Infinity) < LEAST_MTU[6] && database.some(({ eid }) => eid.family === 6)) {
    yield `tun.mtu: is ${tun.mtu}, and the database's IPv6 prefixes need ${LEAST_MTU[6]}; raise it`;
  }
}

export function* tunWarnings(tun: TunConfig, database: readonly MappingConfig[]): Problems {
  if (tun.overlay.length > 0 && !tun.routes) {
    yield "tun.overlay: has no effect, since tun.routes is false; remove one of the two";
  } else if (tun.overlay.length > 0 && tun.native_in_outage) {
    yield "tun.native_in_outage: has no effect, since tun.overlay says what is LISP; remove it";
  }
  for (const [index, { id }] of tun.instances.entries()) {
    if (database.some((entry) => instanceOf(entry) === id)) continue;
    yield `tun.instances[${index}].id: the database has no prefix in instance ${id}, so nothing reaches this tenant; add one with instance = ${id}`;
  }
}

function instanceOf({ eid, instance }: MappingConfig): number {
  return inInstance(eid, instance).instance;
}

function* tenantProblems(tun: TunConfig): Problems {
  const tenants = tenantsOf(tun);
  if (tenants.length > MAX_TENANTS) return yield `tun.instances: list ${MAX_TENANTS} at most`;
  if (tenants.flatMap(({ interfaces }) => interfaces).length > MAX_TENANT_LINKS) {
    return yield `tun.instances: list ${MAX_TENANT_LINKS} interfaces at most, in all`;
  }
  const ids = new Set<number>();
  const names = new Map([[tun.name, "tun.name"]]);
  const tables = new Map(
    [tun.table, ...Object.values(furtherTablesOf(tun))].map((each) => [each, "tun.table"]),
  );
  for (const [index, { id, interfaces, name, table }] of tenants.entries()) {
    const where = `tun.instances[${index}]`;
    if (ids.has(id)) {
      yield `${where}.id: ${id} is listed twice; merge the entries`;
      continue;
    }
    ids.add(id);
    if (name.length > LONGEST_NAME) {
      yield `${where}.name: ${
        quote(name)
      } is too long for a device; set a name of up to ${LONGEST_NAME} letters`;
    }
    if (table > LAST_TABLE) yield `${where}.table: ${table} is too large; set a table`;
    else if (tables.has(table)) {
      yield `${where}.table: ${table} is taken by ${tables.get(table)}; set another`;
    }
    tables.set(table, where);
    if (interfaces.length === 0) {
      yield `${where}.interfaces: list the tenant's links, as in ["eth1"]`;
    }
    for (const [key, link] of [["name", name], ...interfaces.map((each) => ["interfaces", each])]) {
      if (link === "lo") yield `${where}.${key}: "lo" is the machine's own; remove it`;
      else if (names.has(link)) {
        yield `${where}.${key}: ${quote(link)} is in ${names.get(link)} too; name each link once`;
      }
      names.set(link, `${where}.${key}`);
    }
  }
  for (const link of tun.rloc_interfaces.filter((each) => names.has(each))) {
    yield `tun.rloc_interfaces: ${quote(link)} is in ${names.get(link)} too; name each link once`;
  }
}

/** A packet from the shared device names no instance, so its source address must tell. */
function* overlaps(tun: TunConfig, database: readonly MappingConfig[]): Problems {
  const instances = new PrefixMap<number>();
  const entries = [...database.entries()].sort(([, a], [, b]) => a.eid.length - b.eid.length);
  for (const [index, entry] of entries) {
    const instance = instanceOf(entry);
    if (tun.instances.some(({ id }) => id === instance)) continue;
    const bare = Prefix.of(entry.eid, 0, entry.eid.length);
    const other = instances.match(bare) ?? instance;
    if (other !== instance) {
      yield `database[${index}].eid: overlaps a prefix of instance ${other}, and one [tun] cannot tell them apart; give each its links in [[tun.instances]]`;
    }
    instances.set(bare, instance);
  }
}
