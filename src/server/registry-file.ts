/** The registrations as a file. docs/protocol.md gives the layout. */

import { encodeFile, SLICE, type Snapshot, type StateFile } from "../table/state-file.ts";
import { Address } from "../wire/address.ts";
import { readAddress, writeAddress } from "../wire/afi.ts";
import { flag, Reader, WireError, type Writer } from "../wire/bytes.ts";
import { readIdentity, writeIdentity } from "../wire/map-register.ts";
import { isMapping, readRecord, writeRecord } from "../wire/record.ts";
import type { Heir, Heritage } from "./heritage.ts";
import type { Registry } from "./registry.ts";

const FORMAT = { magic: "ITRREGIS", version: 1 };

const Flag = { proxyReply: 1, merge: 2, held: 4, identity: 8 } as const;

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
  for (const slot of registry.table.slots()) {
    const prefix = registry.table.prefixOf(slot);
    for (const row of registry.rowsOf(slot).reverse()) {
      // The row may have gone since the last slice.
      const own = registry.registrantOf(row)?.address && !registry.isCopy(row) &&
        registry.table.find(prefix) === registry.slotOf(row);
      yield own ? row : undefined;
    }
  }
}

export function writeHeritage(writer: Writer, registry: Registry, row: number): void {
  const { address, site, identity } = registry.registrantOf(row)!;
  const name = new TextEncoder().encode(site);
  writer.u8(
    flag(registry.wantsProxyReply(row), Flag.proxyReply) | flag(registry.merges(row), Flag.merge) |
      flag(registry.isHeld(row), Flag.held) | flag(identity !== undefined, Flag.identity),
  );
  writeAddress(writer, address!);
  writer.u32(name.length).raw(name);
  if (identity) writeIdentity(writer, identity);
  writeRecord(writer, registry.recordOf(row));
}

export function readHeritage(reader: Reader): Heritage {
  const flags = reader.u8();
  const address = readAddress(reader);
  const site = new TextDecoder().decode(reader.take(reader.u32()));
  const identity = flags & Flag.identity ? readIdentity(reader) : undefined;
  const record = readRecord(reader);
  if (!(address instanceof Address) || !isMapping(record)) {
    throw new WireError("malformed", "a registration has no IP address");
  }
  const [proxyReply, merge, held] = [Flag.proxyReply, Flag.merge, Flag.held]
    .map((bit) => (flags & bit) !== 0);
  return { record, address, site, identity, proxyReply, merge, held };
}

/** The file's age does not count: no ETR could refresh while the Map-Server was down. */
function* restore(heir: Heir, { records }: Snapshot): Generator<number, void> {
  const reader = new Reader(records);
  let kept = 0;
  for (let count = 1; reader.remaining > 0; count++) {
    if (heir.restore(readHeritage(reader))) kept++;
    if (count % SLICE === 0) yield kept;
  }
  yield kept;
}
