/** The authentication fields of Map-Register, Map-Notify and Map-Solicit (RFC 9301 section 5.6). */

import { hmac } from "@noble/hashes/hmac.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { timingSafeEqual } from "node:crypto";
import { allocate, copyOf, type Reader, type Writer } from "./bytes.ts";

/** Algorithm IDs (section 12.5). */
export const Algorithm = { sha1: 1, sha256: 2 } as const;
export type AlgorithmName = keyof typeof Algorithm;

/** By Algorithm ID: the whole MAC, which deployed routers send, and the RFC's truncated one. */
const MAC_SIZES = new Map<number, readonly number[]>([[1, [20, 12]], [2, [32, 16]]]);

/** The Authentication Data follows the first word, the nonce and the key and length fields. */
const MAC_OFFSET = 16;

type Hmac = ReturnType<typeof hmac.create>;

export interface Authentication {
  readonly keyId: number;
  readonly algorithm: number;
  readonly mac: Uint8Array;
}

/** A pre-shared secret. It has no property that would show the secret in a log or in JSON. */
export class Key {
  readonly id: number;
  /** The algorithm to sign with. Received messages may use either. */
  readonly algorithm: number;
  readonly #secret: string;
  /** By Algorithm ID: an HMAC that has been given only the secret, and a copy to work in. */
  readonly #hmacs: [keyed: Hmac, work: Hmac][] = [];
  #fingerprint: string | undefined;

  constructor(secret: string, id = 0, algorithm: number = Algorithm.sha256) {
    this.#secret = secret;
    this.id = id;
    this.algorithm = algorithm;
  }

  /** A session signs each prefix alone, and Deno's own HMAC takes five times as long to set up. */
  mac(algorithm: number, message: Uint8Array): Uint8Array {
    const [keyed, work] = this.#hmacs[algorithm] ??= this.#prepare(algorithm);
    const mac = allocate(keyed.outputLen);
    keyed._cloneInto(work).update(message).digestInto(mac);
    return mac;
  }

  /** Equal for equal secrets. A fingerprint reveals no more than a signed message does. */
  fingerprint(): string {
    return this.#fingerprint ??= this.mac(Algorithm.sha256, new TextEncoder().encode("fingerprint"))
      .subarray(0, 8).toHex();
  }

  equals(other: Key): boolean {
    return this.#secret === other.#secret && this.id === other.id &&
      this.algorithm === other.algorithm;
  }

  /** Fields with a zeroed MAC, for a message that `sign` completes. */
  blank(algorithm = this.algorithm): Authentication {
    return { keyId: this.id, algorithm, mac: allocate(MAC_SIZES.get(algorithm)![0]) };
  }

  /** Fills in the MAC of a message that was encoded with `blank`. */
  sign(message: Uint8Array): Uint8Array {
    message.set(this.mac(message[MAC_OFFSET - 3], message), MAC_OFFSET);
    return message;
  }

  /** Checks a decoded message. The MAC may leave out its last `optionalTail` bytes. */
  verifies(message: Uint8Array, auth: Authentication, optionalTail = 0): boolean {
    const size = auth.mac.length;
    if (auth.keyId !== this.id || !MAC_SIZES.get(auth.algorithm)?.includes(size)) return false;
    const zeroed = copyOf(message).fill(0, MAC_OFFSET, MAC_OFFSET + size);
    const matches = (covered: Uint8Array): boolean =>
      timingSafeEqual(this.mac(auth.algorithm, covered).subarray(0, size), auth.mac);
    return matches(zeroed) || optionalTail > 0 && matches(zeroed.subarray(0, -optionalTail));
  }

  #prepare(algorithm: number): [Hmac, Hmac] {
    const hash = algorithm === Algorithm.sha1 ? sha1 : sha256;
    const keyed = hmac.create(hash, new TextEncoder().encode(this.#secret));
    return [keyed, keyed.clone()];
  }
}

export function readAuthentication(reader: Reader): Authentication {
  return { keyId: reader.u8(), algorithm: reader.u8(), mac: reader.take(reader.u16()) };
}

export function writeAuthentication(writer: Writer, auth: Authentication): void {
  writer.u8(auth.keyId).u8(auth.algorithm).u16(auth.mac.length).raw(auth.mac);
}
