/** The registrations as a file. docs/protocol.md gives the layout. */

import { encodeFile, SLICE, type Snapshot, type StateFile } from "../table/state-file.ts";
import { Reader } from "../wire/bytes.ts";
import type { Heir } from "./heritage.ts";
import { HeritageReader, writeHeritage } from "./heritage-format.ts";
import type { Registry } from "./registry.ts";

const FORMAT = { magic: "ITRREGIS", version: 1 };

export function registryFile(registry: Registry, heir: Heir): StateFile {
  return {
    name: "registrations.snapshot",
    format: FORMAT,
    holds: "registrations",
    loadsAtOnce: true,
    ages: false,
    longestInterval: 1000,
    counter: "registration_snapshots_written",
    revision: () => registry.revision,
    encode: (wallTime) =>
      encodeFile(
        FORMAT,
        wallTime,
        rowsOf(registry),
        (writer, row) => writeHeritage(writer, registry, row),
      ),
    restore: (snapshot) => restore(heir, snapshot),
  };
}

/** A prefix's rows go oldest first, so that the latest move stands again after a load. */
function* rowsOf(registry: Registry): Generator<number | undefined> {
  const { table } = registry;
  const ifOwn = (row: number): number | undefined =>
    registry.registrantOf(row)?.address && !registry.isCopy(row) ? row : undefined;
  for (const slot of table.slots()) {
    if (!registry.isShared(slot)) {
      yield ifOwn(registry.firstRow(slot));
      continue;
    }
    const prefix = table.prefixOf(slot);
    for (const row of registry.rowsOf(slot).reverse()) {
      // The row may have gone since the last slice.
      yield table.find(prefix) === registry.slotOf(row) ? ifOwn(row) : undefined;
    }
  }
}

/** The file's age does not count: no ETR could refresh while the Map-Server was down. */
function* restore(heir: Heir, { records }: Snapshot): Generator<number, void> {
  const reader = new Reader(records);
  const heritage = new HeritageReader();
  let kept = 0;
  for (let count = 1; reader.remaining > 0; count++) {
    if (heir.restore(heritage.read(reader), heritage.record)) kept++;
    if (count % SLICE === 0) yield kept;
  }
  yield kept;
}
