/** What the xTRs were told, as a file. docs/protocol.md gives the layout. */

import { encodeFile, SLICE, type Snapshot, type StateFile } from "../../table/state-file.ts";
import { Address, isAmong } from "../../wire/address.ts";
import { NO_ADDRESS, readAddress, readEid, writeAddress, writeEid } from "../../wire/afi.ts";
import { Reader, WireError, type Writer } from "../../wire/bytes.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Context } from "../context.ts";
import type { AdvertisedTable } from "./advertised.ts";
import type { Advertiser } from "./advertiser.ts";

const FORMAT = { magic: "ITRXTOLD", version: 1 };
const MAX_SECONDS = 0x7fffffff;

export function advertisedFile(context: Context, advertiser: Advertiser): StateFile {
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
    advertised.noteOwn(own);
    advertised.set(prefix, digest, -Infinity, until, true);
    live++;
  }
  yield live;
  advertiser.recheckAll();
}
