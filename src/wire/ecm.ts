/** The Encapsulated Control Message around a Map-Request (RFC 9301 section 5.8). */

import { Address, ofFamily, uint16At } from "./address.ts";
import { Reader, WireError, Writer } from "./bytes.ts";
import { buildUdpPacket, headerLength, packetLength, Protocol, protocolAt } from "./ip.ts";
import { decodeMapRequest, encodeMapRequest, type MapRequest } from "./map-request.ts";
import { Prefix } from "./prefix.ts";
import { CONTROL_PORT, MessageType } from "./types.ts";

export interface Ecm {
  /** Absent when the S bit is set: the LISP-SEC data before it is not ours to read. */
  readonly request?: MapRequest;
  /** The inner source port, where the Map-Reply goes. */
  readonly replyPort: number;
  /** D: the sender wants a Map-Referral. */
  readonly ddt: boolean;
}

const SECURITY_BIT = 1 << 27;
const DDT_BIT = 1 << 26;

/** Bytes around the Map-Request, at most: the ECM word and inner IPv6 and UDP headers. */
export const ECM_OVERHEAD = 52;

/** Wraps `request` in an inner header addressed to its first EID. */
export function encodeEcm(request: MapRequest, replyPort: number): Uint8Array {
  const rlocs = request.itrRlocs.filter((rloc) => rloc instanceof Address);
  const [eid] = request.eids;
  const destination = eid instanceof Prefix ? eid : rlocs[0];
  const { family } = destination;
  const source = request.sourceEid instanceof Prefix && request.sourceEid.family === family
    ? request.sourceEid
    : ofFamily(rlocs, family) ?? Address.of(family, 0);
  const message = encodeMapRequest(request);
  const inner = buildUdpPacket(source, replyPort, destination, CONTROL_PORT, message);
  return new Writer().u32(MessageType.ecm << 28).raw(inner).finish();
}

export function decodeEcm(bytes: Uint8Array): Ecm {
  const word = new Reader(bytes).u32();
  const ddt = (word & DDT_BIT) !== 0;
  if (word & SECURITY_BIT) return { request: undefined, replyPort: 0, ddt };
  const end = 4 + packetLength(bytes, 4, bytes.length);
  const udp = 4 + headerLength(bytes, 4);
  if (end === 4 || end < udp + 8 || protocolAt(bytes, 4) !== Protocol.udp) {
    throw new WireError("malformed", "ECM does not hold a whole UDP packet");
  }
  const request = decodeMapRequest(end === bytes.length ? bytes : bytes.subarray(0, end), udp + 8);
  return { request, replyPort: uint16At(bytes, udp), ddt };
}
