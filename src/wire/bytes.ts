/**
 * Reading and writing bytes, on which all of this folder is built.
 *
 * Each other file has one address type or one message, with a function that encodes it and one that
 * decodes it. A decoder checks every length, and throws a `WireError` for what it cannot read.
 * Nothing here has state or policy, and what is not understood is kept as bytes, so that it can be
 * passed on.
 */

import { type AddressBits, int32At, putAddress, putInt32, putUint16, uint16At } from "./address.ts";

export type WireFault = "truncated" | "malformed" | "unknown_afi";

/** The only error that a decoder throws. */
export class WireError extends Error {
  readonly fault: WireFault;

  constructor(fault: WireFault, message: string) {
    super(message);
    this.fault = fault;
  }
}

/** Runs a decoder and returns its `WireError` instead of throwing it. */
export function attempt<T>(decode: () => T): T | WireError {
  try {
    return decode();
  } catch (error) {
    if (error instanceof WireError) return error;
    throw error;
  }
}

export const NO_BYTES: Uint8Array = new Uint8Array(0);

export class Reader {
  readonly bytes: Uint8Array;
  at: number;

  constructor(bytes: Uint8Array, at = 0) {
    this.bytes = bytes;
    this.at = at;
  }

  get remaining(): number {
    return this.bytes.length - this.at;
  }

  /** Steps over `count` bytes and returns where they start. */
  skip(count: number): number {
    const start = this.at;
    if (start + count > this.bytes.length) {
      throw new WireError("truncated", `message ends inside the field at byte ${start}`);
    }
    this.at = start + count;
    return start;
  }

  u8(): number {
    return this.bytes[this.skip(1)];
  }

  u16(): number {
    return uint16At(this.bytes, this.skip(2));
  }

  u32(): number {
    return int32At(this.bytes, this.skip(4)) >>> 0;
  }

  u64(): bigint {
    return this.#wide().getBigUint64(0);
  }

  f64(): number {
    return this.#wide().getFloat64(0);
  }

  #wide(): DataView {
    const start = this.skip(8);
    for (let i = 0; i < 8; i++) wideBytes[i] = this.bytes[start + i];
    return wide;
  }

  /** The next `count` bytes, copied, since receive buffers are reused. */
  take(count: number): Uint8Array {
    return this.since(this.skip(count));
  }

  /** A copy of the bytes read since offset `start`. */
  since(start: number): Uint8Array {
    return copyOf(this.bytes, start, this.at);
  }
}

const wideBytes = new Uint8Array(8);
const wide = new DataView(wideBytes.buffer);

/** Up to this size a loop beats the call into the engine. */
const SHORT_COPY = 64;

/**
 * In Deno every new buffer is a call to malloc, which costs more than decoding a record. So small
 * copies share one buffer. That buffer is small too, since a single copy in use keeps all of it
 * alive.
 */
const POOL_SIZE = 2048;
const MAX_POOLED = 256;
let pool = new ArrayBuffer(0);
let poolUsed = 0;

/** Zeroed bytes. */
export function allocate(length: number): Uint8Array {
  if (length > MAX_POOLED) return new Uint8Array(length);
  if (poolUsed + length > pool.byteLength) [pool, poolUsed] = [new ArrayBuffer(POOL_SIZE), 0];
  poolUsed += length;
  return new Uint8Array(pool, poolUsed - length, length);
}

/** A copy of a range. Unlike `slice`, it also copies when `bytes` is a Node `Buffer`. */
export function copyOf(bytes: Uint8Array, start = 0, end = bytes.length): Uint8Array {
  const copy = allocate(end - start);
  if (copy.length > SHORT_COPY) copy.set(bytes.subarray(start, end));
  else for (let i = 0; i < copy.length; i++) copy[i] = bytes[start + i];
  return copy;
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}

export function concat(a: Uint8Array, b: Uint8Array): Uint8Array {
  return concatAll([a, b]);
}

export function concatAll(parts: readonly Uint8Array[]): Uint8Array {
  const bytes = new Uint8Array(parts.reduce((sum, { length }) => sum + length, 0));
  let at = 0;
  for (const part of parts) {
    bytes.set(part, at);
    at += part.length;
  }
  return bytes;
}

/** The buffer of the last finished writer, which the next one borrows. */
let spare: Uint8Array | undefined;

export class Writer {
  bytes: Uint8Array;
  length = 0;

  constructor() {
    this.bytes = spare ?? new Uint8Array(2048);
    spare = undefined;
  }

  /** Makes room for `count` bytes and returns where they start. May replace `bytes`. */
  #claim(count: number): number {
    const start = this.length;
    this.length += count;
    if (this.length > this.bytes.length) {
      const larger = new Uint8Array(this.length * 2);
      larger.set(this.bytes);
      this.bytes = larger;
    }
    return start;
  }

  u8(value: number): this {
    const at = this.#claim(1);
    this.bytes[at] = value;
    return this;
  }

  u16(value: number): this {
    const at = this.#claim(2);
    putUint16(this.bytes, at, value);
    return this;
  }

  u32(value: number): this {
    const at = this.#claim(4);
    putInt32(this.bytes, at, value);
    return this;
  }

  u64(value: bigint): this {
    wide.setBigUint64(0, value);
    return this.raw(wideBytes);
  }

  f64(value: number): this {
    wide.setFloat64(0, value);
    return this.raw(wideBytes);
  }

  address(address: AddressBits): this {
    const at = this.#claim(address.family === 4 ? 4 : 16);
    putAddress(this.bytes, at, address);
    return this;
  }

  raw(bytes: Uint8Array): this {
    const at = this.#claim(bytes.length);
    if (bytes.length > SHORT_COPY) this.bytes.set(bytes, at);
    else for (let i = 0; i < bytes.length; i++) this.bytes[at + i] = bytes[i];
    return this;
  }

  zeros(count: number): this {
    const at = this.#claim(count);
    this.bytes.fill(0, at, this.length);
    return this;
  }

  /** The bytes written. The writer must not be used again. */
  finish(): Uint8Array {
    spare = this.bytes;
    return copyOf(this.bytes, 0, this.length);
  }

  /** Like `finish`, without a copy: the bytes are valid only while `use` runs. */
  lend<T>(use: (bytes: Uint8Array) => T): T {
    const result = use(this.bytes.subarray(0, this.length));
    spare = this.bytes;
    return result;
  }
}

/** `mask` if `set`, else 0. */
export function flag(set: boolean | undefined, mask: number): number {
  return set ? mask : 0;
}

/** The name under which `codes` lists `code`, for messages. */
export function nameOf(codes: Readonly<Record<string, number>>, code: number): string {
  return Object.keys(codes).find((name) => codes[name] === code) ?? `code ${code}`;
}
