/** What the xTRs were told, in a hand-over. */

import { NONE } from "../../table/columns.ts";
import type { Primary, Replica } from "../../table/replication.ts";
import type { Address } from "../../wire/address.ts";
import { NO_ADDRESS, readEid, writeEid } from "../../wire/afi.ts";
import { type Reader, WireError } from "../../wire/bytes.ts";
import { Prefix } from "../../wire/prefix.ts";
import { parseAddress, TextError } from "../../wire/text.ts";
import type { Context } from "../context.ts";
import type { AdvertisedRow } from "./advertised.ts";
import type { Advertiser } from "./advertiser.ts";

const NAME = "told ";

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
          .u8(Number(advertised.isSure(slot)));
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
  const sure = reader.u8() !== 0;
  return { prefix, own: own instanceof Prefix ? own : undefined, digest, since, until, sure };
}

export function advertisedReplica(advertiser: Advertiser, name: string): Replica | undefined {
  const xtr = xtrNamed(name);
  if (!xtr) return undefined;
  const { advertised } = advertiser.of(xtr);
  return {
    read(reader, shift): number {
      const { prefix, own, digest, since, until, sure } = readAdvertisedRow(reader, shift);
      if (!advertised.table.makeRoom(prefix.family) && advertised.table.find(prefix) === NONE) {
        return NONE;
      }
      advertised.noteOwn(own);
      advertiser.revision++;
      return advertised.set(prefix, digest, since, until, sure);
    },
    remove: (slot) => advertised.table.remove(slot),
  };
}
