/** The recent changes of a table, for those who follow it. */

import { LocatorSet } from "../wire/locators.ts";
import type { Prefix } from "../wire/prefix.ts";
import { Action, mapping } from "../wire/record.ts";
import { NONE } from "./columns.ts";
import type { TableReader } from "./prefix-table.ts";
import type { RecordSource, TableExport } from "./table-export.ts";

/** How far a follower may fall behind. */
export const JOURNAL_SIZE = 65_536;

/** A mapping has "lapsed" if it was removed without a withdrawal, so its ETR may still be up. */
export type Change = "written" | "withdrawn" | "lapsed";

/** A follower's place in the journal. Must be closed. */
export interface JournalReader {
  /** Changes not yet read. Above `JOURNAL_SIZE`, some are lost. */
  readonly behind: number;
  /** The present state of each changed entry that is `wanted`, until the reader has caught up. */
  read(out: TableExport, wanted: (prefix: Prefix) => boolean): RecordSource;
  close(): void;
}

export class Journal {
  /** Called during each change, while the table may be inconsistent. */
  readonly listeners: Set<(prefix: Prefix, change: Change) => void> = new Set();

  readonly #table: TableReader;
  readonly #isOwn: (slot: number) => boolean;
  readonly #prefixes: Prefix[] = [];
  readonly #changes: Change[] = [];
  readonly #readers = new Set<() => void>();
  #written = 0;

  /** Only entries for which `isOwn` holds are streamed, so that no change returns to its sender. */
  constructor(table: TableReader, isOwn: (slot: number) => boolean = () => true) {
    this.#table = table;
    this.#isOwn = isOwn;
  }

  get followed(): boolean {
    return this.#readers.size + this.listeners.size > 0;
  }

  append(prefix: Prefix, change: Change): void {
    for (const listener of this.listeners) listener(prefix, change);
    if (this.#readers.size === 0) return;
    const index = this.#written++ % JOURNAL_SIZE;
    this.#prefixes[index] = prefix;
    this.#changes[index] = change;
    for (const wake of this.#readers) wake();
  }

  /** Starts reading at the present. `wake` is called on each change. */
  follow(wake: () => void): JournalReader {
    const [table, isOwn] = [this.#table, this.#isOwn];
    const [prefixes, changes] = [this.#prefixes, this.#changes];
    let position = this.#written;
    const behind = (): number => this.#written - position;
    const notify = (): void => wake();
    this.#readers.add(notify);
    return {
      get behind(): number {
        return behind();
      },
      *read(out: TableExport, wanted: (prefix: Prefix) => boolean): RecordSource {
        while (behind() > 0) {
          const index = position++ % JOURNAL_SIZE;
          const [prefix, change] = [prefixes[index], changes[index]];
          const slot = table.find(prefix);
          if (!wanted(prefix)) yield;
          else if (slot !== NONE && isOwn(slot)) yield* out.entry(slot);
          else if (change === "written") yield;
          else {
            const action = Action[change === "lapsed" ? "send-map-request" : "no-action"];
            yield mapping(prefix, 0, LocatorSet.EMPTY, action);
          }
        }
      },
      close: () => void this.#readers.delete(notify),
    };
  }
}
