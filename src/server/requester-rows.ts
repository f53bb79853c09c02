/** An answer and its ITRs, in a hand-over and in a file. docs/protocol.md gives the layout. */

import type { Correspondent } from "../host/solicit.ts";
import { Address, type AddressKey } from "../wire/address.ts";
import { NO_ADDRESS, readAddress, readEid, writeAddress, writeEid } from "../wire/afi.ts";
import { type Reader, WireError, type Writer } from "../wire/bytes.ts";
import { Prefix } from "../wire/prefix.ts";

export interface Answered {
  readonly prefix: Prefix;
  digest: number;
  /** Never empty. */
  readonly itrs: Map<AddressKey, Correspondent>;
}

export function writeAnswered(writer: Writer, { prefix, digest, itrs }: Answered): void {
  writeEid(writer.u8(prefix.length), prefix);
  writer.u32(digest).u32(itrs.size);
  for (const { rloc, eid } of itrs.values()) {
    writeAddress(writer, rloc);
    writeEid(writer, eid ?? NO_ADDRESS);
  }
}

export function readAnswered(reader: Reader): Answered {
  const [prefix, digest] = [readEid(reader, reader.u8()), reader.u32() | 0];
  const itrs = new Map<AddressKey, Correspondent>();
  for (let count = reader.u32(); count > 0; count--) {
    const [rloc, eid] = [readAddress(reader), readEid(reader)];
    if (!(rloc instanceof Address)) throw new WireError("malformed", "an ITR has no address");
    itrs.set(rloc.key, { rloc, eid: eid instanceof Prefix ? eid : undefined });
  }
  if (!(prefix instanceof Prefix) || itrs.size === 0) {
    throw new WireError("malformed", "an answer has no prefix, or no ITR");
  }
  return { prefix, digest, itrs };
}
