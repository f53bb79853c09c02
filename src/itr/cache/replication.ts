/** The map-cache in a hand-over: each entry with its standing, its origin and its exact times. */

import { NONE } from "../../table/columns.ts";
import type { Primary, Replica } from "../../table/replication.ts";
import { Address } from "../../wire/address.ts";
import { NO_ADDRESS, readAddress, writeAddress } from "../../wire/afi.ts";
import { type Reader, WireError } from "../../wire/bytes.ts";
import { readMapping, writeRecord } from "../../wire/record.ts";
import type { Internals } from "./internals.ts";
import { Mark, Origin, State } from "./states.ts";
import type { CacheTable } from "./table.ts";

export const CACHE = "cache";

// A stored format: an origin and a state travel as their index here, and a mark as that bit.
const STORED_ORIGINS: readonly number[] = [
  Origin["map-reply"],
  Origin["resolver-bulk"],
  Origin.peer,
  Origin.snapshot,
];
const STORED_STATES: readonly number[] = [
  State.confirmed,
  State.followed,
  State.unconfirmed,
  State.challenged,
  State.disputed,
  State.solicited,
];
const STORED_MARKS: readonly number[] = [
  Mark.used,
  Mark.everConfirmed,
  Mark.placeholder,
  Mark.verified,
  Mark.part,
  Mark.nonLisp,
  Mark.solicitedByEtr,
];

export function cachePrimary(cache: CacheTable): Primary {
  const { table } = cache;
  return {
    name: CACHE,
    table,
    write(writer, slot): void {
      writeRecord(writer, cache.recordWithTtl(slot, 0));
      writeAddress(writer, cache.sourceOf(slot) ?? NO_ADDRESS);
      writer.f64(cache.expiryOf(slot)).f64(cache.learnedAt(slot)).u8(
        STORED_ORIGINS.indexOf(cache.originOf(slot)),
      )
        .u8(Number(table.hasMoreSpecifics(slot))).u8(
          STORED_STATES.indexOf(cache.storedStateOf(slot)),
        )
        .u8(
          STORED_MARKS.reduce(
            (bits, mark, bit) => bits | Number(cache.hasMark(slot, mark)) << bit,
            0,
          ),
        )
        .u16(cache.usesOf(slot));
    },
  };
}

export class CacheReplica implements Replica {
  readonly #cache: CacheTable;
  readonly #change: Internals["change"];
  /** The entries whose more-specifics may still be on their way. */
  readonly #covering = new Set<number>();
  /** An entry found no room, so whatever covers others may cover that one. */
  #lossy = false;

  constructor(cache: CacheTable, change: Internals["change"]) {
    this.#cache = cache;
    this.#change = change;
  }

  read(reader: Reader, shift: number): number {
    const cache = this.#cache;
    const [record, sender] = [readMapping(reader), readAddress(reader)];
    const [expires, learned] = [reader.f64() + shift, reader.f64() + shift];
    const [origin, covers] = [STORED_ORIGINS[reader.u8()], reader.u8() !== 0];
    const [state, bits, uses] = [STORED_STATES[reader.u8()], reader.u8(), reader.u16()];
    if (origin === undefined || state === undefined) {
      throw new WireError("malformed", `${record.eid} has an unknown origin or state`);
    }
    const marks = STORED_MARKS.reduce((all, mark, bit) => bits >> bit & 1 ? all | mark : all, 0);
    const source = sender instanceof Address ? sender : undefined;
    const fits = cache.size < cache.settings.maxEntries || cache.table.find(record.eid) !== NONE;
    const slot = fits && !(covers && this.#lossy)
      ? cache.store(record, expires, learned, { origin, source })
      : NONE;
    if (slot === NONE) {
      this.#lossy = true;
      this.#change(() => cache.remove(cache.table.match(record.eid), "evicted"));
      return NONE;
    }
    cache.setHistory(slot, { state, marks, uses, expires });
    if (covers) this.#covering.add(slot);
    return slot;
  }

  remove(slot: number): void {
    this.#covering.delete(slot);
    if (this.#cache.table.has(slot)) this.#change(() => this.#cache.removeAlone(slot, "evicted"));
  }

  caughtUp(): void {
    this.#covering.clear();
  }

  /** A process that has died may have read news that it never passed on. */
  settle(planned: boolean): void {
    const cache = this.#cache;
    this.#change(() => {
      for (const slot of this.#covering) if (cache.table.has(slot)) cache.remove(slot, "evicted");
    });
    if (!planned) cache.unconfirmAll();
  }
}
