/** The map-cache as a file. docs/protocol.md gives the layout. */

import { Reader } from "../wire/bytes.ts";
import { type Mapping, readMapping, writeRecord } from "../wire/record.ts";
import type { MappingView } from "./answer.ts";
import { Origin } from "./cache-events.ts";
import { CacheImport, exactLifetimes } from "./cache-import.ts";
import type { MapCache } from "./map-cache.ts";
import { REGISTRATION_GRACE } from "./standing.ts";
import { encodeFile, openFile, SLICE, type Snapshot, type StateFile } from "./state-file.ts";
import { TableExport } from "./table-export.ts";

const FORMAT = { magic: "ITRCACHE", version: 1 };

export function cacheFile(cache: MapCache): StateFile {
  return {
    name: "map-cache.snapshot",
    format: FORMAT,
    holds: "mappings",
    loadsAtOnce: false,
    ages: true,
    longestInterval: Infinity,
    counter: "snapshots_written",
    revision: () => cache.revision,
    encode: (wallTime) => encodeSnapshot(cache, wallTime),
    restore: (snapshot, elapsed) => restoreSnapshot(cache, snapshot, elapsed),
  };
}

/** The cache with seconds in place of TTLs: counted from `now`, or else from each reading. */
export function exactView(cache: MapCache, now?: number): MappingView {
  return {
    table: cache.table,
    recordAt: (slot) => cache.exactRecordAt(slot, now),
    usesOf: (slot) => cache.usesOf(slot),
  };
}

export function* encodeSnapshot(cache: MapCache, wallTime: number): Generator<Uint8Array, void> {
  const source = new TableExport(exactView(cache, cache.now()));
  try {
    yield* encodeFile<Mapping>(FORMAT, wallTime, source.select(), writeRecord);
  } finally {
    source.close();
  }
}

export function openSnapshot(bytes: Uint8Array): Snapshot {
  return openFile(FORMAT, bytes);
}

/** Entries of unknown age are loaded as stale, and may be used until they can be confirmed. */
export function* restoreSnapshot(
  cache: MapCache,
  snapshot: Snapshot,
  elapsed?: number,
): Generator<number, void> {
  const reader = new Reader(snapshot.records);
  const session = new CacheImport(cache, { origin: Origin.snapshot });
  const startedAt = cache.now();
  if (elapsed === undefined) {
    cache.staleUntil = Math.max(cache.staleUntil, startedAt + REGISTRATION_GRACE);
  }
  let live = 0;
  cache.loading = true;
  try {
    while (reader.remaining > 0 && !session.overrun) {
      const records: Mapping[] = [];
      for (let read = 0; reader.remaining > 0 && read < SLICE; read++) {
        const record = readMapping(reader);
        if (!cache.wasCleared(record.eid)) records.push(record);
      }
      const lifetimes = exactLifetimes(records, (elapsed ?? 0) + cache.now() - startedAt)
        .map((left) => elapsed === undefined ? Math.min(left, 0) : left);
      for (const left of lifetimes) if (left > 0) live++;
      session.add(records, lifetimes);
      yield live;
    }
  } finally {
    cache.loading = false;
    session.close();
  }
}
