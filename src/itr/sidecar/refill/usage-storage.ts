/** What the xTRs have used, in a hand-over and in a file. docs/protocol.md gives the layout. */

import type { Primary, Replica } from "../../../table/replication.ts";
import { encodeFile, SLICE, type StateFile } from "../../../table/state-file.ts";
import type { StoredTable } from "../../../table/stored-table.ts";
import { Address, isAmong } from "../../../wire/address.ts";
import { readAddress, readEid, writeAddress, writeEid } from "../../../wire/afi.ts";
import { Reader, WireError, type Writer } from "../../../wire/bytes.ts";
import { Prefix } from "../../../wire/prefix.ts";
import type { Context } from "../../cache/context.ts";
import { xtrNamed } from "../advertised-storage.ts";
import type { Refiller } from "./refiller.ts";
import type { Usage, UsageRow } from "./usage.ts";

const NAME = "used ";
const FORMAT = { magic: "ITRXUSED", version: 1 };

export function storedUsage(context: Context, refiller: Refiller): StoredTable {
  return {
    file: usageFile(context, refiller),
    primaries: () => usagePrimaries(context, refiller),
    replica: (name) => usageReplica(context, refiller, name),
  };
}

/** `shift` is added to its times. */
function writeRow(writer: Writer, row: UsageRow, shift: number): void {
  writeEid(writer.u8(row.prefix.length), row.prefix);
  writer.f64(row.uses).f64(row.askedAt + shift).f64(row.since + shift).f64(row.until + shift)
    .u8(row.given).u32(row.serial);
}

function readRow(reader: Reader, shift: number): UsageRow {
  const [prefix, uses] = [readEid(reader, reader.u8()), reader.f64()];
  const [askedAt, since, until] = [
    reader.f64() + shift,
    reader.f64() + shift,
    reader.f64() + shift,
  ];
  if (!(prefix instanceof Prefix && uses >= 1 && Number.isFinite(uses + askedAt + since + until))) {
    throw new WireError("malformed", "a used mapping has no IP prefix, or a number is none");
  }
  return { prefix, uses, askedAt, since, until, given: reader.u8(), serial: reader.u32() };
}

export function usagePrimaries({ settings }: Context, refiller: Refiller): Primary[] {
  return (settings.refill ? settings.xtrs : []).map((xtr) => {
    const { usage } = refiller.of(xtr);
    return {
      name: NAME + xtr,
      table: usage.table,
      write: (writer, slot) => writeRow(writer, usage.rowOf(slot), 0),
    };
  });
}

/** Undefined unless `name` is that of such a table, for one of our xTRs. */
export function usageReplica(
  { cache, settings }: Context,
  refiller: Refiller,
  name: string,
): Replica | undefined {
  const xtr = xtrNamed(name, NAME);
  if (!xtr || !isAmong(settings.xtrs, xtr)) return undefined;
  const { usage } = refiller.of(xtr);
  return {
    read: (reader, shift) => usage.adopt(readRow(reader, shift), cache.now()),
    remove: (slot) => usage.table.remove(slot),
  };
}

function* entriesOf({ xtrs }: Refiller): Generator<[Usage, number]> {
  for (const { usage } of xtrs) for (const slot of usage.table.slots()) yield [usage, slot];
}

/** The times in it count from the moment of saving. */
function usageFile(context: Context, refiller: Refiller): StateFile {
  const { cache } = context;
  return {
    name: "xtr-usage.snapshot",
    format: FORMAT,
    holds: "mappings that xTRs have used",
    loadsAtOnce: false,
    ages: false,
    longestInterval: 1000,
    counter: "usage_snapshots_written",
    revision: () => refiller.xtrs.reduce((sum, { usage }) => sum + usage.revision, 0),
    encode(wallTime): Generator<Uint8Array, void> {
      const now = cache.now();
      return encodeFile(FORMAT, wallTime, entriesOf(refiller), (writer, [usage, slot]) => {
        writeAddress(writer, usage.xtr);
        writeRow(writer, usage.rowOf(slot), -now);
      });
    },
    *restore(snapshot, elapsed = 0): Generator<number, void> {
      const reader = new Reader(snapshot.records);
      const savedAt = cache.now() - elapsed;
      let live = 0;
      for (let count = 1; reader.remaining > 0; count++) {
        const [xtr, row] = [readAddress(reader), readRow(reader, savedAt)];
        if (!(xtr instanceof Address)) throw new WireError("malformed", "an xTR has no IP address");
        if (isAmong(context.settings.xtrs, xtr)) {
          live += Number(refiller.of(xtr).usage.adopt(row, cache.now()) >= 0);
        }
        if (count % SLICE === 0) yield live;
      }
      yield live;
    },
  };
}
