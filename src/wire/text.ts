/** Addresses and prefixes as people write them, and text from the wire made safe to print. */

import { Address6 } from "ip-address";
import { Address, type AddressBits, addressWidth } from "./address.ts";
import { Prefix } from "./prefix.ts";

/** Text that is not what it should be. The message quotes it and says what is expected. */
export class TextError extends Error {}

/** Parses an IPv4 or IPv6 address in any standard spelling. */
export function parseAddress(input: string): Address {
  const text = input.trim();
  const word = dottedQuad(text);
  if (word !== undefined) return Address.of(4, word);
  if (/^[\d.]+$/.test(text) && /(^|\.)0\d/.test(text)) {
    throw new TextError(`${quote(input)} has a leading zero, which could mean octal; remove it`);
  }
  if (/^[\da-f:.]+$/i.test(text) && Address6.isValid(text)) {
    const bits = new Address6(text).bigInt();
    const word = (shift: bigint): number => Number(BigInt.asIntN(32, bits >> shift));
    return Address.of(6, word(96n), word(64n), word(32n), word(0n));
  }
  throw new TextError(`${quote(input)} is not an IP address such as 192.0.2.1 or 2001:db8::1`);
}

/** The IPv4 address that `text` is. A config can hold millions, so this uses no pattern. */
function dottedQuad(text: string): number | undefined {
  let [word, octet, dots] = [0, -1, 0];
  for (let at = 0; at < text.length; at++) {
    const digit = text.charCodeAt(at) - 48;
    if (text[at] === "." && octet >= 0) {
      word = word << 8 | octet;
      octet = -1;
      dots++;
    } else if (digit < 0 || digit > 9 || octet === 0) return undefined;
    else octet = Math.max(octet, 0) * 10 + digit;
    if (octet > 255) return undefined;
  }
  return dots === 3 && octet >= 0 ? word << 8 | octet : undefined;
}

/** Parses `[instance]address/length`. Without a length, the prefix is the address alone. */
export function parsePrefix(input: string, defaultInstance = 0): Prefix {
  const parts = /^(?:\[\s*(\d{1,10})\s*\])?([^/[\]]+)(?:\/\s*(\d{1,3}))?$/.exec(input.trim());
  if (!parts) {
    throw new TextError(`${quote(input)} is not a prefix such as 198.51.100.0/24 or 2001:db8::/32`);
  }
  const instance = parts[1] === undefined ? defaultInstance : Number(parts[1]);
  if (instance > 0xffffffff) {
    throw new TextError(`${quote(input)} has an instance ID above 4294967295`);
  }
  const w0 = dottedQuad(parts[2]);
  const address: AddressBits = w0 === undefined
    ? parseAddress(parts[2])
    : { family: 4, w0, w1: 0, w2: 0, w3: 0 };
  const width = addressWidth(address.family);
  const length = parts[3] === undefined ? width : Number(parts[3]);
  if (length > width) throw new TextError(`${quote(input)} has a mask length above ${width}`);
  const prefix = Prefix.of(address, instance, length);
  if (
    prefix.w0 !== address.w0 || prefix.w1 !== address.w1 || prefix.w2 !== address.w2 ||
    prefix.w3 !== address.w3
  ) {
    throw new TextError(`${quote(input)} has host bits set; did you mean ${prefix}?`);
  }
  return prefix;
}

/** Replaces control, format and line-separator characters by escapes, for terminals and logs. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu,
    (character) => `\\u{${character.codePointAt(0)!.toString(16)}}`,
  );
}

/** `text` in double quotes, safe to print. */
export function quote(text: string): string {
  return `"${printable(text)}"`;
}

export function toHex(bytes: Uint8Array): string {
  return bytes.toHex();
}

/** Such as "192.0.2.1:4342" or "[2001:db8::1]:4342". */
export function endpoint(address: Address | string, port: number): string {
  return `${address}`.includes(":") ? `[${address}]:${port}` : `${address}:${port}`;
}
