/** The registrations as a file. docs/protocol.md gives the layout. */

import type { Clock } from "../host/clock.ts";
import { encodeFile, SLICE, type Snapshot, type StateFile } from "../table/state-file.ts";
import { Reader } from "../wire/bytes.ts";
import { MINUTE } from "../wire/record.ts";
import { RegistrationReader, writeRegistration } from "./registration-format.ts";
import type { Registry } from "./registry.ts";
import type { RestoredRegistrations } from "./restored-registrations.ts";
import type { Configured } from "./settings.ts";

const FORMAT = { magic: "ITRREGIS", version: 1 };

/** The file is written at least this often, so that its age tells how long the Map-Server was down. */
const REWRITE_INTERVAL = 10 * MINUTE;

/** In minutes. */
const LONGEST_OUTAGE = 1440;

export function registryFile(
  clock: Clock,
  server: Configured,
  registry: Registry,
  restored: RestoredRegistrations,
): StateFile {
  return {
    name: "registrations.snapshot",
    format: FORMAT,
    holds: "registrations",
    loadsAtOnce: true,
    ages: false,
    longestInterval: 1000,
    counter: "registration_snapshots_written",
    revision: () =>
      registry.revision && registry.revision + Math.floor(clock.now() / REWRITE_INTERVAL),
    encode: (wallTime) =>
      encodeFile(
        FORMAT,
        wallTime,
        rowsOf(registry),
        (writer, row) => writeRegistration(writer, registry, row),
      ),
    restore: (snapshot, elapsed = 0) =>
      restore(restored, snapshot, elapsed - REWRITE_INTERVAL - server.settings.timeout),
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

/**
 * No ETR could refresh while the Map-Server was down, so the timeout starts again. But a registration
 * is left out if it is `overdue` by more than its TTL, after which no ITR would trust it either.
 */
function* restore(
  restored: RestoredRegistrations,
  { records }: Snapshot,
  overdue: number,
): Generator<number, void> {
  const reader = new Reader(records);
  const registration = new RegistrationReader();
  let kept = 0;
  for (let count = 1; reader.remaining > 0; count++) {
    const [holder, { record }] = [registration.read(reader), registration];
    const outdated = overdue > Math.min(record.ttl, LONGEST_OUTAGE) * MINUTE;
    if (!outdated && restored.restore(holder, record)) kept++;
    if (count % SLICE === 0) yield kept;
  }
  yield kept;
}
