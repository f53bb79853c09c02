/** What the xTRs were told, in a file and in a hand-over. docs/protocol.md gives the layouts. */

import { NONE } from "../../table/columns.ts";
import type { Primary, Replica } from "../../table/replication.ts";
import { encodeFile, SLICE, type Snapshot, type StateFile } from "../../table/state-file.ts";
import type { StoredTable } from "../../table/stored-table.ts";
import { Address, isAmong } from "../../wire/address.ts";
import { NO_ADDRESS, readAddress, readEid, writeAddress, writeEid } from "../../wire/afi.ts";
import { Reader, WireError, type Writer } from "../../wire/bytes.ts";
import { Prefix } from "../../wire/prefix.ts";
import { parseAddress, TextError } from "../../wire/text.ts";
import type { Context } from "../cache/context.ts";
import type { AdvertisedRow, AdvertisedTable } from "./advertised.ts";
import type { Advertiser } from "./advertiser.ts";

/** The name of a table in a hand-over starts with this, and goes on with its xTR. */
const NAME = "told ";
const FORMAT = { magic: "ITRXTOLD", version: 1 };
const MAX_SECONDS = 0x7fffffff;

export function storedAdvertised(context: Context, advertiser: Advertiser): StoredTable {
  return {
    file: advertisedFile(context, advertiser),
    primaries: () => advertisedPrimaries(context, advertiser),
    replica: (name) => advertisedReplica(advertiser, name),
  };
}

function advertisedFile(context: Context, advertiser: Advertiser): StateFile {
  return {
    name: "xtr-answers.snapshot",
    format: FORMAT,
    holds: "answers to xTRs",
    loadsAtOnce: false,
    ages: false,
    longestInterval: 1000,
    counter: "answer_snapshots_written",
    revision: () => advertiser.revision,
    encode(wallTime: number): Generator<Uint8Array, void> {
      const now = context.cache.now();
      return encodeFile(
        FORMAT,
        wallTime,
        entriesOf(advertiser, now),
        (writer, [advertised, slot]) => {
          writeEntry(writer, advertised, slot, now);
        },
      );
    },
    restore: (snapshot, elapsed = 0) => restore(context, advertiser, snapshot, elapsed),
  };
}

function* entriesOf(
  { xtrs }: Advertiser,
  now: number,
): Generator<[AdvertisedTable, number] | undefined> {
  for (const { advertised } of xtrs) {
    for (const slot of advertised.table.slots()) {
      yield advertised.until(slot) > now ? [advertised, slot] : undefined;
    }
  }
}

function writeEntry(writer: Writer, advertised: AdvertisedTable, slot: number, now: number): void {
  const prefix = advertised.table.prefixOf(slot);
  writeAddress(writer, advertised.xtr);
  writeEid(writer, advertised.ownEids.get(prefix.instance) ?? NO_ADDRESS);
  writeEid(writer.u8(prefix.length), prefix);
  writer.u32(advertised.digestOf(slot))
    .u32(Math.min(Math.ceil((advertised.until(slot) - now) / 1000), MAX_SECONDS));
}

/** Whatever changed while no agent ran was never announced to the xTRs, so all is checked. */
function* restore(
  context: Context,
  advertiser: Advertiser,
  snapshot: Snapshot,
  elapsed: number,
): Generator<number, void> {
  const reader = new Reader(snapshot.records);
  const savedAt = context.cache.now() - elapsed;
  let live = 0;
  for (let count = 1; reader.remaining > 0; count++) {
    const [xtr, own, prefix] = [readAddress(reader), readEid(reader), readEid(reader, reader.u8())];
    const [digest, until] = [reader.u32() | 0, savedAt + reader.u32() * 1000];
    if (!(xtr instanceof Address && prefix instanceof Prefix)) {
      throw new WireError("malformed", "an entry has no IP address");
    }
    if (count % SLICE === 0) yield live;
    if (!isAmong(context.settings.xtrs, xtr) || until <= context.cache.now()) continue;
    const { advertised } = advertiser.of(xtr);
    if (advertiser.full || advertised.table.find(prefix) >= 0) continue;
    advertised.setOwnEid(own);
    advertised.set(prefix, digest, -Infinity, until, true);
    live++;
  }
  yield live;
  advertiser.recheck("advertised");
}

export function advertisedPrimaries({ settings }: Context, advertiser: Advertiser): Primary[] {
  return settings.xtrs.map((xtr) => {
    const { advertised } = advertiser.of(xtr);
    return {
      name: NAME + xtr,
      table: advertised.table,
      write(writer, slot): void {
        const prefix = advertised.table.prefixOf(slot);
        writeEid(writer.u8(prefix.length), prefix);
        writeEid(writer, advertised.ownEids.get(prefix.instance) ?? NO_ADDRESS);
        writer.u32(advertised.digestOf(slot)).f64(advertised.since(slot)).f64(
          advertised.until(slot),
        )
          .u8(Number(advertised.wasConfirmed(slot)));
      },
    };
  });
}

/** The xTR whose table has this name, if it is a table of that kind. */
export function xtrNamed(name: string, kind = NAME): Address | undefined {
  try {
    return name.startsWith(kind) ? parseAddress(name.slice(kind.length)) : undefined;
  } catch (error) {
    throw error instanceof TextError ? new WireError("malformed", error.message) : error;
  }
}

export function readAdvertisedRow(reader: Reader, shift: number): AdvertisedRow {
  const [prefix, own] = [readEid(reader, reader.u8()), readEid(reader)];
  const [digest, since, until] = [reader.u32() | 0, reader.f64() + shift, reader.f64() + shift];
  if (!(prefix instanceof Prefix) || !Number.isFinite(until)) {
    throw new WireError("malformed", "an answer has no IP prefix, or no end");
  }
  const confirmed = reader.u8() !== 0;
  return { prefix, own: own instanceof Prefix ? own : undefined, digest, since, until, confirmed };
}

function advertisedReplica(advertiser: Advertiser, name: string): Replica | undefined {
  const xtr = xtrNamed(name);
  if (!xtr) return undefined;
  const { advertised } = advertiser.of(xtr);
  return {
    read(reader, shift): number {
      const { prefix, own, digest, since, until, confirmed } = readAdvertisedRow(reader, shift);
      if (!advertised.table.makeRoom(prefix.family) && advertised.table.find(prefix) === NONE) {
        return NONE;
      }
      advertised.setOwnEid(own);
      advertiser.revision++;
      return advertised.set(prefix, digest, since, until, confirmed);
    },
    remove: (slot) => advertised.table.remove(slot),
  };
}
