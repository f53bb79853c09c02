/** What the xTRs were told, in a hand-over. */

import { NONE } from "../../table/columns.ts";
import type { Primary, Replica } from "../../table/replication.ts";
import type { Address } from "../../wire/address.ts";
import { NO_ADDRESS, readEid, writeEid } from "../../wire/afi.ts";
import { type Reader, WireError } from "../../wire/bytes.ts";
import { Prefix } from "../../wire/prefix.ts";
import { parseAddress, TextError } from "../../wire/text.ts";
import type { Context } from "../context.ts";
import type { ToldRow } from "./advertised.ts";
import type { XtrKeeper } from "./advertiser.ts";

const NAME = "told ";

export function toldPrimaries({ settings }: Context, keeper: XtrKeeper): Primary[] {
  return settings.xtrs.map((xtr) => {
    const { told } = keeper.of(xtr);
    return {
      name: NAME + xtr,
      table: told.table,
      write(writer, slot): void {
        const prefix = told.table.prefixOf(slot);
        writeEid(writer.u8(prefix.length), prefix);
        writeEid(writer, told.ownEids.get(prefix.instance) ?? NO_ADDRESS);
        writer.u32(told.digestOf(slot)).f64(told.since(slot)).f64(told.until(slot))
          .u8(Number(told.isSure(slot)));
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

export function readToldRow(reader: Reader, shift: number): ToldRow {
  const [prefix, own] = [readEid(reader, reader.u8()), readEid(reader)];
  const [digest, since, until] = [reader.u32() | 0, reader.f64() + shift, reader.f64() + shift];
  if (!(prefix instanceof Prefix) || !Number.isFinite(until)) {
    throw new WireError("malformed", "an answer has no IP prefix, or no end");
  }
  const sure = reader.u8() !== 0;
  return { prefix, own: own instanceof Prefix ? own : undefined, digest, since, until, sure };
}

export function toldReplica(keeper: XtrKeeper, name: string): Replica | undefined {
  const xtr = xtrNamed(name);
  if (!xtr) return undefined;
  const { told } = keeper.of(xtr);
  return {
    read(reader, shift): number {
      const { prefix, own, digest, since, until, sure } = readToldRow(reader, shift);
      if (!told.table.makeRoom(prefix.family) && told.table.find(prefix) === NONE) return NONE;
      told.noteOwn(own);
      keeper.revision++;
      return told.set(prefix, digest, since, until, sure);
    },
    remove: (slot) => told.table.remove(slot),
  };
}
