/** What all files in `state_dir` share: a header, a checksum, and work in slices. */

import { crc32 } from "node:zlib";
import type { Counter } from "../host/stats.ts";
import { Reader, sameBytes, WireError, Writer } from "../wire/bytes.ts";

const HEADER = 20;
const TRAILER = 8;

/** Entries in one step of a long job: a millisecond of work, even before the code is optimized. */
export const SLICE = 128;

export interface Format {
  /** Eight ASCII characters. */
  readonly magic: string;
  readonly version: number;
}

/** A file that has been checked. */
export interface Snapshot {
  /** Milliseconds since 1970. */
  readonly savedAt: number;
  readonly count: number;
  readonly records: Uint8Array;
}

/** A table that outlives the process. */
export interface StateFile {
  readonly name: string;
  readonly format: Format;
  /** What its entries are called in the log. */
  readonly holds: string;
  /** The agent may answer nothing before the whole file is loaded. */
  readonly loadsAtOnce: boolean;
  /** The entries have lifetimes, so they are useless or stale if the wall clock has jumped. */
  readonly ages: boolean;
  /** The longest time between two saves, whatever the config says. */
  readonly longestInterval: number;
  /** The counter of its saves. */
  readonly counter: Counter;
  /** Changes when there is something new to save. */
  revision(): number;
  /** The file in pieces, some of them empty. The table may change between two pieces. */
  encode(wallTime: number): Generator<Uint8Array, void>;
  /**
   * Loads a slice for each step, and yields how many entries so far are of use. Without `elapsed`,
   * the file's age is unknown.
   */
  restore(snapshot: Snapshot, elapsed?: number): Generator<number, void>;
}

/** Writes a file in pieces. An undefined entry is skipped, but counts towards the slice. */
export function* encodeFile<T>(
  { magic, version }: Format,
  wallTime: number,
  entries: Iterable<T | undefined>,
  write: (writer: Writer, entry: T) => void,
): Generator<Uint8Array, void> {
  let checksum = 0;
  let count = 0;
  let steps = 0;
  let writer = new Writer().raw(new TextEncoder().encode(magic)).u32(version)
    .u64(BigInt(Math.floor(wallTime)));
  for (const entry of entries) {
    if (entry !== undefined) {
      write(writer, entry);
      count++;
    }
    if (++steps % SLICE !== 0) continue;
    const piece = writer.finish();
    checksum = crc32(piece, checksum);
    yield piece;
    writer = new Writer();
  }
  const last = writer.u32(count).finish();
  yield new Writer().raw(last).u32(crc32(last, checksum)).finish();
}

/**
 * Loads a file in slices, as `StateFile.restore` must. `load` reads one entry, and returns whether
 * the entry was kept. `finish` is called after the last entry.
 */
export function* decodeFile(
  { records }: Snapshot,
  load: (reader: Reader) => boolean,
  finish?: () => void,
): Generator<number, void> {
  const reader = new Reader(records);
  let kept = 0;
  for (let count = 1; reader.remaining > 0; count++) {
    if (load(reader)) kept++;
    if (count % SLICE === 0) yield kept;
  }
  finish?.();
  yield kept;
}

/** Checks the first bytes of a file as `openFile` does. Returns its date. */
export function openHeader({ magic, version }: Format, bytes: Uint8Array): number {
  if (bytes.length < HEADER + TRAILER) throw new WireError("truncated", "it is cut short");
  const header = new Reader(bytes);
  if (!sameBytes(header.take(magic.length), new TextEncoder().encode(magic))) {
    throw new WireError("malformed", "it is not a snapshot");
  }
  const found = header.u32();
  if (found !== version) {
    throw new WireError("malformed", `it has format ${found}, and this release reads ${version}`);
  }
  return Number(header.u64());
}

/** Checks the whole file. Throws a `WireError` that says what is wrong with it. */
export function openFile(format: Format, bytes: Uint8Array): Snapshot {
  const savedAt = openHeader(format, bytes);
  const trailer = new Reader(bytes, bytes.length - TRAILER);
  const count = trailer.u32();
  if (trailer.u32() !== crc32(bytes.subarray(0, -4))) {
    throw new WireError("malformed", "its checksum is wrong, so it is torn or corrupt");
  }
  return { savedAt, count, records: bytes.subarray(HEADER, -TRAILER) };
}
