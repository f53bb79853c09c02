/**
 * How agents know each other, without sending another make of router anything that RFC 9301 does not
 * describe. The nonce of an agent's RLOC-probe ends in a checksum, which means nothing to others. Only
 * the reply to such a probe has the agent bit, which the RFC has as reserved.
 */

import { crc32 } from "node:zlib";
import { Writer } from "./bytes.ts";

const CHECKSUM_MASK = 0xffffn;

/** `nonce`, with the first 16 bits of the CRC-32 of its first six bytes as its last two. */
export function asAgentNonce(nonce: bigint): bigint {
  const checksum = crc32(new Writer().u64(nonce).finish().subarray(0, 6)) >>> 16;
  return nonce & ~CHECKSUM_MASK | BigInt(checksum);
}

export function isAgentNonce(nonce: bigint): boolean {
  return asAgentNonce(nonce) === nonce;
}
