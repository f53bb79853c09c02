/** The mappings that one xTR has used, and how much. It outlasts what the xTR holds. */

import type { Job } from "../../../host/jobs.ts";
import { NONE, withRows } from "../../../table/columns.ts";
import { PrefixTable } from "../../../table/prefix-table.ts";
import { scan } from "../../../table/scan.ts";
import type { Address } from "../../../wire/address.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { MINUTE } from "../../../wire/record.ts";

export const MAX_USED = 65_536;

/** A use counts half after this long, and a mapping that is not asked for is forgotten after that. */
const HALF_LIFE = 3 * 1440 * MINUTE;
const MEMORY = 14 * 1440 * MINUTE;

/** A full table loses the least used of this many rows. */
const SAMPLE = 16;

/** How a mapping was last given. These bits are stored. */
export const Given = {
  /** The mapping was not asked for. */
  unasked: 1,
  /** The mapping was in a further message for a nonce, which some routers do not read. */
  chained: 2,
  /** The mapping was in doubt, and so given for a minute. */
  briefly: 4,
  /** The xTR asked for it although it should have held it. */
  again: 8,
} as const;

export interface UsageRow {
  readonly prefix: Prefix;
  /** As of `askedAt`. */
  readonly uses: number;
  readonly askedAt: number;
  /** When it was last given, how, and when that expires in the xTR. */
  readonly since: number;
  readonly given: number;
  readonly until: number;
  /** Grows with each change, so that agents agree on whose row is the later without a clock. */
  readonly serial: number;
}

export class Usage {
  readonly xtr: Address;
  readonly table: PrefixTable = new PrefixTable((rows) => this.#grow(rows));
  /** Counts the changes. */
  revision = 0;
  /** By this time the xTR holds nothing that it was given. */
  emptyAt = -Infinity;

  #uses = new Float64Array(0);
  #askedAt = new Float64Array(0);
  #since = new Float64Array(0);
  #until = new Float64Array(0);
  #given = new Uint8Array(0);
  #serials = new Uint32Array(0);
  #evictionCursor = 0;

  constructor(xtr: Address) {
    this.xtr = xtr;
  }

  rowOf(slot: number): UsageRow {
    return {
      prefix: this.table.prefixOf(slot),
      uses: this.#uses[slot],
      askedAt: this.#askedAt[slot],
      since: this.#since[slot],
      given: this.#given[slot],
      until: this.#until[slot],
      serial: this.#serials[slot],
    };
  }

  since(slot: number): number {
    return this.#since[slot];
  }

  until(slot: number): number {
    return this.#until[slot];
  }

  was(slot: number, given: number): boolean {
    return (this.#given[slot] & given) !== 0;
  }

  /** Takes another process's row, unless ours is as late. Returns its slot, or `NONE`. */
  adopt(row: UsageRow, now: number): number {
    let slot = this.table.find(row.prefix);
    if (slot !== NONE && this.#serials[slot] >= row.serial) return slot;
    if (now - row.askedAt > MEMORY || slot === NONE && this.table.size >= MAX_USED) return NONE;
    if (slot === NONE) slot = this.#add(row.prefix);
    this.#uses[slot] = row.uses;
    this.#askedAt[slot] = Math.min(row.askedAt, now);
    this.gave(slot, Math.min(row.since, now), row.until, row.given);
    this.#serials[slot] = row.serial;
    return slot;
  }

  /** Counts a Map-Request, and returns the slot. `gave` must follow. */
  asked(prefix: Prefix, now: number): number {
    let slot = this.table.find(prefix);
    if (slot === NONE) {
      if (this.table.size >= MAX_USED) this.#evict();
      slot = this.#add(prefix);
      this.#askedAt[slot] = now;
    }
    this.#uses[slot] = this.#uses[slot] * 2 ** ((this.#askedAt[slot] - now) / HALF_LIFE) + 1;
    this.#askedAt[slot] = now;
    return slot;
  }

  gave(slot: number, since: number, until: number, given: number): void {
    this.#since[slot] = since;
    this.#until[slot] = until;
    this.#given[slot] = given;
    this.emptyAt = Math.max(this.emptyAt, until);
    this.#changed(slot);
  }

  /** Counts a packet. Others hear of that only when the count has doubled. */
  carried(destination: Prefix): void {
    const slot = this.table.match(destination);
    if (slot === NONE) return;
    const before = this.#uses[slot]++;
    if (Math.clz32(before) !== Math.clz32(before + 1)) this.#changed(slot);
  }

  /** The slots that are `wanted`, the most used first. */
  ranked(wanted: (slot: number) => boolean, now: number): Uint16Array {
    const { table } = this;
    const keys = new Float64Array(table.size);
    let count = 0;
    for (let slot = 0; slot < table.slotLimit; slot++) {
      if (!table.has(slot) || !wanted(slot)) continue;
      // One number holds both rank and slot, since sorting by a function would stall the packets.
      const rank = Math.round((64 + now / HALF_LIFE - this.#score(slot)) * 256);
      keys[count++] = rank * MAX_USED + slot;
    }
    return Uint16Array.from(keys.subarray(0, count).sort());
  }

  /** A job that forgets the mappings that have long been out of use. */
  removeUnused(now: number): Job {
    return scan(this.table, (slot) => {
      if (now - this.#askedAt[slot] <= MEMORY) return;
      this.table.remove(slot);
      this.revision++;
    });
  }

  /** The use score: the logarithm of its uses, as of time 0. */
  #score(slot: number): number {
    return Math.log2(this.#uses[slot]) + this.#askedAt[slot] / HALF_LIFE;
  }

  #advance(): number {
    return this.#evictionCursor = (this.#evictionCursor + 1) % this.table.slotLimit;
  }

  #evict(): void {
    let least = this.#advance();
    for (let count = 1; count < SAMPLE; count++) {
      if (this.#score(this.#advance()) < this.#score(least)) least = this.#evictionCursor;
    }
    this.table.remove(least);
  }

  #add(prefix: Prefix): number {
    const slot = this.table.insert(prefix);
    this.#uses[slot] = this.#serials[slot] = 0;
    return slot;
  }

  #changed(slot: number): void {
    this.#serials[slot]++;
    this.revision++;
    this.table.markChanged(slot);
  }

  #grow(rows: number): void {
    this.#uses = withRows(this.#uses, rows);
    this.#askedAt = withRows(this.#askedAt, rows);
    this.#since = withRows(this.#since, rows);
    this.#until = withRows(this.#until, rows);
    this.#given = withRows(this.#given, rows);
    this.#serials = withRows(this.#serials, rows);
  }
}
