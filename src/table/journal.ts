/** The recent first-hand changes of the map-cache, for the peers that follow it. */

import type { Prefix } from "../wire/prefix.ts";
import { type Mapping, mapping } from "../wire/record.ts";
import { NONE } from "./columns.ts";
import { type CacheListener, isFirstHand, type MapCache, type Removal } from "./map-cache.ts";
import type { RecordSource, TableExport } from "./table-export.ts";

/** How far a follower may fall behind. */
export const JOURNAL_SIZE = 65_536;

/** A follower's place in the journal. Must be closed. */
export interface JournalReader {
  /** Changes not yet read. Above `JOURNAL_SIZE`, some are lost. */
  readonly behind: number;
  /** The present state of each changed entry, until the reader has caught up. */
  read(out: TableExport): RecordSource;
  close(): void;
}

export class Journal implements CacheListener {
  readonly #cache: MapCache;
  readonly #prefixes: Prefix[] = [];
  readonly #withdrawn: boolean[] = [];
  readonly #readers = new Set<() => void>();
  #written = 0;

  constructor(cache: MapCache) {
    this.#cache = cache;
    cache.listeners.add(this);
  }

  removed(prefix: Prefix, cause: Removal): void {
    if (cause === "withdrawn") this.#append(prefix, true);
  }

  learned(records: readonly Mapping[], origin: number): void {
    if (isFirstHand(origin)) { for (const { eid, ttl } of records) this.#append(eid, ttl === 0); }
  }

  /** Starts reading at the present. `wake` is called on each change. */
  follow(wake: () => void): JournalReader {
    const cache = this.#cache;
    const prefixes = this.#prefixes;
    const withdrawn = this.#withdrawn;
    let position = this.#written;
    const behind = (): number => this.#written - position;
    const notify = (): void => wake();
    this.#readers.add(notify);
    return {
      get behind(): number {
        return behind();
      },
      *read(out: TableExport): RecordSource {
        while (behind() > 0) {
          const index = position++ % JOURNAL_SIZE;
          const slot = cache.table.find(prefixes[index]);
          if (slot === NONE) yield withdrawn[index] ? mapping(prefixes[index], 0) : undefined;
          else if (isFirstHand(cache.originOf(slot))) yield* out.entry(slot);
        }
      },
      close: () => void this.#readers.delete(notify),
    };
  }

  #append(prefix: Prefix, withdrawn: boolean): void {
    if (this.#readers.size === 0) return;
    const index = this.#written++ % JOURNAL_SIZE;
    this.#prefixes[index] = prefix;
    this.#withdrawn[index] = withdrawn;
    for (const wake of this.#readers) wake();
  }
}
