/**
 * Bytes of which only some bits are known, and comparisons whose result may therefore be unknown.
 */

/** Undefined if the answer depends on unknown bits. */
export type Truth = boolean | undefined;

export function not(truth: Truth): Truth {
  return truth === undefined ? undefined : !truth;
}

export function both(a: Truth, b: Truth): Truth {
  return a === false || b === false ? false : a && b;
}

export class Bits {
  /** The bytes with every unknown bit clear, and with every unknown bit set. */
  readonly #low: Uint8Array;
  readonly #high: Uint8Array;

  private constructor(low: Uint8Array, high: Uint8Array) {
    this.#low = low;
    this.#high = high;
  }

  static unknown(length: number): Bits {
    return new Bits(new Uint8Array(length), new Uint8Array(length).fill(255));
  }

  static between(low: Uint8Array, high: Uint8Array): Bits {
    return new Bits(low, high);
  }

  /** Only the first `known` bits of `bytes` count. */
  static of(bytes: Uint8Array, known: number = 8 * bytes.length): Bits {
    const open = (index: number): number => 255 >> Math.min(8, Math.max(0, known - 8 * index));
    return new Bits(bytes.map((byte, i) => byte & ~open(i)), bytes.map((b, i) => b | open(i)));
  }

  get length(): number {
    return this.#low.length;
  }

  /** Bytes beyond the end are unknown. */
  slice(at: number, length: number): Bits {
    const cut = (bytes: Uint8Array): Uint8Array => bytes.subarray(at, at + length);
    return Bits.unknown(length).put(0, new Bits(cut(this.#low), cut(this.#high)));
  }

  put(at: number, bits: Bits): this {
    this.#low.set(bits.#low, at);
    this.#high.set(bits.#high, at);
    return this;
  }

  masked(mask: Uint8Array, xor: Uint8Array): Bits {
    const open = (i: number): number => (this.#low[i] ^ this.#high[i]) & mask[i];
    const low = this.#low.map((byte, i) => (byte & mask[i] ^ xor[i]) & ~open(i));
    return new Bits(low, low.map((byte, i) => byte | open(i)));
  }

  equals(value: Uint8Array): Truth {
    if (value.some((byte, i) => this.#low[i] & ~byte || byte & ~this.#high[i])) return false;
    return order(this.#low, this.#high) === 0 || undefined;
  }

  /** `atLeast` and `atMost` compare as big-endian numbers. */
  atLeast(value: Uint8Array): Truth {
    if (order(this.#high, value) < 0) return false;
    return order(this.#low, value) >= 0 || undefined;
  }

  atMost(value: Uint8Array): Truth {
    if (order(this.#low, value) > 0) return false;
    return order(this.#high, value) <= 0 || undefined;
  }
}

export function order(a: Uint8Array, b: Uint8Array): number {
  const at = a.findIndex((byte, i) => byte !== b[i]);
  return at < 0 ? 0 : a[at] - b[at];
}
