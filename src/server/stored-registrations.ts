/**
 * The registrations in their state file and in a hand-over. docs/protocol.md gives the file's layout.
 *
 * Both formats write a registration as its origin, which is the ETR and its flags, and then its
 * record. A row of the hand-over has all registrations of one prefix, each followed by its lease. A
 * million registrations have few origins, so each origin is encoded and decoded once.
 *
 * All numbers here are frozen: later releases must read what this one writes.
 */

import { BoundedMap } from "../host/bounded-map.ts";
import type { Clock } from "../host/clock.ts";
import type { Host } from "../host/host.ts";
import { NONE } from "../table/columns.ts";
import type { Primary, Replica } from "../table/replication.ts";
import { decodeFile, encodeFile, type Snapshot, type StateFile } from "../table/state-file.ts";
import { type StoredTable, storedTable } from "../table/stored-table.ts";
import { Address, int32At, mix } from "../wire/address.ts";
import { readAddress, skipAddress, writeAddress } from "../wire/afi.ts";
import { flag, Reader, WireError, Writer } from "../wire/bytes.ts";
import { IDENTITY_SIZE, readIdentity, writeIdentity } from "../wire/map-register.ts";
import { FleetingRecord } from "../wire/packed-records.ts";
import { MINUTE, writeRecord } from "../wire/record.ts";
import { recheck } from "./admission.ts";
import type { Registrar } from "./registrar.ts";
import {
  awaitReplacement,
  type Lease,
  type Origin,
  type Registrant,
  STATIC,
} from "./registration.ts";
import type { Registry } from "./registry.ts";
import type { RestoredRegistrations } from "./restored-registrations.ts";
import type { Configured } from "./settings.ts";

const FORMAT = { magic: "ITRREGIS", version: 1 };

const Flag = { proxyReply: 1, merge: 2, disconnected: 4, identity: 8, inRound: 16 } as const;

/** How a hand-over writes the kind of lease. "time" is a registration over UDP, which has none. */
const LeaseCode = { time: 0, session: 1, disconnected: 2, restored: 3, copy: 4 } as const;

/** The file is written at least this often, so that its age tells how long the Map-Server was down. */
const REWRITE_INTERVAL = 10 * MINUTE;

/** In minutes. After a longer outage, no registration is restored whatever its TTL. */
const LONGEST_OUTAGE = 1440;

/** Registrations that are this close together are one round of their ETR. */
const ROUND = 1000;

const MAX_ORIGINS = 16_384;

interface Server extends Configured {
  readonly registry: Registry;
  readonly registrar: Registrar;
  readonly restored: RestoredRegistrations;
}

export function storedRegistrations(host: Host, server: Server): StoredTable {
  return storedTable(registryFile(host.clock, server), {
    primary: registryPrimary(server.registry),
    replica: (newConfig) => new RegistryReplica(host, server, newConfig),
  });
}

function registryFile(clock: Clock, server: Server): StateFile {
  const { registry, restored } = server;
  return {
    name: "registrations.snapshot",
    format: FORMAT,
    holds: "registrations",
    loadsAtOnce: true,
    ages: false,
    longestInterval: 1000,
    counter: "registration_snapshots_written",
    revision: () =>
      registry.revision && registry.revision + Math.floor(clock.now() / REWRITE_INTERVAL),
    encode: (wallTime) =>
      encodeFile(
        FORMAT,
        wallTime,
        rowsOf(registry),
        (writer, row) => writeRegistration(writer, registry, row),
      ),
    restore: (snapshot, elapsed = 0) =>
      restore(restored, snapshot, elapsed - REWRITE_INTERVAL - server.settings.timeout),
  };
}

/** A prefix's rows go oldest first, so that the latest move stands again after a load. */
function* rowsOf(registry: Registry): Generator<number | undefined> {
  const { table } = registry;
  const ifOwn = (row: number): number | undefined =>
    registry.registrantOf(row)?.address && !registry.isCopy(row) ? row : undefined;
  for (const slot of table.slots()) {
    if (!registry.isShared(slot)) {
      yield ifOwn(registry.firstRow(slot));
      continue;
    }
    const prefix = table.prefixOf(slot);
    for (const row of registry.rowsOf(slot).reverse()) {
      // The row may have been removed since the last slice.
      yield table.find(prefix) === registry.slotOf(row) ? ifOwn(row) : undefined;
    }
  }
}

/**
 * No ETR could refresh while the Map-Server was down, so each timeout starts again. `overdue` is
 * how long ago the registrations would have timed out. A registration is left out if that exceeds
 * its TTL, after which no ITR would trust it either.
 */
function restore(
  restored: RestoredRegistrations,
  snapshot: Snapshot,
  overdue: number,
): Generator<number, void> {
  const registration = new RegistrationReader();
  return decodeFile(snapshot, (reader) => {
    const [origin, { record }] = [registration.read(reader), registration];
    const outdated = overdue > Math.min(record.ttl, LONGEST_OUTAGE) * MINUTE;
    return !outdated && restored.restore(origin, record);
  });
}

function registryPrimary(registry: Registry): Primary {
  const leaseCodeOf = (row: number): number => {
    if (!registry.leaseOf(row)) return LeaseCode.time;
    if (registry.isRestored(row)) return registry.isCopy(row) ? LeaseCode.copy : LeaseCode.restored;
    return registry.isDisconnected(row) ? LeaseCode.disconnected : LeaseCode.session;
  };
  return {
    name: "registry",
    table: registry.table,
    write(writer, slot): void {
      // Oldest first, so that the latest claim stands again.
      const rows = registered(registry, slot).reverse();
      writer.u8(rows.length);
      for (const row of rows) {
        writeRegistration(writer, registry, row);
        writer.u8(leaseCodeOf(row)).f64(registry.expiryOf(row)).f64(registry.heardAt(row))
          .u32(registry.periodOf(row));
      }
    },
  };
}

class RegistryReplica implements Replica {
  readonly #host: Host;
  readonly #server: Server;
  readonly #checks: boolean;
  /** One lease stands for all sessions of the predecessor. */
  readonly #sessions: Lease = { state: "replaced", until: Infinity };
  readonly #registration = new RegistrationReader();

  /** With `checks`, registrations that the present sites do not allow are left out. */
  constructor(host: Host, server: Server, checks: boolean) {
    this.#host = host;
    this.#server = server;
    this.#checks = checks;
  }

  read(reader: Reader, shift: number): number {
    const { registry, registrar, restored, settings } = this.#server;
    let slot = NONE;
    for (let count = reader.u8(), first = true; count > 0; count--, first = false) {
      const { address, site, identity, proxyReply, merge, inRound } = this.#registration.read(
        reader,
      );
      const { record } = this.#registration;
      const [kind, until] = [reader.u8(), reader.f64() + shift];
      const [heardAt, period] = [reader.f64() + shift, reader.u32()];
      if (first) this.remove(registry.table.find(record.eid));
      if (this.#checks && "why" in recheck(settings, record, site)) continue;
      const registrant = kind === LeaseCode.copy
        ? restored.siblingAt(address, site)
        : registrar.admission.registrantFor({ name: site }, identity, address);
      const lease = this.#leaseFor(kind, until, inRound);
      if (!registry.put(record, { registrant, proxyReply, merge, lease })) continue;
      const row = registry.find(record.eid, registrant);
      registry.markHeard(row, heardAt, period);
      slot = registry.slotOf(row);
    }
    return slot;
  }

  remove(slot: number): void {
    const { registry } = this.#server;
    if (slot === NONE || !registry.table.has(slot)) return;
    for (const row of registered(registry, slot)) registry.remove(row);
  }

  /** The sessions have ended with the predecessor, through no fault of their ETRs. */
  settle(): void {
    awaitReplacement(this.#host.clock, this.#server, this.#sessions);
  }

  #leaseFor(kind: number, until: number, inRound: boolean): number | Lease {
    if (kind === LeaseCode.time) return until;
    if (kind === LeaseCode.session) return this.#sessions;
    if (kind === LeaseCode.disconnected) return { state: "disconnected", until };
    return {
      state: inRound && kind === LeaseCode.restored ? "restored-in-round" : "restored",
      until,
    };
  }
}

/** The rows of `slot` apart from a static mapping, which the successor has from its own config. */
function registered(registry: Registry, slot: number): number[] {
  return registry.rowsOf(slot).filter((row) => registry.registrantOf(row) !== STATIC);
}

interface Known {
  readonly bytes: Uint8Array;
  readonly origin: Origin;
}

const encoded = new WeakMap<Registrant, Uint8Array>();
const scratchRecord = new FleetingRecord();

function writeRegistration(writer: Writer, registry: Registry, row: number): void {
  const registrant = registry.registrantOf(row)!;
  let bytes = encoded.get(registrant);
  if (!bytes) encoded.set(registrant, bytes = encodeRegistrant(registrant));
  const inRound = registry.isRestored(row)
    ? registry.leaseOf(row)!.state === "restored-in-round"
    : (registrant.heardAt ?? Infinity) - registry.heardAt(row) < ROUND;
  writer.u8(
    flag(registry.wantsProxyReply(row), Flag.proxyReply) | flag(registry.merges(row), Flag.merge) |
      flag(registry.isDisconnected(row), Flag.disconnected) | flag(inRound, Flag.inRound) |
      flag(registrant.identity !== undefined, Flag.identity),
  ).raw(bytes);
  writeRecord(writer, registry.fill(scratchRecord, row));
}

class RegistrationReader {
  /** Of the registration that was read last. */
  readonly record: FleetingRecord = new FleetingRecord();
  /** By the hash of their bytes. */
  readonly #origins = new BoundedMap<number, Known>(MAX_ORIGINS);
  #last: Known | undefined;

  read(reader: Reader): Origin {
    const origin = this.#readOrigin(reader);
    if (!this.record.read(reader)) throw noAddress();
    return origin;
  }

  #readOrigin(reader: Reader): Origin {
    const { bytes, at: start } = reader;
    if (!this.#last || !isAt(this.#last.bytes, bytes, start)) this.#last = this.#lookUp(reader);
    reader.at = start + this.#last.bytes.length;
    return this.#last.origin;
  }

  #lookUp(reader: Reader): Known {
    const { bytes, at: start } = reader;
    const flags = reader.u8();
    skipAddress(reader);
    reader.skip(reader.u32() + (flags & Flag.identity ? IDENTITY_SIZE : 0));
    let hash = 0;
    for (let at = start; at + 4 <= reader.at; at += 4) hash = mix(hash, int32At(bytes, at));
    let known = this.#origins.get(hash);
    if (!known || !isAt(known.bytes, bytes, start)) {
      const own = bytes.slice(start, reader.at);
      this.#origins.set(hash, known = { bytes: own, origin: decodeOrigin(new Reader(own)) });
    }
    return known;
  }
}

function isAt(part: Uint8Array, bytes: Uint8Array, start: number): boolean {
  for (let i = 0; i < part.length; i++) if (part[i] !== bytes[start + i]) return false;
  return true;
}

function encodeRegistrant({ address, site, identity }: Registrant): Uint8Array {
  const writer = new Writer();
  const name = new TextEncoder().encode(site);
  writeAddress(writer, address!);
  writer.u32(name.length).raw(name);
  if (identity) writeIdentity(writer, identity);
  return writer.finish().slice();
}

function decodeOrigin(reader: Reader): Origin {
  const flags = reader.u8();
  const address = readAddress(reader);
  if (!(address instanceof Address)) throw noAddress();
  const site = new TextDecoder().decode(reader.take(reader.u32()));
  const identity = flags & Flag.identity ? readIdentity(reader) : undefined;
  const [proxyReply, merge, disconnected, inRound] = [
    Flag.proxyReply,
    Flag.merge,
    Flag.disconnected,
    Flag.inRound,
  ]
    .map((bit) => (flags & bit) !== 0);
  return { address, site, identity, proxyReply, merge, disconnected, inRound };
}

function noAddress(): WireError {
  return new WireError("malformed", "a registration has no IP address");
}
