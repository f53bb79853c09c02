/** A map-cache on its own, in virtual time. */

import { Stats } from "../../src/host/stats.ts";
import { MapCache } from "../../src/itr/cache/map-cache.ts";
import { Origin } from "../../src/itr/cache/states.ts";
import { openFile } from "../../src/table/state-file.ts";
import { concat, Reader, Writer } from "../../src/wire/bytes.ts";
import { PackedRecords } from "../../src/wire/packed-records.ts";
import { lifetimeOf, writeRecord } from "../../src/wire/record.ts";
import { ip } from "./messages.js";
import { VirtualClock } from "./virtual-clock.js";

export function newCache(maxEntries = 1000, staleFor = 0) {
  const clock = new VirtualClock();
  const owner = new MapCache({ clock, stats: new Stats() }, { maxEntries, staleFor });
  const learn = (...records) =>
    owner.apply({ kind: "answer", asked: [], records, source: ip("192.0.2.1") });
  return { clock, owner, cache: owner.view, learn };
}

/** Gives `owner` the records of one message, by default as news from the mapping system. */
export function give(owner, records, arrival = { origin: Origin["map-reply"], current: true }) {
  owner.apply({ kind: "records", records, arrival });
}

/** Gives `owner` the next records of a copy. */
export function copyInto(owner, into, records) {
  const writer = new Writer();
  for (const record of records) writeRecord(writer, record);
  const packed = PackedRecords.read(new Reader(writer.finish()), records.length);
  owner.apply({ kind: "copied", into, records: packed, lifetime: lifetimeOf });
}

export const snapshotOf = ({ stored }, wallTime = 0) => stored.file.encode(wallTime).reduce(concat);

export function loadSnapshot({ stored: { file } }, bytes, elapsed) {
  Array.from(file.restore(openFile(file.format, bytes), elapsed));
}
