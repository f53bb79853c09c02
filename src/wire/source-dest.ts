/** The Source/Dest Key LCAF as an EID (RFC 8060 section 4.8). */

import { Afi, type Eid, LCAF_INSTANCE_ID, Opaque, readEid } from "./afi.ts";
import { attempt, Reader, WireError } from "./bytes.ts";
import { Prefix } from "./prefix.ts";

const LCAF_SOURCE_DEST = 12;

export interface SourceDest {
  /** 0 if the key matches every source. */
  readonly sourceLength: number;
  readonly destination: Prefix;
}

/** An instance may stand around the key, or around each of its prefixes. */
export function sourceDestOf(eid: Eid): SourceDest | undefined {
  if (!(eid instanceof Opaque)) return undefined;
  const key = attempt(() => read(new Reader(eid.bytes)));
  return key instanceof WireError ? undefined : key;
}

/** The destination of a source/destination key; any other EID as it is. */
export function destinationOf(eid: Eid): Eid {
  return sourceDestOf(eid)?.destination ?? eid;
}

/** The prefix that `record` sends packets for. Its EID must be a prefix or such a key. */
export function destinationIn({ eid }: { readonly eid: Eid }): Prefix {
  return destinationOf(eid) as Prefix;
}

function read(reader: Reader): SourceDest | undefined {
  let type = lcafType(reader);
  const instance = type === LCAF_INSTANCE_ID ? reader.u32() : undefined;
  if (instance !== undefined) type = lcafType(reader);
  if (type !== LCAF_SOURCE_DEST) return undefined;
  reader.skip(2);
  const [sourceLength, length] = [reader.u8(), reader.u8()];
  readEid(reader, sourceLength);
  const inner = readEid(reader, length);
  if (!(inner instanceof Prefix)) return undefined;
  const destination = Prefix.of(inner, inner.wrapped ? inner.instance : instance ?? 0, length);
  destination.wrapped = inner.wrapped || instance !== undefined;
  return { sourceLength, destination };
}

/** Steps over the header of an LCAF. */
function lcafType(reader: Reader): number | undefined {
  if (reader.u16() !== Afi.lcaf) return undefined;
  reader.skip(2);
  const type = reader.u8();
  reader.skip(3);
  return type;
}
