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
import type { Prefix } from "../../wire/prefix.ts";
import { type Mapping, writeRecord } from "../../wire/record.ts";
import type { PacedJobs } from "../paced-jobs.ts";
import { CacheImport, type ImportTarget } from "./import.ts";
import { Mark, Origin } from "./states.ts";
import type { CacheView } from "./view.ts";

const FORMAT = { magic: "ITRCACHE", version: 1 };

export const CACHE_FILE = "map-cache.snapshot";

const MAX_SECONDS = 0x7fffffff;

/** `wasCleared` tells the prefixes that must not come back. */
export function cacheFile(
  target: ImportTarget,
  jobs: PacedJobs,
  wasCleared: (prefix: Prefix) => boolean,
): StateFile {
  const { cache } = target;
  return {
    name: CACHE_FILE,
    format: FORMAT,
    holds: "mappings",
    loadsAtOnce: false,
    ages: true,
    longestInterval: Infinity,
    counter: "snapshots_written",
    revision: () => cache.revision,
    encode: (wallTime) => encodeSnapshot(cache, wallTime),
    restore: (snapshot, elapsed) =>
      jobs.wrapped(restoreSnapshot(target, wasCleared, snapshot, elapsed)),
  };
}

/**
 * The cache with the seconds left in place of TTLs: negative when stale, and never 0. They count from
 * `now`, or else from each reading. Only for an export, since each record is valid until the next.
 */
export function exactView(cache: CacheView, now?: number): MappingView {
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

function* encodeSnapshot(cache: CacheView, wallTime: number): Generator<Uint8Array, void> {
  const source = new TableExport(exactView(cache, cache.now()));
  try {
    yield* encodeFile<Mapping>(FORMAT, wallTime, source.select(), writeRecord);
  } finally {
    source.close();
  }
}

/** The prefixes that have locators in a file, whatever its age. Throws a `WireError`. */
export function* sitesInSnapshot(bytes: Uint8Array): Generator<Prefix, void> {
  const { records, count } = openFile(FORMAT, bytes);
  const [reader, record] = [new Reader(records), new FleetingRecord()];
  for (let left = count; left > 0; left--) {
    if (record.read(reader) && record.locators.count > 0) yield record.eid.masked();
  }
}

/** The lifetime of a record whose TTL field holds signed seconds. */
export function exactLifetime({ ttl }: Mapping): number {
  return (ttl | 0) * 1000;
}

/** Entries of unknown age are loaded as stale, and may be used until they can be confirmed. */
function* restoreSnapshot(
  target: ImportTarget,
  wasCleared: (prefix: Prefix) => boolean,
  snapshot: Snapshot,
  elapsed?: number,
): Generator<number, void> {
  const { cache } = target;
  const reader = new Reader(snapshot.records);
  const copy = new CacheImport(target, { origin: Origin.snapshot });
  const startedAt = cache.now();
  if (elapsed === undefined) {
    cache.staleUntil = Math.max(cache.staleUntil, startedAt + REGISTRATION_GRACE);
  }
  let live = 0;
  cache.loading = true;
  try {
    for (let left = snapshot.count; left > 0 && !copy.overrun; left -= SLICE) {
      const age = (elapsed ?? 0) + cache.now() - startedAt;
      copy.addPacked(PackedRecords.read(reader, Math.min(left, SLICE)), (record) => {
        if (wasCleared(record.eid)) return undefined;
        const life = Math.min(exactLifetime(record) - age, elapsed === undefined ? 0 : Infinity);
        if (life > 0) live++;
        return life;
      });
      yield live;
    }
  } finally {
    cache.loading = false;
    copy.close();
  }
}
