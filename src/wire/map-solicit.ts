/** Map-Solicit-Request and Map-Solicit-Reply (ITR failure draft, sections 3 and 4). */

import { Address } from "./address.ts";
import { type Authentication, readAuthentication, writeAuthentication } from "./auth.ts";
import { flag, Reader, WireError, Writer } from "./bytes.ts";
import { MessageType } from "./types.ts";

/** Map-Solicit's sub-type under the Shared Extension Message type. */
const SOLICIT_SUBTYPE = 1026;

export const PROTOCOL_TCP = 6;

/** Where an ITR takes state synchronisation messages. */
export interface SyncEndpoint {
  readonly address: Address;
  readonly port: number;
  readonly protocol: number;
}

export interface MapSolicit {
  /** The type code; 15 selects the form with a sub-type. */
  readonly type: number;
  /** R */
  readonly reply: boolean;
  /** D */
  readonly ready: boolean;
  readonly nonce: bigint;
  readonly auth: Authentication;
  /** Present when S is set. */
  readonly sync?: SyncEndpoint;
  /** The sender's ITR-PEER-LIST; replies only. */
  readonly peers: readonly Address[];
}

const Bit = { reply: 4, sync: 2, ready: 1 } as const;

/** Where R, S and D end in the first word. */
function flagShift(type: number): number {
  return type === MessageType.sharedExtension ? 13 : 25;
}

export function encodeMapSolicit(message: MapSolicit): Uint8Array {
  const { type, sync } = message;
  const bits = flag(message.reply, Bit.reply) | flag(sync !== undefined, Bit.sync) |
    flag(message.ready, Bit.ready);
  const subtype = flag(type === MessageType.sharedExtension, SOLICIT_SUBTYPE << 16);
  const writer = new Writer().u32(type << 28 | subtype | bits << flagShift(type))
    .u64(message.nonce);
  writeAuthentication(writer, message.auth);
  if (sync) writeMapped(writer, sync.address).u16(sync.port).u8(sync.protocol);
  else writer.zeros(19);
  writer.u8(message.peers.length);
  for (const peer of message.peers) writeMapped(writer, peer);
  return writer.finish();
}

export function decodeMapSolicit(bytes: Uint8Array): MapSolicit {
  const reader = new Reader(bytes);
  const word = reader.u32();
  const type = word >>> 28;
  if (type === MessageType.sharedExtension && (word >>> 16 & 0xfff) !== SOLICIT_SUBTYPE) {
    throw new WireError("malformed", `sub-type ${word >>> 16 & 0xfff} is not Map-Solicit`);
  }
  const bits = word >>> flagShift(type);
  const reply = (bits & Bit.reply) !== 0;
  const nonce = reader.u64();
  const auth = readAuthentication(reader);
  const sync = { address: readMapped(reader), port: reader.u16(), protocol: reader.u8() };
  const count = reader.u8();
  return {
    type,
    reply,
    ready: (bits & Bit.ready) !== 0,
    nonce,
    auth,
    sync: bits & Bit.sync ? sync : undefined,
    peers: reply ? Array.from({ length: count }, () => readMapped(reader)) : [],
  };
}

function writeMapped(writer: Writer, address: Address): Writer {
  if (address.family === 4) writer.zeros(10).u16(0xffff);
  return writer.address(address);
}

function readMapped(reader: Reader): Address {
  const address = Address.read(6, reader.bytes, reader.skip(16));
  return (address.w0 | address.w1) === 0 && address.w2 === 0xffff
    ? Address.of(4, address.w3)
    : address;
}
