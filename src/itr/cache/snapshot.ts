/** The map-cache as a file. docs/protocol.md gives the layout. */

import type { MappingView } from "../../table/answer.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import {
  encodeFile,
  openFile,
  SLICE,
  type Snapshot,
  type StateFile,
} from "../../table/state-file.ts";
import { TableExport } from "../../table/table-export.ts";
import { Reader } from "../../wire/bytes.ts";
import { FleetingRecord, PackedRecords } from "../../wire/packed-records.ts";
import { type Mapping, writeRecord } from "../../wire/record.ts";
import { Origin } from "./events.ts";
import { CacheImport, exactLifetime } from "./import.ts";
import type { MapCache } from "./map-cache.ts";
import { Mark } from "./states.ts";

const FORMAT = { magic: "ITRCACHE", version: 1 };

const MAX_SECONDS = 0x7fffffff;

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

/**
 * The cache with the seconds left in place of TTLs: negative when stale, and never 0. They count from
 * `now`, or else from each reading. Only for an export, since each record is valid until the next.
 */
export function exactView(cache: MapCache, now?: number): MappingView {
  const record = new FleetingRecord();
  return {
    table: cache.table,
    recordAt(slot): Mapping | undefined {
      if (cache.hasMark(slot, Mark.placeholder)) return undefined;
      const seconds = Math.floor((cache.expiryOf(slot) - (now ?? cache.now())) / 1000);
      return cache.fill(record, slot, Math.min(seconds, MAX_SECONDS) || -1);
    },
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
    for (let left = snapshot.count; left > 0 && !session.overrun; left -= SLICE) {
      const age = (elapsed ?? 0) + cache.now() - startedAt;
      session.addPacked(PackedRecords.read(reader, Math.min(left, SLICE)), true, (record) => {
        if (cache.wasCleared(record.eid)) return undefined;
        const life = Math.min(exactLifetime(record) - age, elapsed === undefined ? 0 : Infinity);
        if (life > 0) live++;
        return life;
      });
      yield live;
    }
  } finally {
    cache.loading = false;
    session.close();
  }
}
