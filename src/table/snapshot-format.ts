/** The map-cache as a file. docs/operations.md gives the layout. */

import { crc32 } from "node:zlib";
import { Reader, sameBytes, WireError, Writer } from "../wire/bytes.ts";
import { isMapping, type Mapping, readRecord, writeRecord } from "../wire/record.ts";
import { CacheImport } from "./cache-import.ts";
import { NONE } from "./columns.ts";
import { type MapCache, Mark, Origin } from "./map-cache.ts";
import { TableExport } from "./table-export.ts";

const SNAPSHOT_VERSION = 1;
const MAGIC = new TextEncoder().encode("ITRCACHE");
const HEADER = 20;
const TRAILER = 8;
const MAX_SECONDS = 0x7fffffff;
/** Entries between two turns of the packet path: about a millisecond of work. */
const SLICE = 1024;

export interface Snapshot {
  /** Milliseconds since 1970. */
  readonly savedAt: number;
  readonly count: number;
  readonly records: Uint8Array;
}

/** The file in pieces, some of them empty. The cache may change between two pieces. */
export function* encodeSnapshot(cache: MapCache, wallTime: number): Generator<Uint8Array, void> {
  const now = cache.now();
  const recordAt = (slot: number): Mapping => {
    const seconds = Math.floor((cache.expiryOf(slot) - now) / 1000);
    // A TTL of 0 would delete.
    return cache.recordWithTtl(slot, Math.min(seconds, MAX_SECONDS) || -1);
  };
  const source = new TableExport({
    table: cache.table,
    recordAt,
    usesOf: (slot) => cache.usesOf(slot),
  });
  let checksum = 0;
  let count = 0;
  let steps = 0;
  let writer = new Writer().raw(MAGIC).u32(SNAPSHOT_VERSION).u64(BigInt(Math.floor(wallTime)));
  try {
    for (const record of source.select()) {
      if (record) {
        writeRecord(writer, record);
        count++;
      }
      if (++steps % SLICE !== 0) continue;
      const piece = writer.finish();
      checksum = crc32(piece, checksum);
      yield piece;
      writer = new Writer();
    }
  } finally {
    source.close();
  }
  const last = writer.u32(count).finish();
  yield new Writer().raw(last).u32(crc32(last, checksum)).finish();
}

/** Checks the whole file. Throws a `WireError` that says what is wrong with it. */
export function openSnapshot(bytes: Uint8Array): Snapshot {
  if (bytes.length < HEADER + TRAILER) throw new WireError("truncated", "it is cut short");
  const header = new Reader(bytes);
  if (!sameBytes(header.take(MAGIC.length), MAGIC)) {
    throw new WireError("malformed", "it is not a snapshot");
  }
  const version = header.u32();
  if (version !== SNAPSHOT_VERSION) {
    throw new WireError(
      "malformed",
      `it has format ${version}, and this release reads ${SNAPSHOT_VERSION}`,
    );
  }
  const trailer = new Reader(bytes, bytes.length - TRAILER);
  const count = trailer.u32();
  if (trailer.u32() !== crc32(bytes.subarray(0, -4))) {
    throw new WireError("malformed", "its checksum is wrong, so it is torn or corrupt");
  }
  return { savedAt: Number(header.u64()), count, records: bytes.subarray(HEADER, -TRAILER) };
}

/**
 * Puts the records into the cache, a slice for each step, and yields how many so far had time left.
 * Without `elapsed`, their age is unknown: they are loaded as stale.
 */
export function* restoreSnapshot(
  cache: MapCache,
  snapshot: Snapshot,
  elapsed?: number,
): Generator<number, void> {
  const reader = new Reader(snapshot.records);
  const session = new CacheImport(cache, { origin: Origin.snapshot });
  const startedAt = cache.now();
  let live = 0;
  try {
    while (reader.remaining > 0 && !session.overrun) {
      const records: Mapping[] = [];
      const lifetimes: number[] = [];
      const loading = cache.now() - startedAt;
      while (reader.remaining > 0 && records.length < SLICE) {
        const record = readRecord(reader);
        if (!isMapping(record)) throw new WireError("malformed", "a record has no IP prefix");
        const saved = (record.ttl | 0) * 1000;
        const left = (elapsed === undefined ? Math.min(saved, 0) : saved - elapsed) - loading;
        if (left > 0) live++;
        records.push(record);
        lifetimes.push(left);
      }
      session.add(records, lifetimes);
      for (const { eid } of elapsed === undefined ? records : []) {
        const slot = cache.table.find(eid);
        if (slot !== NONE && cache.originOf(slot) === Origin.snapshot) cache.mark(slot, Mark.stale);
      }
      yield live;
    }
  } finally {
    session.close();
  }
}
