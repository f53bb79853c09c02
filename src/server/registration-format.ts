/**
 * A registration in a file or a hand-over: its holder, then its record. A million of them have a few
 * holders, so each of those is encoded and decoded once.
 */

import { BoundedMap } from "../host/bounded-map.ts";
import { Address, int32At, mix } from "../wire/address.ts";
import { readAddress, skipAddress, writeAddress } from "../wire/afi.ts";
import { flag, Reader, WireError, Writer } from "../wire/bytes.ts";
import {
  IDENTITY_SIZE,
  readIdentity,
  writeIdentity,
  type XtrIdentity,
} from "../wire/map-register.ts";
import { FleetingRecord } from "../wire/packed-records.ts";
import { writeRecord } from "../wire/record.ts";
import type { Registry } from "./registry.ts";
import type { Registrant } from "./terms.ts";

/** Who has made a registration, and how. */
export interface Holder {
  readonly address: Address;
  readonly site: string;
  readonly identity?: XtrIdentity;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  /** Its session had ended. */
  readonly held: boolean;
  /** The registration came in its ETR's last round of Map-Registers. */
  readonly inRound: boolean;
}

interface Known {
  readonly bytes: Uint8Array;
  readonly holder: Holder;
}

const Flag = { proxyReply: 1, merge: 2, held: 4, identity: 8, inRound: 16 } as const;

/** Registrations that are this close together are one round of their ETR. */
const ROUND = 1000;

const MAX_HOLDERS = 16_384;

const encoded = new WeakMap<Registrant, Uint8Array>();
const passing = new FleetingRecord();

export function writeRegistration(writer: Writer, registry: Registry, row: number): void {
  const registrant = registry.registrantOf(row)!;
  let bytes = encoded.get(registrant);
  if (!bytes) encoded.set(registrant, bytes = encodeRegistrant(registrant));
  const inRound = registry.pinOf(row)?.inRound ??
    (registrant.heardAt ?? Infinity) - registry.heardAt(row) < ROUND;
  writer.u8(
    flag(registry.wantsProxyReply(row), Flag.proxyReply) | flag(registry.merges(row), Flag.merge) |
      flag(registry.isHeld(row), Flag.held) | flag(inRound, Flag.inRound) |
      flag(registrant.identity !== undefined, Flag.identity),
  ).raw(bytes);
  writeRecord(writer, registry.fill(passing, row));
}

export class RegistrationReader {
  /** Of the registration that was read last. */
  readonly record: FleetingRecord = new FleetingRecord();
  /** By the hash of their bytes. */
  readonly #holders = new BoundedMap<number, Known>(MAX_HOLDERS);
  #last: Known | undefined;

  read(reader: Reader): Holder {
    const holder = this.#readHolder(reader);
    if (!this.record.read(reader)) throw noAddress();
    return holder;
  }

  #readHolder(reader: Reader): Holder {
    const { bytes, at: start } = reader;
    if (!this.#last || !isAt(this.#last.bytes, bytes, start)) this.#last = this.#lookUp(reader);
    reader.at = start + this.#last.bytes.length;
    return this.#last.holder;
  }

  #lookUp(reader: Reader): Known {
    const { bytes, at: start } = reader;
    const flags = reader.u8();
    skipAddress(reader);
    reader.skip(reader.u32() + (flags & Flag.identity ? IDENTITY_SIZE : 0));
    let hash = 0;
    for (let at = start; at + 4 <= reader.at; at += 4) hash = mix(hash, int32At(bytes, at));
    let known = this.#holders.get(hash);
    if (!known || !isAt(known.bytes, bytes, start)) {
      const own = bytes.slice(start, reader.at);
      this.#holders.set(hash, known = { bytes: own, holder: decodeHolder(new Reader(own)) });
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

function decodeHolder(reader: Reader): Holder {
  const flags = reader.u8();
  const address = readAddress(reader);
  if (!(address instanceof Address)) throw noAddress();
  const site = new TextDecoder().decode(reader.take(reader.u32()));
  const identity = flags & Flag.identity ? readIdentity(reader) : undefined;
  const [proxyReply, merge, held, inRound] = [Flag.proxyReply, Flag.merge, Flag.held, Flag.inRound]
    .map((bit) => (flags & bit) !== 0);
  return { address, site, identity, proxyReply, merge, held, inRound };
}

function noAddress(): WireError {
  return new WireError("malformed", "a registration has no IP address");
}
