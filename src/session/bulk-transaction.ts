/** The answer to one Map-Bulk-Request, produced a message at a time (bulk draft, section 3.4). */

import type { MappingView } from "../table/answer.ts";
import { type Journal, JOURNAL_SIZE, type JournalReader } from "../table/journal.ts";
import { type RecordSource, type Selection, TableExport } from "../table/table-export.ts";
import type { Address } from "../wire/address.ts";
import { Writer } from "../wire/bytes.ts";
import { decodeFilter, type Filter } from "../wire/filter.ts";
import {
  type BulkReply,
  type BulkRequest,
  BulkResult,
  FilterCode,
  type ReturnedFilter,
} from "../wire/map-bulk.ts";
import { PackedRecords } from "../wire/packed-records.ts";
import type { Prefix } from "../wire/prefix.ts";
import { MAX_RECORDS, writeRecord } from "../wire/record.ts";

/** A table that can be fetched in bulk. */
export interface BulkTable {
  readonly view: MappingView;
  /** Present if the table serves the filter `+exact`. */
  readonly exactView?: MappingView;
  /** Present if the table can be followed. */
  readonly journal?: Journal;
  /**
   * Returns a test for the entries that `client` itself sends us from now on. They are not sent
   * back when two agents copy from each other.
   */
  takenFrom?(client: Address): (slot: number) => boolean;
  /** What a name or AS filter selects, or a filter code. Without it they are unsupported. */
  selectSite?(filter: Filter): readonly Selection[] | number;
}

/** A message ends once its records have this many bytes. */
const MESSAGE_BYTES = 32_768;

/** Steps of the export for one message, whether or not they find records. */
const MESSAGE_STEPS = 512;

export class BulkTransaction {
  readonly id: number;
  /** The last message has been produced. */
  finished = false;

  readonly #view: MappingView;
  readonly #exact: boolean;
  /** Whether a follower wants to hear of a prefix. */
  readonly #wanted: (prefix: Prefix) => boolean;
  #export: TableExport;
  readonly #reader: JournalReader | undefined;
  #returned: ReturnedFilter[] = [];
  #source: RecordSource | undefined;
  #markerDue = true;

  /** `wake` is called when a followed table changes. Must be closed. */
  constructor(
    request: BulkRequest,
    client: Address,
    table: BulkTable,
    maxFilters: number,
    wake: () => void,
  ) {
    this.id = request.id;
    const selections: Selection[] = [];
    let all = request.filters.length === 0;
    let follow = false;
    let exact = false;
    request.filters.forEach((bytes, index) => {
      const filter = decodeFilter(bytes);
      const outcome = index < maxFilters ? select(table, filter) : FilterCode["FILTER-MAX"];
      if (typeof outcome === "number") this.#returned.push({ code: outcome, filter: bytes });
      else if (filter.kind === "any") all = true;
      else if (filter.kind === "follow") follow = true;
      else if (filter.kind === "exact") exact = true;
      else for (const selection of outcome) selections.push(selection);
    });
    this.#exact = exact;
    this.#view = exact ? table.exactView! : table.view;
    this.#wanted = (prefix) =>
      all || selections.length === 0 || selections.some(({ within }) => within.covers(prefix));
    this.#export = new TableExport(this.#view, follow ? undefined : table.takenFrom?.(client));
    this.#reader = follow ? table.journal!.follow(wake) : undefined;
    if (all || selections.length > 0) {
      this.#source = this.#export.select(all ? undefined : selections);
    }
  }

  get follows(): boolean {
    return this.#reader !== undefined;
  }

  /** The follower has missed changes. */
  get overrun(): boolean {
    return (this.#reader?.behind ?? 0) > JOURNAL_SIZE;
  }

  get hasWork(): boolean {
    return this.#source !== undefined || this.#markerDue || (this.#reader?.behind ?? 0) > 0;
  }

  /** Asks for an empty message, which tells a follower that it has caught up. */
  heartbeat(): void {
    this.#markerDue = true;
  }

  /** Does a bounded share of the work. Returns the next message, if that share has produced one. */
  next(): BulkReply | undefined {
    if (!this.#source && this.#reader?.behind) {
      this.#source = this.#reader.read(this.#export, this.#wanted);
      this.#markerDue = true;
    }
    const records = this.#nextRecords();
    if (records.length === 0) {
      if (this.#source || this.#reader?.behind) return undefined;
      this.#markerDue = false;
      // The follower has caught up, and may evict entries from now on. So no entry counts as sent
      // any more, and a changed prefix is sent with all its more-specifics.
      this.#export.close();
      this.#export = new TableExport(this.#view);
    }
    this.finished = !this.#source && !this.#reader;
    const filters = this.#returned;
    this.#returned = [];
    const [result, exact] = [BulkResult.SUCCESS, this.#exact];
    return { reply: true, id: this.id, more: !this.finished, exact, result, filters, records };
  }

  close(): void {
    this.#export.close();
    this.#reader?.close();
  }

  #nextRecords(): PackedRecords {
    const writer = new Writer();
    let count = 0;
    for (let steps = 0; this.#source && steps < MESSAGE_STEPS; steps++) {
      const step = this.#source.next();
      if (step.done) this.#source = undefined;
      else if (step.value) {
        writeRecord(writer, step.value);
        if (++count === MAX_RECORDS || writer.length >= MESSAGE_BYTES) break;
      }
    }
    return new PackedRecords(count, writer.finish());
  }
}

function select(table: BulkTable, filter: Filter): readonly Selection[] | number {
  switch (filter.kind) {
    case "any":
      return [];
    case "follow":
      return table.journal ? [] : FilterCode["FILTER-UNSUPPORTED"];
    case "exact":
      return table.exactView ? [] : FilterCode["FILTER-UNSUPPORTED"];
    case "prefix":
      return [{ within: filter.prefix, covering: true }];
    case "bad":
      return FilterCode["FILTER-BAD"];
    default:
      return table.selectSite?.(filter) ?? FilterCode["FILTER-UNSUPPORTED"];
  }
}
