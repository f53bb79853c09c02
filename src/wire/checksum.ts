/** The Internet checksum (RFC 1071). Sums are 16 bits wide and not yet inverted. */

import { uint16At } from "./address.ts";

/** Folds a sum of up to 31 bits into 16. */
export function fold(sum: number): number {
  const once = (sum & 0xffff) + (sum >>> 16);
  return (once & 0xffff) + (once >>> 16);
}

/** The sum of a range of up to 64 KiB. For headers and messages; see `sumView` for payloads. */
export function sumBytes(bytes: Uint8Array, start: number, end: number): number {
  let sum = 0;
  let at = start;
  for (; at + 1 < end; at += 2) sum = sum + uint16At(bytes, at) | 0;
  return fold(at < end ? sum + (bytes[at] << 8) | 0 : sum);
}

/** The same sum as `sumBytes`, four bytes at a time. */
export function sumView(view: DataView, start: number, end: number): number {
  // `all` wraps around, but `all - (high << 16)` is exactly the sum of the low halves.
  let all = 0;
  let high = 0;
  let at = start;
  for (; at + 16 <= end; at += 16) {
    const a = view.getInt32(at, true);
    const b = view.getInt32(at + 4, true);
    const c = view.getInt32(at + 8, true);
    const d = view.getInt32(at + 12, true);
    all = all + a + b + c + d | 0;
    high = high + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16) | 0;
  }
  let sum = fold(all - (high << 16) | 0) + fold(high);
  for (; at + 1 < end; at += 2) sum += view.getUint16(at, true);
  if (at < end) sum += view.getUint8(at);
  const swapped = fold(sum);
  return (swapped & 255) << 8 | swapped >>> 8;
}

/** The sum of the pseudo-header for `length` bytes of `protocol` in the IP packet at `ip`. */
export function pseudoHeaderSum(
  bytes: Uint8Array,
  ip: number,
  protocol: number,
  length: number,
): number {
  const addresses = bytes[ip] >>> 4 === 4
    ? sumBytes(bytes, ip + 12, ip + 20)
    : sumBytes(bytes, ip + 8, ip + 40);
  return fold(addresses + protocol + length);
}

/** The value for a checksum field. Zero means "none" in UDP, so it is sent as its twin 0xffff. */
export function checksumField(sum: number): number {
  return ~fold(sum) & 0xffff || 0xffff;
}
